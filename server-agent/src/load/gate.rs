//! Makes requests wait for the backend, or refuses them, as `admission` decides.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use fareway_routing::Class;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tracing::{info, warn};

use super::admission::{Admission, Pass, Ticket};
use super::claim::Claim;

/// Gets its permit, or is dropped for a refusal.
type Waiting = oneshot::Sender<Permit>;

impl Ticket for Waiting {
    fn is_abandoned(&self) -> bool {
        self.is_closed()
    }
}

pub(crate) struct Gate {
    admission: Mutex<Admission<Waiting>>,
    /// A copy that spares most readers the lock.
    is_limiting: AtomicBool,
}

/// The gate at one moment. The default is an open one.
#[derive(Clone, Copy, Default)]
pub(crate) struct GateState {
    /// The most requests that the backend is given at once, while it is overloaded.
    pub(crate) limit: Option<usize>,
    pub(crate) queued: usize,
    /// The seconds that one more request would wait.
    pub(crate) wait: f64,
    /// Whether the overload is beyond doubt, so that other responses to load may act on it.
    pub(crate) is_proven: bool,
    pub(crate) is_shedding: bool,
}

impl GateState {
    /// The wait, if it is for a proven overload.
    pub(crate) fn proven_wait(&self) -> f64 {
        if self.is_proven { self.wait } else { 0.0 }
    }
}

/// Counts a request as at the backend, until it is answered or this is dropped.
pub(crate) struct Permit {
    gate: Arc<Gate>,
    pass: Option<Pass>,
}

/// What a request gets on arrival.
pub(crate) enum Entry {
    Now(Permit),
    /// Ends in an error if the request is refused.
    Later(oneshot::Receiver<Permit>),
}

impl Gate {
    pub(super) fn new(longest_wait: Duration) -> Self {
        let admission = Admission::new(longest_wait, Instant::now()).into();
        Self { admission, is_limiting: false.into() }
    }

    pub(crate) fn state(&self) -> GateState {
        if !self.is_limiting.load(Relaxed) {
            return GateState::default();
        }
        let admission = self.admission.lock();
        GateState {
            limit: admission.limit(),
            queued: admission.queued(),
            wait: admission.wait(),
            is_proven: admission.is_proven(),
            is_shedding: admission.is_shedding(),
        }
    }

    pub(crate) fn enter(self: &Arc<Self>, class: Class, claim: Claim) -> Entry {
        self.act(|admission, now| match admission.arrive(now, class, claim) {
            Some(pass) => Entry::Now(self.permit(pass)),
            None => {
                let (ticket, turn) = oneshot::channel();
                admission.enqueue(now, class, claim, ticket);
                Entry::Later(turn)
            }
        })
    }

    pub(super) fn on_tick(self: &Arc<Self>) {
        self.act(Admission::look);
    }

    pub(super) fn shows_slowing(&self) -> bool {
        self.admission.lock().shows_slowing(Instant::now())
    }

    fn permit(self: &Arc<Self>, pass: Pass) -> Permit {
        Permit { gate: self.clone(), pass: Some(pass) }
    }

    /// Changes the admission, and tells the requests whose fate that has settled.
    fn act<T>(self: &Arc<Self>, change: impl FnOnce(&mut Admission<Waiting>, Instant) -> T) -> T {
        let mut admission = self.admission.lock();
        let now = Instant::now();
        let was_shedding = admission.is_shedding();
        let outcome = change(&mut admission, now);
        let is_shedding = admission.is_shedding();
        let decisions: Vec<_> = std::iter::from_fn(|| admission.next_decision(now)).collect();
        let is_limiting = admission.limit().is_some();
        // Reading first keeps the cache line shared between workers.
        if self.is_limiting.load(Relaxed) != is_limiting {
            self.is_limiting.store(is_limiting, Relaxed);
        }
        // A permit that nobody takes is dropped, which needs the lock again.
        drop(admission);
        match (was_shedding, is_shedding) {
            (false, true) => warn!("the backend is overloaded, so some requests are being refused"),
            (true, false) => info!("requests are no longer being refused"),
            _ => {}
        }
        for (ticket, pass) in decisions {
            drop(pass.map(|pass| ticket.send(self.permit(pass))));
        }
        outcome
    }
}

impl Permit {
    /// Ends it with the head of an answer, whose time is then learned from.
    pub(crate) fn on_answer(mut self) {
        self.end(true);
    }

    fn end(&mut self, is_answered: bool) {
        if let Some(pass) = self.pass.take() {
            self.gate.act(|admission, now| admission.finish(now, pass, is_answered));
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.end(false);
    }
}
