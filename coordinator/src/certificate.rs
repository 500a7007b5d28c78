//! A certificate chain and its key, and the one that the ports present.

use std::{fmt::Display, fs, path::Path, sync::Arc};

use parking_lot::RwLock;
use redistinto_proto::{Code, Error, dial::trust};
use tokio_rustls::{
    TlsAcceptor,
    rustls::{
        ServerConfig,
        pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
        server::{ClientHello, ResolvesServerCert},
        sign::CertifiedKey,
    },
};

use crate::config::Access;

/// A file, and the option that named it.
type Source<'a> = (&'a str, &'a Path);

pub struct Certificate {
    pub chain_pem: Vec<u8>,
    pub key_pem: Vec<u8>,
    pub parsed: CertifiedKey,
}

fn unusable((option, path): Source, cause: impl Display) -> Error {
    Code::Syntax.error(format!("cannot use {option} {}: {cause}", path.display()))
}

impl Certificate {
    pub fn read(chain: Source, key: Source) -> Result<Self, Error> {
        let chain_pem = fs::read(chain.1).map_err(|error| unusable(chain, error))?;
        let key_pem = fs::read(key.1).map_err(|error| unusable(key, error))?;
        let certificates: Result<_, _> = CertificateDer::pem_slice_iter(&chain_pem).collect();
        let certificates = certificates.map_err(|error| unusable(chain, error))?;
        let secret = PrivateKeyDer::from_pem_slice(&key_pem)
            .map_err(|_| unusable(key, "it has no unencrypted private key in PEM form"))?;
        let parsed = CertifiedKey::from_der(certificates, secret, &trust::provider())
            .map_err(|error| unusable(chain, error))?;
        Ok(Self {
            chain_pem,
            key_pem,
            parsed,
        })
    }

    /// That of `--tls-cert` and `--tls-key`, if they are given.
    pub fn of_ports(access: &Access) -> Result<Option<Self>, Error> {
        let files = access.tls_cert.as_deref().zip(access.tls_key.as_deref());
        let read = |(chain, key)| Self::read(("--tls-cert", chain), ("--tls-key", key));
        files.map(read).transpose()
    }
}

/// What the ports present. It can be replaced while they serve.
#[derive(Debug)]
pub struct Presented(RwLock<Arc<CertifiedKey>>);

impl Presented {
    pub fn new(certificate: Certificate) -> Arc<Self> {
        Arc::new(Self(RwLock::new(certificate.parsed.into())))
    }

    pub fn replace(&self, certificate: Certificate) {
        *self.0.write() = certificate.parsed.into();
    }

    pub fn acceptor(self: &Arc<Self>, alpn: Option<&[u8]>) -> Result<TlsAcceptor, Error> {
        let mut config = ServerConfig::builder_with_provider(trust::provider())
            .with_safe_default_protocol_versions()
            .map_err(|error| Code::Internal.error(format!("cannot set up TLS: {error}")))?
            .with_no_client_auth()
            .with_cert_resolver(self.clone());
        config.alpn_protocols = alpn.into_iter().map(Vec::from).collect();
        Ok(Arc::new(config).into())
    }
}

impl ResolvesServerCert for Presented {
    fn resolve(&self, _: ClientHello) -> Option<Arc<CertifiedKey>> {
        Some(self.0.read().clone())
    }
}
