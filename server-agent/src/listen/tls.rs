//! The site's certificates: chosen by name, read again whenever their files change, and watched for
//! expiry.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use arc_swap::{ArcSwap, ArcSwapOption};
use fareway_proxy::tls;
use fareway_proxy::watched::Stamp;
use fareway_support::config::Invalid;
use rustls::client::ResolvesClientCert;
use rustls::server::{ClientHello, NoServerSessionStorage, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::{ServerConfig, SignatureScheme};
use tokio_rustls::TlsAcceptor;
use tracing::{error, info, warn};

use super::certificate::{Certificate, Fit, Validity, self_signed};
use super::client_authorities::ClientAuthorities;

const PERIOD: Duration = Duration::from_secs(1);
/// The name that peers ask for, to reach an agent that has no certificate yet. It gets a self-signed
/// one, which a browser must never be offered.
pub(crate) const PEER_NAME: &str = "peer.fareway.invalid";

/// The files of the chain and of its key.
pub(crate) type Files = [PathBuf; 2];

/// The first is for clients that ask for no name, or for one that none has.
#[derive(Debug, Default)]
pub(crate) struct Certificates {
    /// The one from `--acme`, which comes first.
    pub(crate) ordered: ArcSwapOption<Certificate>,
    from_files: Vec<(Files, ArcSwap<Certificate>)>,
}

impl Certificates {
    pub(crate) fn load(files: Vec<Files>) -> Result<Self, Invalid> {
        let load = |files| read(&files).map(|first| (files, ArcSwap::from_pointee(first)));
        let from_files = files.into_iter().map(load).collect::<Result<_, _>>()?;
        Ok(Self { from_files, ..Self::default() })
    }

    /// An acceptor for HTTP/2 and HTTP/1.1.
    pub(crate) fn acceptor(self: &Arc<Self>, clients: Option<ClientAuthorities>) -> TlsAcceptor {
        let resolver =
            Resolver { all: self.clone(), for_peers: self_signed(PEER_NAME).map(Arc::new) };
        let builder = tls::with_defaults(ServerConfig::builder_with_provider);
        let checks_clients = clients.is_some();
        let builder = match clients {
            Some(clients) => builder.with_client_cert_verifier(Arc::new(clients)),
            None => builder.with_no_client_auth(),
        };
        let mut config = builder.with_cert_resolver(Arc::new(resolver));
        if checks_clients {
            // A resumed session would outlive its certificate, and that one's authority.
            config.session_storage = Arc::new(NoServerSessionStorage {});
        }
        config.alpn_protocols = ["h2", "http/1.1", "http/1.0"].map(Vec::from).into();
        Arc::new(config).into()
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = Arc<Certificate>> {
        let from_files = self.from_files.iter().map(|(_, current)| current.load_full());
        self.ordered.load_full().into_iter().chain(from_files)
    }

    /// The one that a client gets that asks for `name`.
    pub(crate) fn for_name(&self, name: Option<&str>) -> Option<Arc<Certificate>> {
        let name = name.filter(|_| self.all().nth(1).is_some());
        // Of those that fit alike, this takes the first.
        self.all().min_by_key(|certificate| name.map_or(Fit::None, |name| certificate.fit(name)))
    }

    /// Reads files that have changed, and logs each certificate that is about to expire or has.
    pub(crate) async fn watch(&self) {
        let mut stamps = vec![None; self.from_files.len()];
        let mut logged = Vec::new();
        loop {
            for ((files, current), seen) in self.from_files.iter().zip(&mut stamps) {
                let stamp = files.each_ref().map(|file| Stamp::of(file));
                if seen.replace(stamp) != Some(stamp) {
                    reload(files, current);
                }
            }
            let now = SystemTime::now();
            let before = std::mem::take(&mut logged);
            for certificate in self.all() {
                let state = (certificate.expires, certificate.validity(now));
                match state.1 {
                    _ if before.contains(&state) => {}
                    Validity::Valid => {}
                    Validity::Expiring => warn!("{}", certificate.describe(now)),
                    Validity::Expired => error!("{}", certificate.describe(now)),
                }
                logged.push(state);
            }
            tokio::time::sleep(PERIOD).await;
        }
    }
}

/// For peers that require a certificate, as this agent does.
impl ResolvesClientCert for Certificates {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        self.for_name(None).map(|certificate| certificate.key.clone())
    }

    fn has_certs(&self) -> bool {
        true
    }
}

#[derive(Debug)]
struct Resolver {
    all: Arc<Certificates>,
    for_peers: Option<Arc<CertifiedKey>>,
}

impl ResolvesServerCert for Resolver {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        match hello.server_name() {
            Some(PEER_NAME) => self.for_peers.clone(),
            name => self.all.for_name(name).map(|certificate| certificate.key.clone()),
        }
    }
}

fn reload(files: &Files, current: &ArcSwap<Certificate>) {
    match read(files) {
        Ok(new) if new.key.cert == current.load().key.cert => {}
        Ok(new) => {
            current.store(Arc::new(new));
            info!(file = %files[0].display(), "reloaded the certificate");
        }
        Err(cause) => error!("{cause}; the old certificate stays in force"),
    }
}

fn read([chain_file, key_file]: &Files) -> Result<Certificate, Invalid> {
    Certificate::new(tls::read_identity(chain_file, key_file)?, chain_file.display().to_string())
}
