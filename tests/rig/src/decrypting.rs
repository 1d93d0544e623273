//! A client agent with `--decrypt`, and clients that trust its authority.

use std::path::Path;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::client::TlsStream;

use crate::raw::Wire;
use crate::{Authority, Program, Protocol, Tab, client_agent, command, handshake, run};

/// The root of the authority that is stored under `home`, in PEM.
pub async fn stored_root(home: &Path) -> String {
    let (code, root) = run(&mut command("client-agent", "trust print", home)).await;
    assert_eq!(code, 0, "{root}");
    root
}

pub struct Decrypting {
    pub proxy: Program,
    pub root: String,
}

impl Decrypting {
    /// The agent trusts `servers`.
    pub async fn start(servers: &Authority, arguments: &str) -> Self {
        let arguments = format!("--ca-file {} {arguments}", servers.file().display());
        let proxy = client_agent(&arguments).await;
        Self { root: stored_root(proxy.home.path()).await, proxy }
    }

    /// `site` is `host:port`.
    pub fn tab(&self, site: &str, protocol: Protocol) -> Tab {
        Tab::new(self.root.clone(), self.proxy.address, site, protocol)
    }

    pub async fn connect(&self, site: &str, protocol: &str) -> TlsStream<TcpStream> {
        let (wire, status) = Wire::tunnel(self.proxy.address, site).await;
        assert_eq!(status, 200);
        let (host, _) = site.rsplit_once(':').unwrap();
        handshake(&self.root, wire.socket, host, protocol).await.unwrap()
    }

    /// Sends the `lines` of a request's head through a new tunnel, and returns the whole response.
    pub async fn ask(&self, site: &str, lines: &str) -> String {
        let mut session = self.connect(site, "http/1.1").await;
        let request = format!("{lines}\r\nConnection: close\r\n\r\n");
        session.write_all(request.as_bytes()).await.unwrap();
        let mut response = String::new();
        session.read_to_string(&mut response).await.unwrap();
        response
    }

    pub async fn get(&self, site: &str, target: &str) -> String {
        self.ask(site, &format!("GET {target} HTTP/1.1\r\nHost: {site}")).await
    }
}
