//! A bound port.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use socket2::{Domain, Socket, Type};
use tokio_rustls::TlsAcceptor;

use crate::transport::ProxyProtocol;

const BACKLOG: i32 = 4096;

/// What comes before HTTP on a port's connections.
#[derive(Clone, Default)]
pub(super) struct Opening {
    pub(super) proxy_protocol: Option<Arc<ProxyProtocol>>,
    pub(super) tls: Option<TlsAcceptor>,
}

/// A port that is listening, though nothing accepts from it until it is given to a server.
pub struct Listener {
    pub(super) socket: TcpListener,
    pub(super) opening: Opening,
    address: SocketAddr,
}

impl Listener {
    /// Binds `address`. The error names the address and the `flag` that set it.
    pub fn bind(address: SocketAddr, flag: &str) -> io::Result<Self> {
        Self::bind_with(address, flag, |_| Ok(()))
    }

    /// As [`bind`](Self::bind), with further socket options.
    pub fn bind_with(
        address: SocketAddr,
        flag: &str,
        configure: impl FnOnce(&Socket) -> io::Result<()>,
    ) -> io::Result<Self> {
        let open = || {
            let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
            // On Windows this option would let another program take the port over.
            socket.set_reuse_address(cfg!(unix))?;
            socket.set_nonblocking(true)?;
            configure(&socket)?;
            socket.bind(&address.into())?;
            socket.listen(BACKLOG)?;
            Self::try_from(TcpListener::from(socket))
        };
        open().map_err(|error: io::Error| {
            io::Error::new(error.kind(), format!("cannot listen on {address} ({flag}): {error}"))
        })
    }

    /// Another handle on the same port.
    pub fn duplicate(&self) -> io::Result<TcpListener> {
        self.socket.try_clone()
    }

    /// Makes the port speak TLS.
    pub fn with_tls(mut self, tls: TlsAcceptor) -> Self {
        self.opening.tls = Some(tls);
        self
    }

    /// Makes the port take PROXY headers, or not.
    pub fn with_proxy_protocol(mut self, proxy_protocol: Option<Arc<ProxyProtocol>>) -> Self {
        self.opening.proxy_protocol = proxy_protocol;
        self
    }

    /// The bound address, with the port that the system chose if it was 0.
    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

impl TryFrom<TcpListener> for Listener {
    type Error = io::Error;

    fn try_from(socket: TcpListener) -> io::Result<Self> {
        Ok(Self { address: socket.local_addr()?, socket, opening: Opening::default() })
    }
}

impl From<Listener> for TcpListener {
    fn from(listener: Listener) -> Self {
        listener.socket
    }
}
