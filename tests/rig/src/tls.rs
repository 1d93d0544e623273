//! A certificate authority for one test.

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use fareway_proxy::tls;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::sign::SingleCertAndKey;
use tempfile::TempDir;
use tokio::io::copy_bidirectional;
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio_rustls::client::TlsStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::Port;
use crate::origin::listen;

pub struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    directory: TempDir,
}

impl Default for Authority {
    fn default() -> Self {
        let mut parameters = CertificateParams::default();
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        parameters.distinguished_name.push(DnType::CommonName, "Test authority");
        let issuer =
            CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap();
        let authority = Self { issuer, directory: TempDir::new().unwrap() };
        fs::write(authority.file(), authority.issuer.pem()).unwrap();
        authority
    }
}

impl Authority {
    /// Its own certificate.
    pub fn file(&self) -> PathBuf {
        self.directory.path().join("authority.pem")
    }

    /// A file with a certificate for `names` and its key.
    pub fn issue(&self, names: &[&str]) -> PathBuf {
        let path = self.directory.path().join(format!("{}.pem", names.join("+")));
        self.issue_to(&path, names);
        path
    }

    pub fn issue_to(&self, path: &Path, names: &[&str]) {
        self.issue_until(path, names, None);
    }

    /// The same, with an expiry other than in the far future.
    pub fn issue_until(&self, path: &Path, names: &[&str], expires: Option<SystemTime>) {
        let mut parameters =
            CertificateParams::new(names.iter().map(ToString::to_string).collect::<Vec<_>>())
                .unwrap();
        parameters.not_after = expires.map_or(parameters.not_after, Into::into);
        let key = KeyPair::generate().unwrap();
        fs::write(
            path,
            parameters.signed_by(&key, &self.issuer).unwrap().pem() + &key.serialize_pem(),
        )
        .unwrap();
    }

    /// Shakes hands as a client that trusts only this authority, and wants `name` and `protocol`.
    pub async fn connect(
        &self,
        socket: TcpStream,
        name: &str,
        protocol: &str,
    ) -> std::io::Result<TlsStream<TcpStream>> {
        handshake(&self.pem(), socket, name, protocol).await
    }

    pub fn pem(&self) -> String {
        self.issuer.pem()
    }
}

/// Shakes hands as a client that trusts only `root`, in PEM, and wants `name` and `protocol`.
pub async fn handshake(
    root: &str,
    socket: TcpStream,
    name: &str,
    protocol: &str,
) -> std::io::Result<TlsStream<TcpStream>> {
    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_slice(root.as_bytes()).unwrap()).unwrap();
    let builder = tls::with_defaults(rustls::ClientConfig::builder_with_provider);
    let mut config = builder.with_root_certificates(roots).with_no_client_auth();
    config.alpn_protocols = vec![protocol.into()];
    TlsConnector::from(Arc::new(config)).connect(name.to_owned().try_into().unwrap(), socket).await
}

/// Ends TLS before a server, as a web server with no agent would.
pub struct Terminator {
    pub port: Port,
    _tasks: JoinSet<()>,
}

impl Terminator {
    pub fn start(certificate: &Path, server: SocketAddr) -> Self {
        let identity = tls::read_identity(certificate, certificate).unwrap();
        let config = tls::with_defaults(rustls::ServerConfig::builder_with_provider)
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(SingleCertAndKey::from(identity)));
        let acceptor = TlsAcceptor::from(Arc::new(config));
        let port = Port::reserve();
        let listener = listen(port.address);
        let mut tasks = JoinSet::new();
        tasks.spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                let accepting = acceptor.accept(client);
                tokio::spawn(async move {
                    copy_bidirectional(
                        &mut accepting.await?,
                        &mut TcpStream::connect(server).await?,
                    )
                    .await
                });
            }
        });
        Self { port, _tasks: tasks }
    }
}
