//! The arguments of `backup`, `restore` and `import`.

use std::{path::PathBuf, sync::Arc};

use clap::Args;
use percent_encoding::percent_decode_str;
use redistinto_proto::dial::{Address, trust};
use rustls::{
    ClientConfig, RootCertStore,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};

use super::secrets;
use crate::failure::Failure;

const REDIS_PORT: u16 = 6379;

#[derive(Args)]
pub struct Backup {
    /// The file, which is replaced only by a whole backup; - is standard output
    pub file: PathBuf,
    /// Take what is in memory even if a disk has failed under --sync always
    #[arg(long)]
    pub allow_unsynced: bool,
}

#[derive(Args)]
pub struct Restore {
    /// The backup; - is standard input
    pub file: PathBuf,
    /// Add to a cluster that has values, overwriting the keys that both have
    #[arg(long)]
    pub merge: bool,
    /// Only verify the backup, which needs no cluster
    #[arg(long)]
    pub check: bool,
}

#[derive(Args)]
pub struct Import {
    #[arg(help = "redis://[USER@]HOST[:PORT][/DATABASE], or rediss:// for TLS")]
    url: String,
    /// Add to a cluster that has values, overwriting the keys that both have
    #[arg(long)]
    pub merge: bool,
    /// A file with the server's password; or put the password itself in REDISTINTO_REDIS_PASSWORD
    #[arg(long, value_name = "FILE")]
    redis_password_file: Option<PathBuf>,
    /// Use TLS, trusting the certificates in this PEM file [default: the system's, for rediss://]
    #[arg(long, value_name = "FILE")]
    redis_ca: Option<PathBuf>,
    /// Use TLS, presenting the certificate in this PEM file
    #[arg(long, value_name = "FILE", requires = "redis_key")]
    redis_cert: Option<PathBuf>,
    /// That certificate's private key
    #[arg(long, value_name = "FILE", requires = "redis_cert")]
    redis_key: Option<PathBuf>,
}

/// The server to import from.
pub struct Source {
    /// An IPv6 address is without its brackets.
    pub host: String,
    pub port: u16,
    /// Both, as messages name them.
    pub address: String,
    pub user: Option<Vec<u8>>,
    pub password: Option<Vec<u8>>,
    /// If the URL names one.
    pub database: Option<u32>,
    pub tls: Option<Arc<ClientConfig>>,
}

impl Import {
    pub fn source(&self) -> Result<Source, Failure> {
        // The URL is not repeated, since it may have a password.
        let malformed =
            "write the server as redis://[USER@]HOST[:PORT][/DATABASE], or rediss:// for TLS";
        let (mut source, has_tls) =
            parse_url(&self.url).ok_or_else(|| Failure::usage(malformed))?;
        if source.password.is_none() {
            let file = self.redis_password_file.as_deref();
            let password = secrets::password(file, "REDISTINTO_REDIS_PASSWORD")?;
            source.password = password.map(|password| password.expose().into());
        }
        if has_tls || self.redis_ca.is_some() || self.redis_cert.is_some() {
            source.tls = Some(Arc::new(self.tls()?));
        }
        Ok(source)
    }

    fn tls(&self) -> Result<ClientConfig, Failure> {
        let unusable = |option: &str, cause: &dyn std::fmt::Display| {
            Failure::usage(format!("cannot use {option}: {cause}"))
        };
        let builder = ClientConfig::builder_with_provider(trust::provider())
            .with_safe_default_protocol_versions()
            .map_err(|cause| unusable("TLS", &cause))?;
        let builder = match &self.redis_ca {
            Some(path) => {
                let verifier = trust::verifier(secrets::read(path, "--redis-ca file")?.as_bytes());
                let verifier = verifier.map_err(|cause| unusable("--redis-ca", &cause))?;
                (builder.dangerous()).with_custom_certificate_verifier(verifier)
            }
            None => {
                let mut roots = RootCertStore::empty();
                roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
                builder.with_root_certificates(roots)
            }
        };
        let (Some(chain), Some(key)) = (&self.redis_cert, &self.redis_key) else {
            return Ok(builder.with_no_client_auth());
        };
        let chain = secrets::read(chain, "--redis-cert file")?;
        let chain: Result<_, _> = CertificateDer::pem_slice_iter(chain.as_bytes()).collect();
        let chain = chain.map_err(|cause| unusable("--redis-cert", &cause))?;
        let key = PrivateKeyDer::from_pem_slice(secrets::read(key, "--redis-key file")?.as_bytes());
        let key = key.map_err(|cause| unusable("--redis-key", &cause))?;
        (builder.with_client_auth_cert(chain, key))
            .map_err(|cause| unusable("--redis-cert with --redis-key", &cause))
    }
}

/// Also tells whether it asks for TLS.
fn parse_url(url: &str) -> Option<(Source, bool)> {
    let (scheme, rest) = url
        .trim()
        .split_once("://")
        .unwrap_or(("redis", url.trim()));
    let has_tls = match scheme.to_lowercase().as_str() {
        "redis" | "valkey" => false,
        "rediss" | "valkeys" => true,
        _ => return None,
    };
    let (credentials, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
    let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
    let (address, database) = rest.split_once('/').unwrap_or((rest, ""));
    let address = Address::parse(address)?;
    let decode = |text: &str| (!text.is_empty()).then(|| percent_decode_str(text).collect());
    let database = (!database.is_empty()).then(|| database.parse());
    let source = Source {
        host: address.host.trim_matches(['[', ']']).into(),
        port: address.port.unwrap_or(REDIS_PORT),
        address: address.or_port(REDIS_PORT),
        user: decode(user),
        password: decode(password),
        database: database.transpose().ok()?,
        tls: None,
    };
    Some((source, has_tls))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_needs_only_its_host_or_port() {
        let parts = |url| {
            let (it, has_tls) = parse_url(url)?;
            let [user, password] = [it.user, it.password]
                .map(|it| String::from_utf8(it.unwrap_or("-".into())).unwrap());
            let (host, port, database) = (it.host, it.port, it.database);
            Some(format!(
                "{user} {password} {host} {port} {database:?} {has_tls}"
            ))
        };
        for (url, expected) in [
            ("localhost", "- - localhost 6379 None false"),
            (" REDIS://:7000/ ", "- - 127.0.0.1 7000 None false"),
            ("rediss://ana@[::1]/3", "ana - ::1 6379 Some(3) true"),
            ("valkey://:p%40/s:s@h:1", "- p@/s:s h 1 None false"),
        ] {
            assert_eq!(parts(url).as_deref(), Some(expected), "{url}");
        }
        for url in ["", "redis://", "http://h", "redis://h:x", "redis://h/x"] {
            assert_eq!(parts(url), None, "{url}");
        }
    }
}
