//! What a client's socket and the requests on it know of each other.

use std::any::Any;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};
use std::task::Waker;
use std::time::{Duration, Instant};

use http::{HeaderMap, HeaderValue, StatusCode};
use parking_lot::Mutex;
use rustls::pki_types::CertificateDer;
use tokio::sync::Notify;

use super::traffic::Counters;
use crate::message::exchange::{Binding, Requester};
use crate::transport::stream::Stream;
use crate::transport::watchdog::Watchdog;
use fareway_formats::address::Origin;

/// A new connection gets this long to bring its first request before it counts as idle.
const FIRST_REQUEST_TIME: Duration = Duration::from_millis(250);
/// The most informational responses that wait for a client. More are dropped.
const MAX_INTERIMS: usize = 8;

/// The server, as far as a connection needs it.
pub(super) trait Host: Send + Sync {
    /// Serves `stream`, which is inside the tunnel to `origin` that `outer` has asked for.
    fn serve_inside(self: Arc<Self>, outer: &ConnectionState, stream: Stream, origin: Origin);
}

/// The state of one connection. It counts as open for as long as this lives.
pub(super) struct ConnectionState {
    pub(super) watchdog: Watchdog,
    pub(super) progress: Mutex<Progress>,
    /// Whether bytes of HTTP/1 have come since the last request ended, and no request of them yet.
    pub(super) is_in_head: AtomicBool,
    pub(super) counters: Arc<Counters>,
    peer: SocketAddr,
    /// The client that a PROXY header has named.
    named: OnceLock<SocketAddr>,
    pub(super) local: SocketAddr,
    pub(super) forwarded_values: OnceLock<[HeaderValue; 3]>,
    binding: OnceLock<Arc<Binding>>,
    /// Only TLS connections have this.
    pub(super) retirement: Option<Box<Retirement>>,
    eviction: Notify,
    pub(super) host: Option<Weak<dyn Host>>,
    /// Where the tunnel that it is inside was asked to lead.
    pub(super) tunnel: Option<Box<Origin>>,
}

/// What only a TLS connection has: chiefly, whether it should end once its requests in progress have.
#[derive(Default)]
pub(super) struct Retirement {
    /// The worker's count of sweeps when the connection opened.
    sweeps: u64,
    pub(super) is_asked: AtomicBool,
    pub(super) asked: Notify,
    /// The client's own certificate, and a header's value that the handler makes of it.
    pub(super) certificate: OnceLock<CertificateDer<'static>>,
    pub(super) identity: OnceLock<Option<HeaderValue>>,
    /// What the handler keeps to decide that by.
    pub(super) record: OnceLock<Box<dyn Any + Send + Sync>>,
}

pub(super) struct Progress {
    /// Requests being answered; more than one only in HTTP/2.
    pub(super) busy: u32,
    /// How many [`Unsent`] there are.
    pub(super) unsent: u32,
    /// From when it counts as idle, while it has neither of those.
    idle_from: Instant,
    is_evicted: bool,
    /// Whether it has switched to another protocol, or has a tunnel on a stream.
    pub(super) is_upgraded: bool,
    /// Informational responses that are yet to be written. `None` unless a request of HTTP/1 awaits its
    /// final response.
    pub(super) interims: Option<Vec<(StatusCode, HeaderMap)>>,
    /// The task of an HTTP/1 connection.
    pub(super) task: Option<Waker>,
    /// Whether that is holding back an end of input until `busy` is zero.
    pub(super) holds_eof: bool,
}

impl Progress {
    pub(super) fn is_idle(&self) -> bool {
        self.busy == 0 && self.unsent == 0 && !self.is_upgraded
    }

    pub(super) fn wake(&self) {
        self.task.iter().for_each(Waker::wake_by_ref);
    }
}

impl ConnectionState {
    pub(super) fn new(
        peer: SocketAddr,
        local: SocketAddr,
        tls: bool,
        counters: Arc<Counters>,
    ) -> Self {
        counters.connections.fetch_add(1, Relaxed);
        let sweeps = counters.sweeps.load(Relaxed);
        let progress = Progress {
            busy: 0,
            unsent: 0,
            idle_from: Instant::now() + FIRST_REQUEST_TIME,
            is_evicted: false,
            is_upgraded: false,
            interims: None,
            task: None,
            holds_eof: false,
        };
        Self {
            watchdog: Watchdog::default(),
            progress: progress.into(),
            is_in_head: false.into(),
            counters,
            peer,
            named: OnceLock::new(),
            local,
            retirement: tls.then(|| Box::new(Retirement { sweeps, ..Retirement::default() })),
            forwarded_values: OnceLock::new(),
            binding: OnceLock::new(),
            eviction: Notify::new(),
            host: None,
            tunnel: None,
        }
    }

    pub(super) fn serve_inside(&self, stream: Stream, origin: Origin) {
        if let Some(host) = self.host.as_ref().and_then(Weak::upgrade) {
            host.serve_inside(self, stream, origin);
        }
    }

    pub(super) fn address(&self) -> SocketAddr {
        self.named.get().copied().unwrap_or(self.peer)
    }

    pub(super) fn name_client(&self, address: SocketAddr) {
        self.named.get_or_init(|| address);
    }

    pub(super) fn is_retired(&self) -> bool {
        self.retirement.as_ref().is_some_and(|retirement| {
            retirement.is_asked.load(Relaxed)
                || retirement.sweeps != self.counters.sweeps.load(Relaxed)
        })
    }

    /// Completes once it is retired.
    pub(super) async fn retired(&self) {
        let Some(retirement) = &self.retirement else { return std::future::pending().await };
        // Made first, so that no sweep falls between the look and the wait.
        let swept = self.counters.swept.notified();
        if !self.is_retired() {
            tokio::select! {
                () = swept => {}
                () = retirement.asked.notified() => {}
            }
        }
    }

    /// `None` if it is in use, or has been evicted already.
    pub(super) fn idle_since(&self, now: Instant) -> Option<Instant> {
        let progress = self.progress.lock();
        (progress.is_idle() && !progress.is_evicted && progress.idle_from <= now)
            .then_some(progress.idle_from)
    }

    /// Asks it to close and make room for another. A request that comes first cancels that.
    pub(super) fn evict(&self) {
        self.progress.lock().is_evicted = true;
        self.eviction.notify_one();
    }

    pub(super) fn is_evicted(&self) -> bool {
        self.progress.lock().is_evicted
    }

    /// Completes once it is evicted.
    pub(super) async fn evicted(&self) {
        loop {
            self.eviction.notified().await;
            let mut progress = self.progress.lock();
            progress.is_evicted &= progress.is_idle();
            if progress.is_evicted {
                return;
            }
        }
    }

    /// Counts it as upgraded for the rest of its life.
    pub(super) fn on_upgrade(&self) {
        if !std::mem::replace(&mut self.progress.lock().is_upgraded, true) {
            self.counters.upgraded.fetch_add(1, Relaxed);
        }
    }
}

impl Requester for ConnectionState {
    fn binding(&self, bind: bool) -> Option<Arc<Binding>> {
        let binding = &self.binding;
        if bind { Some(binding.get_or_init(Arc::default).clone()) } else { binding.get().cloned() }
    }

    fn send_interim(&self, status: StatusCode, headers: HeaderMap) {
        let mut progress = self.progress.lock();
        if let Some(interims) = progress.interims.as_mut().filter(|all| all.len() < MAX_INTERIMS) {
            interims.push((status, headers));
            progress.wake();
        }
    }
}

impl Drop for ConnectionState {
    fn drop(&mut self) {
        if self.progress.get_mut().is_upgraded {
            self.counters.upgraded.fetch_sub(1, Relaxed);
        }
        self.counters.connections.fetch_sub(1, Relaxed);
    }
}

/// Counts a request as in progress until its response's body ends.
pub(super) struct Busy(pub(super) Arc<ConnectionState>);

impl Busy {
    pub(super) fn new(shared: &Arc<ConnectionState>) -> Self {
        let mut progress = shared.progress.lock();
        progress.busy += 1;
        progress.is_evicted = false;
        shared.counters.busy.fetch_add(1, Relaxed);
        Self(shared.clone())
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.counters.busy.fetch_sub(1, Relaxed);
        self.0.watchdog.feed();
        let mut progress = self.0.progress.lock();
        progress.busy -= 1;
        progress.idle_from = Instant::now();
        if progress.holds_eof {
            progress.wake();
        }
    }
}

/// Stands for bytes that a client has yet to take, though their response may have ended.
pub(super) struct Unsent(Arc<ConnectionState>);

impl Unsent {
    pub(super) fn new(shared: &Arc<ConnectionState>) -> Self {
        let mut progress = shared.progress.lock();
        shared.counters.sending.fetch_add(usize::from(progress.unsent == 0), Relaxed);
        progress.unsent += 1;
        Self(shared.clone())
    }
}

impl Drop for Unsent {
    fn drop(&mut self) {
        let mut progress = self.0.progress.lock();
        progress.unsent -= 1;
        self.0.counters.sending.fetch_sub(usize::from(progress.unsent == 0), Relaxed);
    }
}
