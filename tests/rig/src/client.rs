//! A small HTTP client that keeps connections, and never repeats a request or hides a failure.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::{HeaderMap, Request, Uri};
use http_body_util::{BodyExt, Full};
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::net::TcpStream;

use crate::PATIENCE;

type Sender = SendRequest<Full<Bytes>>;

/// A whole response. Its status is 0, and its body the cause, if there was none or it was cut.
#[derive(Clone, Debug, Default)]
pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Answer {
    /// A header's value; empty if it is absent.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }
}

/// Sends every request to one address: an absolute target for a proxy, a path for a server.
#[derive(Clone)]
pub struct Client {
    address: SocketAddr,
    keeps_connections: bool,
    idle: Arc<Mutex<Vec<(Instant, Sender)>>>,
}

impl Client {
    pub fn direct(address: SocketAddr) -> Self {
        Self { address, keeps_connections: true, idle: Arc::default() }
    }

    /// The same client, with a new connection for each request.
    pub fn without_keep_alive(self) -> Self {
        Self { keeps_connections: false, ..self }
    }

    pub async fn get(&self, target: &str) -> Answer {
        self.send("GET", target, &[], "").await
    }

    /// As `get`, but free to outlive this borrow.
    pub fn fetch(&self, target: &str) -> impl Future<Output = Answer> + use<> {
        let client = self.clone();
        let target = target.to_owned();
        async move { client.get(&target).await }
    }

    /// Gets `url` on a new connection, and follows up to two redirects as a browser would.
    pub async fn follow(mut url: String) -> Answer {
        for redirects_left in (0..=2).rev() {
            let (address, path) =
                url["http://".len()..].split_at(url["http://".len()..].find('/').unwrap());
            let answer =
                Self::direct(address.parse().unwrap()).without_keep_alive().get(path).await;
            if answer.status != 307 || redirects_left == 0 {
                return answer;
            }
            url = answer.header("location").to_owned();
        }
        unreachable!()
    }

    pub async fn get_with(&self, target: &str, headers: &[(&str, &str)]) -> Answer {
        self.send("GET", target, headers, "").await
    }

    pub async fn send(
        &self,
        method: &str,
        target: &str,
        headers: &[(&str, &str)],
        body: impl Into<Bytes>,
    ) -> Answer {
        let uri: Uri = target.parse().unwrap();
        let host = uri.authority().map_or(self.address.to_string(), ToString::to_string);
        let request =
            headers.iter().fold(Request::builder(), |r, (name, value)| r.header(*name, *value));
        let mut request = request.method(method).uri(uri).body(Full::new(body.into())).unwrap();
        request.headers_mut().entry("host").or_insert(host.parse().unwrap());
        let failed = |cause: String| Answer { body: cause.into(), ..Answer::default() };
        match tokio::time::timeout(PATIENCE, self.exchange(request)).await {
            Ok(answer) => answer.unwrap_or_else(|error| failed(format!("{error:?}"))),
            Err(_) => failed("no answer".into()),
        }
    }

    async fn exchange(
        &self,
        request: Request<Full<Bytes>>,
    ) -> Result<Answer, Box<dyn std::error::Error + Send + Sync>> {
        let mut sender = match self.take() {
            Some(sender) => sender,
            None => {
                let socket = TcpStream::connect(self.address).await?;
                socket.set_nodelay(true)?;
                let (sender, connection) = http1::handshake(TokioIo::new(socket)).await?;
                tokio::spawn(connection);
                sender
            }
        };
        let (head, body) = sender.send_request(request).await?.into_parts();
        let body = body.collect().await?.to_bytes();
        if self.keeps_connections && sender.ready().await.is_ok() {
            self.idle.lock().push((Instant::now(), sender));
        }
        Ok(Answer { status: head.status.as_u16(), headers: head.headers, body })
    }

    fn take(&self) -> Option<Sender> {
        let mut idle = self.idle.lock();
        // A server may be about to close a connection that has been idle for long.
        let usable = |(since, sender): &(Instant, Sender)| {
            sender.is_ready() && since.elapsed() < Duration::from_secs(20)
        };
        std::iter::from_fn(|| idle.pop()).find(usable).map(|(_, sender)| sender)
    }
}
