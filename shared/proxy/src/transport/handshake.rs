//! The client's side of a TLS handshake, and why one has failed.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustls::client::{ResolvesClientCert, Resumption};
use rustls::pki_types::ServerName;
use rustls::sign::CertifiedKey;
use rustls::{CertificateError, ClientConfig, SignatureScheme};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::Destination;
use super::stream::Stream;
use crate::{Error, Fault, TlsFault};

/// Shakes hands with `to`, whose certificate must be for `name`, and offers these `protocols`.
pub(super) async fn connect(
    mut config: Arc<ClientConfig>,
    to: &Destination,
    name: &str,
    protocols: Vec<Vec<u8>>,
    stream: Stream,
) -> Result<TlsStream<Stream>, Error> {
    let failed = |error: &dyn std::error::Error| {
        Error::caused(Fault::Tls, &format!("TLS with {} failed", to.origin), error)
    };
    let explained = |fault: TlsFault, advice: &str| Error {
        tls: Some(fault),
        ..Error::new(Fault::Tls, format!("TLS with {} failed: it {fault}{advice}", to.origin))
    };
    let lacks_certificate = to.is_decrypted && !config.client_auth_cert_resolver.has_certs();
    let asking = lacks_certificate.then(Arc::<Asking>::default);
    if let Some(asking) = &asking {
        let own = Arc::make_mut(&mut config);
        own.client_auth_cert_resolver = asking.clone();
        // A server does not ask again in a resumed session.
        own.resumption = Resumption::disabled();
    }
    let server_name = ServerName::try_from(name.to_owned()).map_err(|error| failed(&error))?;
    let connector = TlsConnector::from(config);
    match connector.with_alpn(protocols).connect(server_name, stream).await {
        Err(error) if let Some(fault) = certificate_fault(&error) => Err(match fault {
            TlsFault::WrongName => explained(fault, &format!(" than {name}")),
            TlsFault::Untrusted => explained(fault, "; see --ca-file"),
            _ => explained(fault, ""),
        }),
        _ if asking.is_some_and(|asking| asking.0.load(Relaxed)) => {
            Err(explained(TlsFault::WantsCertificate, ""))
        }
        outcome => outcome.map_err(|error| failed(&error)),
    }
}

fn certificate_fault(error: &io::Error) -> Option<TlsFault> {
    use CertificateError::*;
    let rustls::Error::InvalidCertificate(cause) = error.get_ref()?.downcast_ref()? else {
        return None;
    };
    match cause {
        Expired | ExpiredContext { .. } => Some(TlsFault::Expired),
        NotValidYet | NotValidYetContext { .. } => Some(TlsFault::NotValidYet),
        NotValidForName | NotValidForNameContext { .. } => Some(TlsFault::WrongName),
        // A bad signature is as a rule that of another authority with the same name.
        UnknownIssuer | BadSignature => Some(TlsFault::Untrusted),
        Other(other) => matches!(other.0.downcast_ref(), Some(webpki::Error::CaUsedAsEndEntity))
            .then_some(TlsFault::Untrusted),
        _ => None,
    }
}

/// Notes whether the server has asked for a client certificate.
#[derive(Debug, Default)]
struct Asking(AtomicBool);

impl ResolvesClientCert for Asking {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        self.0.store(true, Relaxed);
        None
    }

    fn has_certs(&self) -> bool {
        false
    }
}
