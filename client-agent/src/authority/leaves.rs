//! Keeps a fresh leaf for each host in use.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::SystemTime;

use fareway_proxy::tls;
use lru::LruCache;
use parking_lot::Mutex;
use rustls::ServerConfig;
use rustls::server::ResolvesServerCertUsingSni;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_rustls::TlsAcceptor;

use super::certificates::{Authority, Error, LEAF_LIFE};

/// A wildcard has any number of hosts.
const MAX_LEAVES: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

pub(crate) struct Leaves {
    authority: Authority,
    /// All but the certificate.
    config: ServerConfig,
    /// By host, each with when it was made.
    leaves: Mutex<LruCache<String, (Arc<CertifiedKey>, SystemTime)>>,
}

impl Leaves {
    pub(crate) fn new(authority: Authority) -> Self {
        let mut config = tls::with_defaults(ServerConfig::builder_with_provider)
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(ResolvesServerCertUsingSni::new()));
        config.alpn_protocols = ["h2", "http/1.1", "http/1.0"].map(Vec::from).into();
        Self { authority, config, leaves: LruCache::sparse(MAX_LEAVES).into() }
    }

    /// Ends TLS as `host`, whatever name the client gives in its hello.
    pub(crate) fn acceptor(&self, host: &str) -> Result<TlsAcceptor, Error> {
        let mut config = self.config.clone();
        config.cert_resolver =
            Arc::new(SingleCertAndKey::from(self.leaf(host, SystemTime::now())?));
        Ok(Arc::new(config).into())
    }

    /// Clients judge by the wall clock, which jumps when a laptop wakes, and may be set back.
    fn leaf(&self, host: &str, now: SystemTime) -> Result<Arc<CertifiedKey>, Error> {
        let is_fresh = |made| now.duration_since(made).is_ok_and(|age| age < LEAF_LIFE / 2);
        if let Some((leaf, _)) = self.leaves.lock().get(host).filter(|(_, made)| is_fresh(*made)) {
            return Ok(leaf.clone());
        }
        let leaf = Arc::new(self.authority.sign(host, now)?);
        self.leaves.lock().put(host.into(), (leaf.clone(), now));
        Ok(leaf)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_leaf_is_short_lived_and_the_one_given_out_is_always_valid() {
        let authority = Authority::of(&["a.test"]);
        let (leaves, start) = (Leaves::new(authority.clone()), SystemTime::now());
        let at = |hours: u64| start + Duration::from_secs(hours * 3600);
        let first = leaves.leaf("a.test", start).unwrap();
        assert!(Arc::ptr_eq(&first, &leaves.leaf("a.test", at(5)).unwrap()));
        assert!(!authority.vouches(&first, "a.test", at(25)));
        for hours in [11, 13, 24, 900, 30] {
            let leaf = leaves.leaf("a.test", at(hours)).unwrap();
            assert!(authority.vouches(&leaf, "a.test", at(hours)), "{hours}");
            assert!(authority.vouches(&leaf, "a.test", at(hours + 11)), "{hours}");
        }
    }
}
