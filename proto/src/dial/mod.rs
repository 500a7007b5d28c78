//! Reaching the serving coordinator: its addresses, the token and TLS.

mod address;
mod advice;
#[doc(hidden)]
pub mod trust;

use std::{collections::BTreeMap, fmt, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tonic::{
    Request, Status,
    metadata::AsciiMetadataValue,
    service::{Interceptor, interceptor::InterceptedService},
    transport::{Channel, ClientTlsConfig, Endpoint},
};

#[doc(hidden)]
pub use self::address::Address;
use crate::{
    Code, Error,
    error::{is_ours, root_cause},
    v1::{self, discovery_client::DiscoveryClient},
};

/// Where a coordinator listens unless told otherwise.
pub const DEFAULT_ADDRESS: &str = "127.0.0.1:7380";
const DEFAULT_PORT: u16 = 7380;

/// The HTTP/2 window of one stream: wide enough to keep many batches in flight.
const STREAM_WINDOW: u32 = 4 << 20;

/// The HTTP/2 window of a connection. A few streams that nobody reads do not fill it.
pub const CONNECTION_WINDOW: u32 = 32 << 20;

/// The largest HTTP/2 frame, so that a batch usually takes one.
pub const FRAME_SIZE: u32 = 256 << 10;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const ASK_AGAIN_AFTER: Duration = Duration::from_millis(200);

/// A secret that grants a role. It never shows in debug output.
#[derive(Clone)]
pub struct Token(String);

impl Token {
    /// Takes a token without the white space around it, as a file may have it.
    pub fn new(text: &str) -> Result<Self, Error> {
        let text = text.trim_start_matches('\u{feff}').trim();
        if !(1..=512).contains(&text.len()) || !text.bytes().all(|b| b.is_ascii_graphic()) {
            return Err(Code::Syntax.error("a token is 1 to 512 ASCII characters without spaces"));
        }
        Ok(Self(text.into()))
    }

    /// The secret itself.
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(…)")
    }
}

/// How to verify a coordinator that speaks TLS.
#[derive(Clone, Debug)]
pub struct Tls {
    /// The certificates to trust, as PEM.
    pub authority: Vec<u8>,
    /// The name to expect in its certificate, if not the host of its address.
    pub server_name: Option<String>,
}

/// A cluster to dial.
#[derive(Clone, Debug)]
pub struct Target {
    /// `host:port` of the coordinator and of its standbys. Either part is enough: the host is
    /// loopback and the port 7380 unless given.
    pub addresses: Vec<String>,
    /// The token to present.
    pub token: Option<Token>,
    /// Present if the cluster speaks TLS.
    pub tls: Option<Tls>,
}

/// Adds the token to each call.
#[derive(Clone)]
pub struct Credentials(Option<AsciiMetadataValue>);

impl Interceptor for Credentials {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(value) = &self.0 {
            request
                .metadata_mut()
                .insert("authorization", value.clone());
        }
        Ok(request)
    }
}

/// What the generated clients are made from.
pub type Connection = InterceptedService<Channel, Credentials>;

/// A connection to the coordinator that serves.
#[derive(Clone)]
pub struct Leader {
    /// The address that answered.
    pub address: String,
    /// Its epoch and limits.
    pub identity: v1::Identity,
    /// The open connection.
    pub connection: Connection,
}

impl Target {
    /// A cluster at `host:port[,host:port...]`, with no token and no TLS.
    pub fn new(addresses: &str) -> Self {
        let addresses = addresses.split(',').map(str::trim);
        Self {
            addresses: addresses
                .filter(|a| !a.is_empty())
                .map(Into::into)
                .collect(),
            token: None,
            tls: None,
        }
    }

    /// Tries all addresses at once, and takes the one that serves.
    ///
    /// With `patience`, the connection is pinged, and fails once the coordinator has been silent
    /// for that long. Leave it out where this side's own thread can be busy for longer.
    pub async fn find_leader(&self, patience: Option<Duration>) -> Result<Leader, Error> {
        let attempt = |index: usize, is_repeat: bool| async move {
            if is_repeat {
                tokio::time::sleep(ASK_AGAIN_AFTER).await;
            }
            (index, self.connect(&self.addresses[index], patience).await)
        };
        let all = 0..self.addresses.len();
        let mut attempts: FuturesUnordered<_> = all.map(|index| attempt(index, false)).collect();
        let mut failures = BTreeMap::new();
        while failures.len() < self.addresses.len()
            && let Some((index, outcome)) = attempts.next().await
        {
            match outcome {
                Err(error) if error.code == Code::Unreachable => {
                    failures.insert(index, error.message)
                }
                settled => return settled,
            };
            // While a frozen leader keeps this waiting, a standby that has refused may be elected.
            attempts.push(attempt(index, true));
        }
        if failures.is_empty() {
            return Err(Code::Syntax.error("--coordinator needs an address, as host:port"));
        }
        Err(Code::Unreachable.error(Vec::from_iter(failures.into_values()).join("; ")))
    }

    /// Opens a new connection to one address, if the coordinator there serves.
    pub async fn connect(
        &self,
        address: &str,
        patience: Option<Duration>,
    ) -> Result<Leader, Error> {
        let authority = self.authority(address)?;
        let endpoint = self.endpoint(&authority, patience)?;
        let attempt = async {
            let channel = (endpoint.connect().await).map_err(|it| Status::from_error(it.into()))?;
            let mut discovery = DiscoveryClient::new(channel.clone());
            let identity = discovery.identify(v1::IdentifyRequest {}).await?;
            Ok::<_, Status>(Leader {
                address: address.into(),
                identity: identity.into_inner(),
                connection: InterceptedService::new(channel, self.credentials()),
            })
        };
        let (cause, advice) = match tokio::time::timeout(CONNECT_TIMEOUT, attempt).await {
            Ok(Ok(leader)) => return Ok(leader),
            Ok(Err(status)) if is_ours(&status) => (status.message().into(), advice::STANDING_BY),
            Ok(Err(status)) => {
                let cause = root_cause(&status).unwrap_or_else(|| status.message().into());
                let (is_default, has_tls) =
                    (self.addresses == [DEFAULT_ADDRESS], self.tls.is_some());
                let advice = advice::advise(&authority, is_default, has_tls, &cause).await;
                (cause, advice)
            }
            Err(_) => ("it does not answer".into(), advice::SILENT),
        };
        Err(Code::Unreachable.error(format!(
            "cannot reach a coordinator at {authority}: {cause}; {advice}"
        )))
    }

    /// An address as `host:port`.
    fn authority(&self, text: &str) -> Result<String, Error> {
        let address = Address::parse(text).ok_or_else(|| not_an_address(text))?;
        let fault = match address.scheme.as_deref() {
            Some("https" | "grpcs") if self.tls.is_none() => "asks for TLS, which needs --tls-ca",
            None | Some("http" | "https" | "grpc" | "grpcs" | "tcp") => {
                return Ok(address.or_port(DEFAULT_PORT));
            }
            Some(_) => "is not for gRPC; write the host:port of the coordinator's --listen",
        };
        Err(Code::Syntax.error(format!("{text:?} {fault}")))
    }

    fn endpoint(&self, authority: &str, patience: Option<Duration>) -> Result<Endpoint, Error> {
        let scheme = if self.tls.is_some() { "https" } else { "http" };
        let mut endpoint = Endpoint::from_shared(format!("{scheme}://{authority}"))
            .map_err(|_| not_an_address(authority))?
            .tcp_nodelay(true)
            .connect_timeout(CONNECT_TIMEOUT)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_frame_size(FRAME_SIZE);
        if let Some(patience) = patience {
            endpoint = endpoint
                .http2_keep_alive_interval(patience / 4)
                .keep_alive_timeout(patience * 3 / 4);
        }
        let Some(tls) = &self.tls else {
            return Ok(endpoint);
        };
        let verifier = trust::verifier(&tls.authority)
            .map_err(|cause| Code::Syntax.error(format!("--tls-ca cannot be used: {cause}")))?;
        let mut config = ClientTlsConfig::new();
        if let Some(name) = &tls.server_name {
            config = config.domain_name(name);
        }
        endpoint
            .tls_config_with_verifier(config, verifier)
            .map_err(|error| {
                let cause = root_cause(&error).unwrap_or_else(|| error.to_string());
                Code::Syntax.error(format!("the TLS settings cannot be used: {cause}"))
            })
    }

    fn credentials(&self) -> Credentials {
        let header = |token: &Token| {
            let mut value: AsciiMetadataValue = format!("Bearer {}", token.0).parse().ok()?;
            value.set_sensitive(true);
            Some(value)
        };
        Credentials(self.token.as_ref().and_then(header))
    }
}

fn not_an_address(text: &str) -> Error {
    Code::Syntax.error(format!(
        "{text:?} is not an address; write host:port, such as {DEFAULT_ADDRESS}"
    ))
}
