//! With `--client-ca`, requires of every TLS client a certificate from the authorities in that file.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use fareway_proxy::tls;
use fareway_proxy::watched::Watched;
use fareway_support::config::Invalid;
use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{DigitallySignedStruct, DistinguishedName, Error, RootCertStore, SignatureScheme};

/// The library's verifier, made anew whenever the file changes.
#[derive(Debug)]
pub(crate) struct ClientAuthorities {
    current: Watched<Arc<dyn ClientCertVerifier>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ClientAuthorities {
    pub(crate) fn load(file: &Path) -> Result<Self, Invalid> {
        let algorithms = tls::provider().signature_verification_algorithms;
        Ok(Self { current: Watched::new(vec![file.into()], read)?, algorithms })
    }
}

fn read(files: &[PathBuf]) -> Result<Arc<dyn ClientCertVerifier>, Invalid> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(tls::read_certificates(&files[0])?);
    let verifier =
        WebPkiClientVerifier::builder_with_provider(roots.into(), tls::provider().into());
    verifier.build().map_err(|cause| format!("{}: {cause}", files[0].display()).into())
}

impl ClientCertVerifier for ClientAuthorities {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.current.get().verify_client_cert(own, intermediates, now)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
