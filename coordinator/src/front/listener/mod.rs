//! Accepting connections on any port: the cap on their number, TLS, and surviving errors.

mod peer;
mod places;
mod socket;

use std::{
    io::{self, Write},
    net::SocketAddr,
    sync::Arc,
    time::Duration,
};

use futures_util::{StreamExt, future::BoxFuture, stream::FuturesUnordered};
use redistinto_proto::{Code, Error};
use rustix::net::sockopt;
use tokio::{
    io::AsyncWriteExt,
    net::{TcpListener, TcpSocket, TcpStream},
    time::{Instant, sleep_until, timeout},
};
use tokio_rustls::TlsAcceptor;
use tokio_util::either::Either;
use tracing::{debug, warn};

use self::places::Places;
pub use self::{
    peer::{Peer, Wait},
    places::Descriptors,
    socket::Socket,
};
use crate::{certificate::Presented, runtime::Budget, settings::Settings};

const BACKLOG: u32 = 4096;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
const ACCEPT_BACKOFF: Duration = Duration::from_millis(50);
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

/// How long a peer can be out of reach, if `--client-timeout` sets no time.
const LONGEST_ABSENCE: Duration = Duration::from_secs(3600);

/// What differs between the ports.
pub struct Protocol {
    /// The option that gives its address.
    pub option: &'static str,
    pub alpn: Option<&'static [u8]>,
    /// What an idle connection takes.
    pub bytes: usize,
    /// What a connection beyond the limit of this option is sent before it is closed. Without
    /// this, it is accepted on probation.
    pub refusal: Option<fn(&str) -> String>,
    /// Whether only TCP can tell that a client with locks is gone.
    pub lacks_pings: bool,
}

pub struct Listener {
    socket: TcpListener,
    pub address: SocketAddr,
    protocol: &'static Protocol,
    tls: Option<TlsAcceptor>,
    places: Places,
    opening: FuturesUnordered<BoxFuture<'static, Option<Socket>>>,
    retry_at: Option<Instant>,
    warned_at: Option<Instant>,
}

impl Listener {
    pub fn bind(
        address: SocketAddr,
        protocol: &'static Protocol,
        config: &Settings,
        descriptors: &Descriptors,
        presented: Option<&Arc<Presented>>,
    ) -> Result<Self, Error> {
        let bind = || {
            let socket = if address.is_ipv4() {
                TcpSocket::new_v4()
            } else {
                TcpSocket::new_v6()
            }?;
            socket.set_reuseaddr(true)?;
            probe_when_idle(&socket, protocol, config)?;
            socket.bind(address)?;
            let socket = socket.listen(BACKLOG)?;
            Ok((socket.local_addr()?, socket))
        };
        let (address, socket) = bind().map_err(|error: io::Error| {
            let (code, advice) = match error.kind() {
                io::ErrorKind::AddrInUse => (Code::Busy, "stop what uses the port, or give"),
                _ => (Code::Syntax, "give"),
            };
            code.error(format!(
                "cannot listen on {address}: {error}; {advice} another {}",
                protocol.option
            ))
        })?;
        Ok(Self {
            socket,
            address,
            protocol,
            tls: presented.map(|it| it.acceptor(protocol.alpn)).transpose()?,
            places: descriptors.places(config.limits.max_connections, protocol.bytes),
            opening: FuturesUnordered::new(),
            retry_at: None,
            warned_at: None,
        })
    }

    /// The next connection that is ready for use. Dropping the future loses none.
    pub async fn accept(&mut self, budget: &Budget) -> Socket {
        loop {
            let accept = async {
                if let Some(retry_at) = self.retry_at {
                    sleep_until(retry_at).await;
                }
                self.socket.accept().await
            };
            tokio::select! {
                biased;
                Some(opened) = self.opening.next() => if let Some(socket) = opened {
                    return socket;
                },
                accepted = accept => {
                    self.retry_at = accepted.is_err().then(|| Instant::now() + ACCEPT_BACKOFF);
                    match accepted {
                        Ok((stream, peer)) => self.open(stream, peer, budget),
                        // Out of file descriptors, most likely. Those that are open go on.
                        Err(error) => self.warn(&format!("cannot accept connections: {error}")),
                    }
                }
            }
        }
    }

    fn open(&mut self, stream: TcpStream, peer: SocketAddr, budget: &Budget) {
        let admitted = self.places.take(budget);
        let is_beyond = admitted.as_ref().err().copied();
        if let Some(option) = is_beyond {
            self.warn(&format!("refusing connections beyond {option}"));
        }
        let refusal = (self.protocol.refusal.zip(is_beyond)).map(|(word, option)| word(option));
        let tls = self.tls.clone();
        let Some(place) = admitted.ok().or_else(|| self.places.take_surplus()) else {
            if let (Some(refusal), None, Ok(mut stream)) = (refusal, tls, stream.into_std()) {
                let _ = stream.write(refusal.as_bytes());
            }
            return;
        };
        let opening = async move {
            stream.set_nodelay(true)?;
            let stream = match tls {
                Some(tls) => Either::Right(Box::new(tls.accept(stream).await?)),
                None => Either::Left(stream),
            };
            let mut socket = Socket::new(stream, Peer::new(peer, is_beyond), place);
            let Some(refusal) = refusal else {
                return Ok(Some(socket));
            };
            socket.write_all(refusal.as_bytes()).await?;
            socket.close().await;
            io::Result::Ok(None)
        };
        self.opening.push(Box::pin(async move {
            let opened = timeout(HANDSHAKE_TIMEOUT, opening).await.ok()?;
            opened
                .inspect_err(|error| debug!(%peer, %error, "cannot open a connection"))
                .ok()?
        }));
    }

    fn warn(&mut self, message: &str) {
        if self
            .warned_at
            .is_none_or(|at| at.elapsed() >= WARNING_INTERVAL)
        {
            self.warned_at = Some(Instant::now());
            warn!(address = %self.address, "{message}");
        }
    }
}

/// Has the kernel find peers that are cut off. Accepted connections inherit this.
fn probe_when_idle(socket: &TcpSocket, protocol: &Protocol, config: &Settings) -> io::Result<()> {
    let patience = match config.client_timeout {
        Some(timeout) if protocol.lacks_pings => {
            #[cfg(target_os = "linux")]
            sockopt::set_tcp_user_timeout(socket, timeout.as_millis().min(1 << 30) as u32)?;
            timeout
        }
        // This must not come before the end of a time-out that tells the peer why.
        Some(timeout) => 3 * timeout.max(config.failure_timeout),
        None => LONGEST_ABSENCE,
    };
    let interval = (patience / 3).clamp(Duration::from_secs(1), Duration::from_secs(32_000));
    socket.set_keepalive(true)?;
    sockopt::set_tcp_keepidle(socket, interval)?;
    sockopt::set_tcp_keepintvl(socket, interval)?;
    Ok(sockopt::set_tcp_keepcnt(socket, 2)?)
}
