//! Both ends of a connection as bytes, for what an HTTP library would tidy away.

use std::net::SocketAddr;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use crate::PATIENCE;

pub struct Wire {
    pub socket: TcpStream,
    unread: Vec<u8>,
}

impl Wire {
    pub async fn connect(address: SocketAddr) -> Self {
        Self::new(TcpStream::connect(address).await.unwrap())
    }

    /// As a client on a poor link, for which the kernel buffers little at either end.
    pub async fn connect_narrowly(address: SocketAddr) -> Self {
        let socket = tokio::net::TcpSocket::new_v4().unwrap();
        socket.set_recv_buffer_size(4096).unwrap();
        socket2::SockRef::from(&socket).set_tcp_mss(1000).unwrap();
        Self::new(socket.connect(address).await.unwrap())
    }

    /// A tunnel to `target` through the proxy at `address`, and the status that CONNECT got.
    pub async fn tunnel(address: SocketAddr, target: impl std::fmt::Display) -> (Self, u16) {
        let mut wire = Self::connect(address).await;
        wire.send(format!("CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n\r\n")).await;
        let status = status(&wire.head().await);
        (wire, status)
    }

    /// The status that one request gets from `address`.
    pub async fn status_of(address: SocketAddr, request: impl AsRef<[u8]>) -> u16 {
        let mut wire = Self::connect(address).await;
        wire.send(request).await;
        status(&wire.head().await)
    }

    fn new(socket: TcpStream) -> Self {
        socket.set_nodelay(true).unwrap();
        Self { socket, unread: Vec::new() }
    }

    /// Sends bytes, and returns whether the other end took them.
    pub async fn send(&mut self, bytes: impl AsRef<[u8]>) -> bool {
        self.socket.write_all(bytes.as_ref()).await.is_ok()
    }

    /// Reads more. `Ok(false)` is a clean end and an error is a reset.
    async fn fill(&mut self) -> std::io::Result<bool> {
        self.unread.reserve(64 * 1024);
        let read = timeout(PATIENCE, self.socket.read_buf(&mut self.unread)).await;
        Ok(read.unwrap_or_else(|_| {
            panic!("silence after {:?}", String::from_utf8_lossy(&self.unread))
        })? > 0)
    }

    /// Reads up to and including `marker`; `None` if the connection ends first.
    pub async fn through(&mut self, marker: &str) -> Option<Vec<u8>> {
        loop {
            if let Some(at) =
                self.unread.windows(marker.len()).position(|window| window == marker.as_bytes())
            {
                return Some(self.unread.drain(..at + marker.len()).collect());
            }
            self.fill().await.ok().filter(|more| *more)?;
        }
    }

    /// The next head; empty if the connection ends first.
    pub async fn head(&mut self) -> String {
        String::from_utf8_lossy(&self.through("\r\n\r\n").await.unwrap_or_default()).into_owned()
    }

    /// The next `count` bytes, or fewer if the connection ends first.
    pub async fn take(&mut self, count: usize) -> Vec<u8> {
        while self.unread.len() < count && self.fill().await.unwrap_or(false) {}
        self.unread.drain(..count.min(self.unread.len())).collect()
    }

    /// A chunked body and its trailer; `None` if it is cut short.
    pub async fn chunks(&mut self) -> Option<(Vec<u8>, String)> {
        let mut body = Vec::new();
        loop {
            let line = String::from_utf8(self.through("\r\n").await?).unwrap();
            let size = usize::from_str_radix(line.trim(), 16).unwrap();
            if size == 0 {
                self.unread.splice(..0, *b"\r\n");
                return Some((body, self.head().await.trim().to_owned()));
            }
            body.extend(self.take(size).await);
            self.through("\r\n").await?;
        }
    }

    /// The next message whose body has a `Content-Length` or is absent.
    pub async fn message(&mut self) -> (String, Vec<u8>) {
        let head = self.head().await;
        let length = header(&head, "content-length").map_or(0, |length| length.parse().unwrap());
        let body = self.take(length).await;
        (head, body)
    }

    /// Everything up to the end, and whether that was clean and not a reset.
    pub async fn rest(&mut self) -> (Vec<u8>, bool) {
        loop {
            match self.fill().await {
                Ok(true) => {}
                end => return (std::mem::take(&mut self.unread), end.is_ok()),
            }
        }
    }
}

/// The first value of a header in a head.
pub fn header<'a>(head: &'a str, name: &str) -> Option<&'a str> {
    let mut headers = head.lines().skip(1).filter_map(|line| line.split_once(':'));
    headers.find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
}

/// The status in a response's head; 0 if there is none.
pub fn status(head: &str) -> u16 {
    head.split(' ').nth(1).and_then(|code| code.parse().ok()).unwrap_or(0)
}

/// A whole 200 response with this body.
pub fn ok(body: impl AsRef<[u8]>) -> Vec<u8> {
    let body = body.as_ref();
    [format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", body.len()).as_bytes(), body].concat()
}

/// Answers each request with its own head.
pub async fn echo_heads(mut wire: Wire) {
    while let Some(head) = wire.through("\r\n\r\n").await {
        wire.send(ok(head)).await;
    }
}

/// A server that runs a script on each connection that brings any bytes.
pub struct Scripted {
    pub address: SocketAddr,
    _task: AbortOnDropHandle<()>,
}

impl Scripted {
    pub async fn start<F: Future<Output = ()> + Send + 'static>(
        script: impl Fn(Wire) -> F + Clone + Send + 'static,
    ) -> Self {
        Self::start_on("127.0.0.1:0", script).await
    }

    pub async fn start_on<F: Future<Output = ()> + Send + 'static>(
        address: &str,
        script: impl Fn(Wire) -> F + Clone + Send + 'static,
    ) -> Self {
        let listener = TcpListener::bind(address).await.unwrap();
        let address = listener.local_addr().unwrap();
        let task = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((socket, _)) = listener.accept().await {
                let script = script.clone();
                connections.spawn(async move {
                    // A server agent's health probe connects and says nothing.
                    if matches!(socket.peek(&mut [0]).await, Ok(1)) {
                        script(Wire::new(socket)).await;
                    }
                });
            }
        });
        Self { address, _task: AbortOnDropHandle::new(task) }
    }

    /// `http://address`, with no final slash.
    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }
}
