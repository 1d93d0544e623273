//! A certificate authority for one test.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tempfile::TempDir;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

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
        let parameters =
            CertificateParams::new(names.iter().map(ToString::to_string).collect::<Vec<_>>())
                .unwrap();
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
        let mut roots = rustls::RootCertStore::empty();
        roots.add(self.issuer.der().clone()).unwrap();
        let builder =
            fareway_shared::proxy::tls::with_defaults(rustls::ClientConfig::builder_with_provider);
        let mut config = builder.with_root_certificates(roots).with_no_client_auth();
        config.alpn_protocols = vec![protocol.into()];
        TlsConnector::from(Arc::new(config))
            .connect(name.to_owned().try_into().unwrap(), socket)
            .await
    }
}
