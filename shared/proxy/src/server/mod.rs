//! The side that faces clients.

mod accept;
mod answer;
mod client;
mod connection;
mod drain;
mod http1;
mod http2;
mod inbound;
mod listener;
mod socket;
mod state;
#[cfg(test)]
mod tests;
mod traffic;
mod workers;

use std::sync::Arc;
use std::time::Duration;

pub use client::Client;
use http::{HeaderName, Request, Response};
#[cfg(any(test, fuzzing))]
pub(crate) use http1::check_scanner;
use hyper::body::Incoming;
pub use inbound::Inbound;
pub use listener::Listener;
pub use traffic::Traffic;
pub use workers::Server;

use super::Body;

/// How long a TLS handshake or a request's head may take in all.
const HEAD_TIME: Duration = Duration::from_secs(30);
/// How long a connection may wait for its next request; longer than upstream pools keep one.
const KEEP_ALIVE: Duration = Duration::from_secs(120);

/// As an extension of a response, has its connection closed or its HTTP/2 stream reset in its place.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("there is no room for any answer")]
pub struct Unanswered;

/// What a program does with a request. Each worker has a handler of its own.
pub trait Handler: Send + Sync + 'static {
    /// The program's name in `Proxy-Status`.
    const NAME: &str;

    /// Whether a header is left out of every final response.
    fn withholds(_: &HeaderName) -> bool {
        false
    }

    /// Answers one request. The future is dropped if the client leaves. The request is boxed because
    /// each future that it passes through would otherwise copy it, and grow by its size.
    fn handle(
        self: Arc<Self>,
        request: Box<Request<Incoming>>,
        client: Client,
    ) -> impl Future<Output = Response<Body>> + Send;
}

/// Bounds on what clients may hold.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Open connections. One more takes the place of an idle one, or else gets a 503.
    pub connections: usize,
    /// Silence in the middle of a request or a response.
    pub idle: Duration,
    /// Bytes of HTTP/2 uploads that may have come and not been read. Past it, new ones get a 503.
    pub unread_bytes: u64,
}

/// For ports that serve only status routes and control messages.
impl Default for Limits {
    fn default() -> Self {
        Self { connections: 4096, idle: Duration::from_secs(60), unread_bytes: 64_000_000 }
    }
}
