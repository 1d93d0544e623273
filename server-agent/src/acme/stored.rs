//! The file that holds a site's account, its certificate and both keys. They are written together, so
//! a crash cannot leave a certificate without its key.

use fareway_proxy::tls;
use fareway_support::config::Invalid;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use serde::{Deserialize, Serialize};

use super::timing::Attempts;
use crate::listen::certificate::Certificate;

pub(super) const FORMAT: u64 = 1;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Stored {
    /// The authority that the account and the attempts are with.
    pub(super) directory: String,
    pub(super) account: Option<Account>,
    pub(super) attempts: Attempts,
    pub(super) certificate: Option<Issued>,
}

impl Stored {
    /// A certificate from another authority stays, until the new one has given its own.
    pub(super) fn use_directory(&mut self, directory: String) {
        if self.directory != directory {
            *self = Self { directory, certificate: self.certificate.take(), ..Self::default() };
        }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Account {
    pub(super) url: String,
    /// PKCS #8, in base64.
    pub(super) key: String,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Issued {
    /// What was ordered, and where.
    pub(super) directory: String,
    pub(super) names: Vec<String>,
    /// Where in its window it is renewed, 0 to 1.
    pub(super) jitter: f64,
    /// Both in PEM.
    pub(super) chain: String,
    pub(super) key: String,
}

impl Issued {
    pub(super) fn load(&self) -> Result<Certificate, Invalid> {
        let unusable =
            |cause: &dyn std::error::Error| format!("the certificate is unusable: {cause}");
        let chain = CertificateDer::pem_slice_iter(self.chain.as_bytes()).collect::<Result<_, _>>();
        let key = PrivateKeyDer::from_pem_slice(self.key.as_bytes()).map_err(|e| unusable(&e))?;
        let both = CertifiedKey::from_der(chain.map_err(|e| unusable(&e))?, key, &tls::provider());
        Certificate::new(both.map_err(|e| unusable(&e))?, self.directory.clone())
    }
}
