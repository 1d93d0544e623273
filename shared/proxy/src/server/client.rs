//! A client's connection as a handler sees it.

use std::any::Any;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use http::HeaderValue;

use super::state::ConnectionState;
use crate::message::exchange::Requester;
use fareway_formats::address::Origin;

/// The client of a request.
#[derive(Clone)]
pub struct Client(pub(super) Arc<ConnectionState>);

impl Client {
    /// A client at `address` with no socket behind it, for a handler's tests.
    pub fn unconnected(address: SocketAddr) -> Self {
        let local = SocketAddr::new(address.ip(), 80);
        Self(Arc::new(ConnectionState::new(address, local, false, Arc::default())))
    }

    /// The address that it connected from.
    pub fn ip(&self) -> IpAddr {
        self.0.address().ip().to_canonical()
    }

    /// The same, with the port.
    pub fn address(&self) -> SocketAddr {
        SocketAddr::new(self.ip(), self.0.address().port())
    }

    /// The address that it connected to.
    pub fn local(&self) -> SocketAddr {
        self.0.local
    }

    /// If its requests come inside a tunnel that this program serves itself, where that was to lead.
    pub fn tunnel(&self) -> Option<&Origin> {
        self.0.tunnel.as_deref()
    }

    /// Whether it connected over TLS.
    pub fn is_tls(&self) -> bool {
        self.0.retirement.is_some()
    }

    /// Asks a TLS client to take its next request to a new connection: by GOAWAY at once, or by
    /// `Connection: close` on the next response. Nothing in progress is cut.
    pub fn retire(&self) {
        if let Some(retirement) = &self.0.retirement {
            retirement.is_asked.store(true, Relaxed);
            retirement.asked.notify_one();
        }
    }

    /// Whether it has been asked to.
    pub fn is_retired(&self) -> bool {
        self.0.is_retired()
    }

    /// The handler's one record of a TLS connection, which is dropped when that closes.
    pub fn record<T: Any + Send + Sync>(&self, make: impl FnOnce() -> T) -> Option<&T> {
        self.0.retirement.as_ref()?.record.get_or_init(|| Box::new(make())).downcast_ref()
    }

    /// What `describe` has made of its certificate, if it has shown one.
    pub fn identity(&self, describe: fn(&[u8]) -> Option<HeaderValue>) -> Option<&HeaderValue> {
        let tls = self.0.retirement.as_ref()?;
        let certificate = tls.certificate.get()?;
        tls.identity.get_or_init(|| describe(certificate)).as_ref()
    }

    /// Header values that are made for its first request, and kept for the others.
    pub fn forwarded_values(&self, make: impl FnOnce() -> [HeaderValue; 3]) -> &[HeaderValue; 3] {
        self.0.forwarded_values.get_or_init(make)
    }

    /// Counts bytes that have gone to it through a tunnel.
    pub(crate) fn count_sent(&self, bytes: usize) {
        self.0.counters.bytes_sent.fetch_add(bytes as u64, Relaxed);
    }
}

impl From<Client> for Arc<dyn Requester> {
    fn from(client: Client) -> Self {
        client.0
    }
}
