//! Whom to trust when connecting over TLS.

use std::path::Path;
use std::sync::{Arc, OnceLock};

use rustls::client::{ResolvesClientCert, Resumption, WebPkiServerVerifier};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use rustls::{
    ClientConfig, ConfigBuilder, ConfigSide, RootCertStore, WantsVerifier, WantsVersions,
};

use super::Destination;
use super::any_certificate::AnyCertificate;
use super::own_certificate::OrListed;
use crate::watched::Watched;
use fareway_formats::Invalid;
use fareway_formats::text;

/// Far more than any real file, so that naming the wrong one cannot use up the memory.
const MAX_FILE_BYTES: usize = 4 << 20;

/// The cryptography in use.
pub fn provider() -> CryptoProvider {
    rustls::crypto::aws_lc_rs::default_provider()
}

/// Starts a client's or a server's configuration with the usual ciphers and versions.
pub fn with_defaults<S: ConfigSide>(
    start: fn(Arc<CryptoProvider>) -> ConfigBuilder<S, WantsVersions>,
) -> ConfigBuilder<S, WantsVerifier> {
    let builder = start(Arc::new(provider()));
    builder.with_safe_default_protocol_versions().expect("the provider supports them")
}

/// Reads a PEM file as text.
fn read_pem(path: &Path) -> Result<String, Invalid> {
    text::read(path, MAX_FILE_BYTES).map_err(|cause| format!("{} {cause}", path.display()).into())
}

/// Reads the certificates of a PEM file, of which there must be at least one.
pub fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, Invalid> {
    match CertificateDer::pem_slice_iter(read_pem(path)?.as_bytes()).collect::<Result<Vec<_>, _>>()
    {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        Ok(_) => Err(format!("{} holds no PEM certificate", path.display()).into()),
        Err(error) => Err(format!("{} is not valid PEM: {error}", path.display()).into()),
    }
}

/// Reads a certificate chain and its private key, which may be in one file.
pub fn read_identity(chain_file: &Path, key_file: &Path) -> Result<CertifiedKey, Invalid> {
    let chain = read_certificates(chain_file)?;
    let key = PrivateKeyDer::from_pem_slice(read_pem(key_file)?.as_bytes())
        .map_err(|_| format!("{} holds no unencrypted PEM private key", key_file.display()))?;
    CertifiedKey::from_der(chain, key, &provider()).map_err(|error| {
        format!("{} and {} do not go together: {error}", chain_file.display(), key_file.display())
            .into()
    })
}

impl ResolvesClientCert for Watched<CertifiedKey> {
    fn resolve(&self, _: &[&[u8]], _: &[rustls::SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        Some(self.get())
    }

    fn has_certs(&self) -> bool {
        true
    }
}

/// The system's certificate authorities, and any that the user adds.
#[derive(Clone, Default)]
pub struct Roots {
    added: Vec<CertificateDer<'static>>,
    /// The certificate for a server that asks for one.
    identity: Option<Arc<dyn ResolvesClientCert>>,
    /// The same, for services alone.
    for_services: Option<Arc<dyn ResolvesClientCert>>,
    /// Made on first use: the system's roots cost start-up time and memory.
    config: Arc<OnceLock<Arc<ClientConfig>>>,
}

impl Roots {
    /// Reads a file of further authorities.
    pub fn read(file: &Path) -> Result<Self, Invalid> {
        let added = read_certificates(file)?;
        match RootCertStore::empty().add_parsable_certificates(added.clone()) {
            (_, 0) => Ok(Self { added, ..Self::default() }),
            _ => Err("holds a certificate that cannot be parsed".into()),
        }
    }

    /// Trusts every server, and so keeps nothing secret.
    pub fn trusting_anyone() -> Self {
        let verifier = Arc::new(AnyCertificate(provider().signature_verification_algorithms));
        let builder = with_defaults(ClientConfig::builder_with_provider).dangerous();
        let config = builder.with_custom_certificate_verifier(verifier).with_no_client_auth();
        Self { config: Arc::new(Arc::new(config).into()), ..Self::default() }
    }

    /// The same authorities, for a client that has a certificate of its own.
    pub fn presenting(self, identity: Arc<dyn ResolvesClientCert>) -> Self {
        Self { identity: Some(identity), config: Arc::default(), ..self }
    }

    /// The same, for one that shows it only to a destination that `is_service`.
    pub fn presenting_to_services(self, identity: Watched<CertifiedKey>) -> Self {
        Self { for_services: Some(Arc::new(identity)), ..self }
    }

    pub(super) fn config_for(&self, to: &Destination) -> Arc<ClientConfig> {
        let mut config = self.config();
        if let Some(identity) = self.for_services.clone().filter(|_| to.is_service) {
            let own = Arc::make_mut(&mut config);
            own.client_auth_cert_resolver = identity;
            // A resumed session would keep a certificate that has been replaced.
            own.resumption = Resumption::disabled();
        }
        config
    }

    fn config(&self) -> Arc<ClientConfig> {
        let config = self.config.get_or_init(|| {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            roots.add_parsable_certificates(self.added.clone());
            let builder = with_defaults(ClientConfig::builder_with_provider);
            let usual = WebPkiServerVerifier::builder_with_provider(
                roots.clone().into(),
                provider().into(),
            );
            let builder = match usual.build() {
                Ok(usual) if !self.added.is_empty() => {
                    let verifier = OrListed { usual, listed: self.added.clone() };
                    builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier))
                }
                _ => builder.with_root_certificates(roots),
            };
            Arc::new(match self.identity.clone() {
                Some(identity) => builder.with_client_cert_resolver(identity),
                None => builder.with_no_client_auth(),
            })
        });
        config.clone()
    }
}
