//! Accepting connections on any port: the cap on their number, TLS, and surviving errors.

mod socket;

use std::{io, net::SocketAddr, path::Path, sync::Arc, time::Duration};

use futures_util::{StreamExt, future::BoxFuture, stream::FuturesUnordered};
use redistinto_proto::{Code, Error};
use rustix::net::sockopt;
use tokio::{
    io::AsyncWriteExt,
    net::{TcpListener, TcpSocket, TcpStream},
    sync::Semaphore,
    time::{Instant, sleep_until, timeout},
};
use tokio_rustls::{
    TlsAcceptor,
    rustls::{
        ServerConfig,
        crypto::ring,
        pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    },
};
use tokio_util::either::Either;
use tracing::{debug, warn};

pub use self::socket::{Probation, Socket};
use crate::settings::Settings;

const BACKLOG: u32 = 4096;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
const ACCEPT_BACKOFF: Duration = Duration::from_millis(50);
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

/// How many connections there can be beyond the cap: two for each instance, and some that are in
/// the course of being refused.
const MAX_SURPLUS: usize = 2 * 256 + 64;

/// What differs between the ports.
pub struct Protocol {
    /// The option that gives its address.
    pub option: &'static str,
    pub alpn: Option<&'static [u8]>,
    /// What a connection beyond the cap is sent before it is closed. Without this, it is accepted
    /// on [`Probation`].
    pub refusal: Option<&'static [u8]>,
}

pub struct Listener {
    socket: TcpListener,
    pub address: SocketAddr,
    refusal: Option<&'static [u8]>,
    tls: Option<TlsAcceptor>,
    permits: Arc<Semaphore>,
    surplus: Arc<Semaphore>,
    opening: FuturesUnordered<BoxFuture<'static, Option<Socket>>>,
    retry_at: Option<Instant>,
    warned_at: Option<Instant>,
}

impl Listener {
    pub fn bind(
        address: SocketAddr,
        protocol: &Protocol,
        config: &Settings,
    ) -> Result<Self, Error> {
        let bind = || {
            let socket = if address.is_ipv4() {
                TcpSocket::new_v4()
            } else {
                TcpSocket::new_v6()
            }?;
            socket.set_reuseaddr(true)?;
            probe_when_idle(&socket, config.failure_timeout)?;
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
        let files = config
            .access
            .tls_cert
            .as_deref()
            .zip(config.access.tls_key.as_deref());
        Ok(Self {
            socket,
            address,
            refusal: protocol.refusal,
            tls: files
                .map(|(cert, key)| acceptor(cert, key, protocol.alpn))
                .transpose()?,
            permits: Arc::new(Semaphore::new(config.limits.max_connections)),
            surplus: Arc::new(Semaphore::new(MAX_SURPLUS)),
            opening: FuturesUnordered::new(),
            retry_at: None,
            warned_at: None,
        })
    }

    /// The next connection that is ready for use. Dropping the future loses none.
    pub async fn accept(&mut self) -> Socket {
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
                        Ok((stream, peer)) => self.open(stream, peer),
                        // Out of file descriptors, most likely. Those that are open go on.
                        Err(error) => self.warn(&format!("cannot accept connections: {error}")),
                    }
                }
            }
        }
    }

    fn open(&mut self, stream: TcpStream, peer: SocketAddr) {
        let admitted = self.permits.clone().try_acquire_owned().ok();
        let is_surplus = admitted.is_none();
        if is_surplus {
            self.warn("refusing connections beyond --max-connections");
        }
        let Some(permit) = admitted.or_else(|| self.surplus.clone().try_acquire_owned().ok())
        else {
            return;
        };
        let (tls, refusal) = (self.tls.clone(), self.refusal.filter(|_| is_surplus));
        let opening = async move {
            stream.set_nodelay(true)?;
            let stream = match tls {
                Some(tls) => Either::Right(Box::new(tls.accept(stream).await?)),
                None => Either::Left(stream),
            };
            let mut socket = Socket::new(stream, peer, permit, is_surplus && refusal.is_none());
            let Some(refusal) = refusal else {
                return Ok(Some(socket));
            };
            socket.write_all(refusal).await?;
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

/// Has the kernel find peers that are cut off, so that their locks are released. Accepted
/// connections inherit this.
fn probe_when_idle(socket: &TcpSocket, timeout: Duration) -> io::Result<()> {
    let interval = timeout.clamp(Duration::from_secs(1), Duration::from_secs(3600));
    socket.set_keepalive(true)?;
    sockopt::set_tcp_keepidle(socket, interval)?;
    sockopt::set_tcp_keepintvl(socket, interval)?;
    Ok(sockopt::set_tcp_keepcnt(socket, 2)?)
}

fn acceptor(cert: &Path, key: &Path, alpn: Option<&[u8]>) -> Result<TlsAcceptor, Error> {
    let unusable = |option: &str, path: &Path, cause: &dyn std::fmt::Display| {
        Code::Syntax.error(format!("cannot use {option} {}: {cause}", path.display()))
    };
    let chain = CertificateDer::pem_file_iter(cert).and_then(Iterator::collect);
    let chain = chain.map_err(|error| unusable("--tls-cert", cert, &error))?;
    let secret =
        PrivateKeyDer::from_pem_file(key).map_err(|error| unusable("--tls-key", key, &error))?;
    #[allow(
        deprecated,
        reason = "the other provider needs more than Rust to build"
    )]
    let provider = Arc::new(ring::default_provider());
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .and_then(|builder| {
            builder
                .with_no_client_auth()
                .with_single_cert(chain, secret)
        })
        .map_err(|error| unusable("--tls-cert", cert, &error))?;
    config.alpn_protocols = alpn.into_iter().map(Vec::from).collect();
    Ok(Arc::new(config).into())
}
