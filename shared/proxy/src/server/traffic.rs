//! Counts of a server's connections, requests and bytes.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use http::StatusCode;
use tokio::sync::Notify;

use crate::grpc::{CODES, Code};

/// One worker's counts, on cache lines of their own.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct Counters {
    pub(super) connections: AtomicUsize,
    pub(super) busy: AtomicUsize,
    /// Connections with bytes that have yet to leave.
    pub(super) sending: AtomicUsize,
    pub(super) upgraded: AtomicUsize,
    pub(super) bytes_sent: AtomicU64,
    responses: [AtomicU64; 5],
    calls: [AtomicU64; CODES.len()],
    pub(super) draining: AtomicBool,
    /// How often all TLS connections have been retired, and the signal of the next time.
    pub(super) sweeps: AtomicU64,
    pub(super) swept: Notify,
}

impl Counters {
    pub(super) fn count(&self, status: StatusCode) {
        self.responses[usize::from(status.as_u16() / 100).clamp(1, 5) - 1].fetch_add(1, Relaxed);
    }

    /// A gRPC call also counts as a response with the status that means the same.
    pub(super) fn count_call(&self, code: Code) {
        self.calls[code.0].fetch_add(1, Relaxed);
        self.count(code.status());
    }

    pub(super) fn is_draining(&self) -> bool {
        self.draining.load(Relaxed)
    }
}

/// The running totals of a server's workers.
#[derive(Clone)]
pub struct Traffic(pub(super) Arc<[Arc<Counters>]>);

impl Traffic {
    /// Counts for a server of `workers` threads.
    pub fn new(workers: usize) -> Self {
        Self((0..workers.max(1)).map(|_| Arc::default()).collect())
    }

    /// Client connections open now, tunnels included.
    pub fn connections(&self) -> usize {
        self.0.iter().map(|counters| counters.connections.load(Relaxed)).sum()
    }

    /// Retires every TLS connection that is open now, as [`Client::retire`](super::Client::retire)
    /// does one.
    pub fn retire_tls_connections(&self) {
        for counters in self.0.iter() {
            counters.sweeps.fetch_add(1, Relaxed);
            counters.swept.notify_waiters();
        }
    }

    /// Requests being answered now.
    pub fn requests_in_progress(&self) -> usize {
        self.0.iter().map(|counters| counters.busy.load(Relaxed)).sum()
    }

    /// The same, or the connections whose responses have yet to leave if those are more.
    pub fn unfinished(&self) -> usize {
        let sending = self.0.iter().map(|counters| counters.sending.load(Relaxed)).sum();
        self.requests_in_progress().max(sending)
    }

    /// Connections that have switched to another protocol, as WebSockets and tunnels have.
    pub(super) fn upgraded(&self) -> usize {
        self.0.iter().map(|counters| counters.upgraded.load(Relaxed)).sum()
    }

    /// Bytes written to clients, heads included.
    pub fn bytes_sent(&self) -> u64 {
        self.0.iter().map(|counters| counters.bytes_sent.load(Relaxed)).sum()
    }

    /// The gRPC calls that have ended with each status, if any.
    pub fn calls(&self) -> impl Iterator<Item = (&'static str, u64)> {
        let total =
            |code: usize| self.0.iter().map(|counters| counters.calls[code].load(Relaxed)).sum();
        (0..CODES.len())
            .map(move |code| (CODES[code].0, total(code)))
            .filter(|(_, count)| *count > 0)
    }

    /// Responses by class, 1xx to 5xx.
    pub fn responses(&self) -> [u64; 5] {
        std::array::from_fn(|class| {
            self.0.iter().map(|counters| counters.responses[class].load(Relaxed)).sum()
        })
    }
}
