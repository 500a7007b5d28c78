//! An accepted connection, plain or under TLS.

use std::{
    future::poll_fn,
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf},
    net::TcpStream,
    time::{Sleep, sleep, timeout},
};
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;

use super::{peer::Peer, places::Place};

/// Long enough for an instance to make its first two calls.
const PROBATION: Duration = Duration::from_secs(2);

/// What a paced socket reads before it lets other tasks run.
const BURST: usize = 16 << 10;

type Stream = Either<TcpStream, Box<TlsStream<TcpStream>>>;

/// It counts against the cap until it is dropped.
pub struct Socket {
    stream: Stream,
    pub peer: Arc<Peer>,
    /// Whether anything asks `peer` about input, or can drop it.
    is_watched: bool,
    probation: Option<Pin<Box<Sleep>>>,
    /// What it has read since it last had to wait, if it is paced.
    burst: Option<usize>,
    place: Place,
}

impl Socket {
    pub(super) fn new(stream: Stream, peer: Arc<Peer>, place: Place) -> Self {
        Self {
            stream,
            probation: peer.is_beyond.map(|_| Box::pin(sleep(PROBATION))),
            peer,
            is_watched: true,
            burst: None,
            place,
        }
    }

    /// HTTP/2 reads all that it can before any call sees it. With pauses, a client's input is
    /// charged or refused before much of it has piled up.
    pub fn paced(self) -> Self {
        Self {
            burst: Some(0),
            ..self
        }
    }

    /// For a front that watches its clients by itself. That saves a cache miss at each read.
    pub fn unwatched(self) -> Self {
        Self {
            is_watched: false,
            ..self
        }
    }

    #[inline]
    fn unless_dropped<T>(&self, polled: Poll<io::Result<T>>, cx: &Context) -> Poll<io::Result<T>> {
        if self.is_watched && polled.is_pending() {
            self.peer.check(cx.waker())?;
        }
        polled
    }

    /// Closes so that the peer gets what was written: unread input would reset the connection.
    pub async fn close(mut self) {
        let _ = timeout(Duration::from_secs(1), async {
            self.shutdown().await?;
            while poll_fn(|cx| self.poll_discard(cx)).await? > 0 {}
            io::Result::Ok(())
        })
        .await;
    }

    /// Its buffer is on the stack, since thousands may be closing at once.
    fn poll_discard(&mut self, cx: &mut Context) -> Poll<io::Result<usize>> {
        let mut bytes = [0; 8 << 10];
        let mut buffer = ReadBuf::new(&mut bytes);
        let polled = Pin::new(self).poll_read(cx, &mut buffer);
        polled.map_ok(|()| buffer.filled().len())
    }
}

impl AsyncRead for Socket {
    #[inline]
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = &mut *self;
        if this.is_watched && this.peer.is_instance() {
            this.place.probation = None;
        } else {
            if (this.probation.as_mut()).is_some_and(|end| end.as_mut().poll(cx).is_ready()) {
                return Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()));
            } else if let Some(burst @ BURST..) = &mut this.burst {
                *burst = 0;
                cx.waker().wake_by_ref();
                return this.unless_dropped(Poll::Pending, cx);
            }
        }
        let before = buffer.filled().len();
        let polled = Pin::new(&mut this.stream).poll_read(cx, buffer);
        let read = buffer.filled().len() - before;
        if this.is_watched && read > 0 {
            this.peer.note_input();
        }
        this.burst = this
            .burst
            .map(|burst| if read > 0 { burst + read } else { 0 });
        this.unless_dropped(polled, cx)
    }
}

impl AsyncWrite for Socket {
    #[inline]
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let polled = Pin::new(&mut self.stream).poll_write(cx, bytes);
        self.unless_dropped(polled, cx)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let polled = match &mut self.stream {
            Either::Left(plain) => Pin::new(plain).poll_write_vectored(cx, slices),
            Either::Right(tls) => Pin::new(tls).poll_write_vectored(cx, slices),
        };
        self.unless_dropped(polled, cx)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    #[inline]
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let polled = Pin::new(&mut self.stream).poll_flush(cx);
        self.unless_dropped(polled, cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
