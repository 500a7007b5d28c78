//! An accepted connection, plain or under TLS.

use std::{
    io,
    net::SocketAddr,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll},
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf},
    net::TcpStream,
    sync::OwnedSemaphorePermit,
    time::{Sleep, sleep, timeout},
};
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;

/// Long enough for an instance to make its first two calls.
const PROBATION: Duration = Duration::from_secs(2);

type Stream = Either<TcpStream, Box<TlsStream<TcpStream>>>;

/// It counts against the cap until it is dropped.
pub struct Socket {
    stream: Stream,
    pub peer: SocketAddr,
    probation: Option<(Probation, Pin<Box<Sleep>>)>,
    _permit: OwnedSemaphorePermit,
}

/// Marks a connection beyond the cap, which soon ends unless it turns out to be an instance's.
/// So clients cannot keep an instance from rejoining by taking all the connections.
#[derive(Clone, Default)]
pub struct Probation(Arc<AtomicBool>);

impl Probation {
    pub fn pass(&self) {
        self.0.store(true, Relaxed);
    }
}

impl Socket {
    pub(super) fn new(
        stream: Stream,
        peer: SocketAddr,
        permit: OwnedSemaphorePermit,
        on_probation: bool,
    ) -> Self {
        Self {
            stream,
            peer,
            probation: on_probation.then(|| (Probation::default(), Box::pin(sleep(PROBATION)))),
            _permit: permit,
        }
    }

    pub fn probation(&self) -> Option<Probation> {
        self.probation.as_ref().map(|(mark, _)| mark.clone())
    }

    /// Closes so that the peer gets what was written: unread input would reset the connection.
    pub async fn close(mut self) {
        let _ = timeout(Duration::from_secs(1), async {
            self.shutdown().await?;
            tokio::io::copy(&mut self, &mut tokio::io::sink()).await
        })
        .await;
    }
}

impl AsyncRead for Socket {
    #[inline]
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if let Some((Probation(passed), end)) = &mut self.probation
            && !passed.load(Relaxed)
            && end.as_mut().poll(cx).is_ready()
        {
            return Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()));
        }
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Socket {
    #[inline]
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        match &mut self.stream {
            Either::Left(plain) => Pin::new(plain).poll_write_vectored(cx, slices),
            Either::Right(tls) => Pin::new(tls).poll_write_vectored(cx, slices),
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    #[inline]
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
