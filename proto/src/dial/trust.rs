//! Which servers' certificates are accepted: those that a trusted one has signed, and the trusted
//! ones themselves. `openssl req -x509` marks its own as an authority, which the usual rules refuse
//! in a server.

use std::sync::Arc;

use rustls::{
    CertificateError::{self, NotValidForNameContext},
    DigitallySignedStruct,
    Error::{self, InvalidCertificate},
    RootCertStore, SignatureScheme,
    client::{
        WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_name,
    },
    crypto::CryptoProvider,
    pki_types::{CertificateDer, ServerName, UnixTime, pem::PemObject},
    server::ParsedCertificate,
};

/// The DER of the object identifier of a common name.
const COMMON_NAME: [u8; 5] = [0x06, 0x03, 0x55, 0x04, 0x03];

/// The cryptography of every TLS connection.
#[allow(
    deprecated,
    reason = "the other provider needs more than Rust to build"
)]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// Trusts the certificates in a PEM text.
pub fn verifier(pem: &[u8]) -> Result<Arc<dyn ServerCertVerifier>, String> {
    let trusted: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem).collect();
    let trusted = trusted.map_err(|error| error.to_string())?;
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(trusted.iter().cloned());
    let usual = WebPkiServerVerifier::builder_with_provider(roots.into(), provider()).build();
    let usual = usual.map_err(|_| "it has no certificate in PEM form")?;
    Ok(Arc::new(Verifier { usual, trusted }))
}

#[derive(Debug)]
struct Verifier {
    usual: Arc<WebPkiServerVerifier>,
    trusted: Vec<CertificateDer<'static>>,
}

/// Whether a fault is in a certificate's chain or names. Those are looked at after its dates.
fn is_in_date(fault: &CertificateError) -> bool {
    match fault {
        CertificateError::UnknownIssuer | NotValidForNameContext { .. } => true,
        CertificateError::Other(other) => matches!(
            other.0.downcast_ref(),
            Some(webpki::Error::CaUsedAsEndEntity)
        ),
        _ => false,
    }
}

/// As OpenSSL does, it takes the common name of a certificate that has no other.
fn check_name(certificate: &CertificateDer, name: &ServerName) -> Result<(), Error> {
    match verify_server_name(&ParsedCertificate::try_from(certificate)?, name) {
        Err(InvalidCertificate(NotValidForNameContext { presented, .. }))
            if presented.is_empty() && has_common_name(certificate, &name.to_str()) =>
        {
            Ok(())
        }
        outcome => outcome,
    }
}

fn has_common_name(certificate: &CertificateDer, name: &str) -> bool {
    let is_it = |field: &[u8]| {
        matches!(field.strip_prefix(&COMMON_NAME), Some([_kind, length, text @ ..])
            if usize::from(*length) == name.len() && text.eq_ignore_ascii_case(name.as_bytes()))
    };
    webpki::anchor_from_trusted_cert(certificate)
        .is_ok_and(|anchor| (anchor.subject.windows(COMMON_NAME.len() + 2 + name.len())).any(is_it))
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        chain: &[CertificateDer],
        name: &ServerName,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match (self.usual).verify_server_cert(certificate, chain, name, ocsp, now) {
            Err(InvalidCertificate(fault)) if is_in_date(&fault) => {
                if self.trusted.iter().any(|own| own[..] == certificate[..]) {
                    check_name(certificate, name).map(|()| ServerCertVerified::assertion())
                } else if let CertificateError::Other(_) = fault {
                    Err(CertificateError::UnknownIssuer.into())
                } else {
                    Err(fault.into())
                }
            }
            outcome => outcome,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        (self.usual).verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        (self.usual).verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}
