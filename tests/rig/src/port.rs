//! Ports that are held for a test.

use std::net::SocketAddr;

use socket2::{Domain, Socket, Type};

/// An ephemeral port that refuses connections whenever no server is listening on it.
pub struct Port {
    pub address: SocketAddr,
    _held: Option<Socket>,
}

impl Port {
    pub fn reserve() -> Self {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.set_reuse_address(true).unwrap();
        socket.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
        let address = socket.local_addr().unwrap().as_socket().unwrap();
        // Only Linux lets a server bind a port that is held this way.
        Self { address, _held: cfg!(target_os = "linux").then_some(socket) }
    }

    /// A fixed port, in a network of the test's own.
    pub fn at(address: SocketAddr) -> Self {
        Self { address, _held: None }
    }

    /// `http://address`, with no final slash.
    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// Waits until something listens on it.
    pub async fn is_open(&self) {
        let accepts = async || tokio::net::TcpStream::connect(self.address).await.is_ok();
        crate::until(&format!("something listens on {}", self.address), accepts).await;
    }
}
