//! How to reach the members of an etcd: their addresses, and TLS.

use std::{path::Path, sync::Arc, time::Duration};

use redistinto_proto::{
    Code, Error,
    dial::{Address, trust},
};
use tokio::{
    io::{self, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::TcpStream,
};
use tokio_rustls::{
    TlsConnector,
    rustls::{
        ClientConfig, client::danger::ServerCertVerifier, pki_types::ServerName,
        sign::SingleCertAndKey,
    },
};
use tonic::transport::{Channel, ClientTlsConfig, Endpoint, Identity};
use tracing::warn;

use crate::{certificate::Certificate, settings::Settings};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_PAGE_BYTES: u64 = 8 << 20;

#[derive(Clone)]
pub struct Member {
    pub url: String,
    endpoint: Endpoint,
    tls: Option<Arc<ClientConfig>>,
}

/// The same settings for gRPC and for plain HTTP.
struct Tls {
    verifier: Arc<dyn ServerCertVerifier>,
    grpc: ClientTlsConfig,
    http: Arc<ClientConfig>,
}

impl Tls {
    fn read(authority: &Path, settings: &Settings) -> Result<Self, Error> {
        let unusable = |cause: String| {
            let path = authority.display();
            Code::Syntax.error(format!("cannot use --etcd-ca {path}: {cause}"))
        };
        let pem = std::fs::read(authority).map_err(|error| unusable(error.to_string()))?;
        let verifier = trust::verifier(&pem).map_err(unusable)?;
        let builder = ClientConfig::builder_with_provider(trust::provider())
            .with_safe_default_protocol_versions()
            .map_err(|error| unusable(error.to_string()))?
            .dangerous()
            .with_custom_certificate_verifier(verifier.clone());
        let (credentials, grpc) = (&settings.etcd_credentials, ClientTlsConfig::new());
        let (grpc, http) = match credentials.cert.as_deref().zip(credentials.key.as_deref()) {
            Some((cert, key)) => {
                let own = Certificate::read(("--etcd-cert", cert), ("--etcd-key", key))?;
                let resolver = Arc::new(SingleCertAndKey::from(own.parsed));
                (
                    grpc.identity(Identity::from_pem(own.chain_pem, own.key_pem)),
                    builder.with_client_cert_resolver(resolver),
                )
            }
            None => (grpc, builder.with_no_client_auth()),
        };
        Ok(Self {
            verifier,
            grpc,
            http: Arc::new(http),
        })
    }
}

impl Member {
    /// Those of `--etcd`, with the certificates as the files have them now.
    pub fn all(settings: &Settings) -> Result<Vec<Self>, Error> {
        let tls = (settings.etcd_ca.as_deref()).map(|path| Tls::read(path, settings));
        let tls = tls.transpose()?;
        (settings.etcd.iter())
            .map(|text| Self::new(text, tls.as_ref()))
            .collect()
    }

    fn new(text: &str, tls: Option<&Tls>) -> Result<Self, Error> {
        let wrong =
            |cause: &str| Code::Syntax.error(format!("--etcd {text:?} cannot be used: {cause}"));
        let malformed = || wrong("write host:port, http://host:port or https://host:port");
        let address = Address::parse(text).ok_or_else(malformed)?;
        let tls = match (address.scheme.as_deref(), tls) {
            (Some("https"), None) => return Err(wrong("https needs --etcd-ca")),
            (Some("http"), Some(_)) => {
                warn!("{text} is reached in plain text, though --etcd-ca is given; write https://");
                None
            }
            (None | Some("http" | "https"), tls) => tls,
            _ => return Err(malformed()),
        };
        let (scheme, port) = tls.map_or(("http", 80), |_| ("https", 443));
        let url = format!("{scheme}://{}", address.or_port(port));
        if address.port.is_none() {
            warn!("--etcd {text} has no port, so it means {url}; etcd's usual port is 2379");
        }
        let mut endpoint = Endpoint::from_shared(url.clone())
            .map_err(|_| malformed())?
            .connect_timeout(CONNECT_TIMEOUT);
        if let Some(tls) = tls {
            endpoint = (endpoint.tls_config_with_verifier(tls.grpc.clone(), tls.verifier.clone()))
                .map_err(|error| wrong(&error.to_string()))?;
        }
        Ok(Self {
            url,
            endpoint,
            tls: tls.map(|tls| tls.http.clone()),
        })
    }

    /// It sends no pings, for which etcd closes a connection if they come within 5 seconds.
    pub fn connect(&self) -> Channel {
        self.endpoint.connect_lazy()
    }

    /// The text of its `/metrics`.
    pub async fn metrics(&self) -> io::Result<String> {
        let uri = self.endpoint.uri();
        let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
        let stream = TcpStream::connect((host, uri.port_u16().unwrap_or_default())).await?;
        let Some(tls) = &self.tls else {
            return get_metrics(stream).await;
        };
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        let connector = TlsConnector::from(tls.clone());
        get_metrics(connector.connect(name, stream).await?).await
    }
}

async fn get_metrics(mut stream: impl AsyncRead + AsyncWrite + Unpin) -> io::Result<String> {
    let request = "GET /metrics HTTP/1.0\r\nHost: localhost\r\n\r\n";
    stream.write_all(request.as_bytes()).await?;
    let mut page = String::new();
    (stream.take(MAX_PAGE_BYTES).read_to_string(&mut page)).await?;
    Ok(page)
}
