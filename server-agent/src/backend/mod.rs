//! The web server beside the agent, and whether it is up.

mod address;
mod health;
mod readiness;
pub(crate) mod stall;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use bytes::Bytes;
use fareway_proxy::tasks;
use fareway_proxy::{Exchange, Fault, Upstreams};
use http::header::HOST;
use http::{HeaderMap, Method, StatusCode};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tracing::{info, warn};

pub(crate) use self::address::BackendAddress;
use self::health::Health;
pub(crate) use self::health::HealthCheck;
pub(crate) use self::readiness::Readiness;
use crate::load::Queue;

/// How often the backend is checked, and how long it may take over a check.
const PERIOD: Duration = Duration::from_millis(500);
const TIME_LIMIT: Duration = Duration::from_secs(3);

/// The backend in force, which a reload may replace. An agent with a manifest need not have one.
pub(crate) type CurrentBackend = ArcSwapOption<Backend>;

/// Why a backend counts as down.
#[derive(Debug, thiserror::Error)]
enum Down {
    #[error("{0}")]
    Unreachable(#[from] fareway_proxy::Error),
    #[error("{path} answered {status}")]
    Unhealthy { path: String, status: StatusCode },
    #[error("no answer within {TIME_LIMIT:?}")]
    Silent,
}

pub(crate) struct Backend {
    pub(crate) address: BackendAddress,
    check: HealthCheck,
    /// Shared with any backend at the same address that a reload has replaced.
    health: Arc<Mutex<Health>>,
    up: AtomicBool,
    /// Whether it has answered a client since the last check, which makes a probe needless.
    answered: AtomicBool,
    /// Whether it refused the last connection for a client, and has passed no check since.
    refusing: AtomicBool,
}

/// What an agent tells its successor of its backend.
#[derive(Serialize, Deserialize)]
pub(crate) struct Known {
    address: String,
    health: Health,
    is_stalled: bool,
}

impl Backend {
    pub(crate) fn new(address: BackendAddress, check: HealthCheck) -> Self {
        let (up, answered, refusing) = (true.into(), false.into(), false.into());
        Self { address, check, health: Arc::default(), up, answered, refusing }
    }

    /// Takes the place of `old`. At another address, the old verdict stands until the first check.
    pub(crate) fn after(mut self, old: &Self) -> Self {
        if self.address.to_string() == old.address.to_string() {
            self.health = old.health.clone();
        }
        self.up = old.is_up().into();
        self
    }

    pub(crate) fn known(&self, queue: &Queue) -> Known {
        let (address, health) = (self.address.to_string(), *self.health.lock());
        Known { address, health, is_stalled: queue.is_stalled() }
    }

    /// Takes over what a predecessor knew, if that was of this backend.
    pub(crate) fn inherit(&self, known: &Known, queue: &Queue) {
        if known.address == self.address.to_string() {
            *self.health.lock() = known.health;
            self.up.store(known.health.is_up(), Relaxed);
            queue.set_stalled(known.is_stalled);
        }
    }

    /// Returns once the backend has answered a cheap question in any way, or has failed to.
    pub(crate) async fn ping(&self, upstreams: &Upstreams) {
        if self.check.path.is_some() {
            let _ = self.probe(upstreams).await;
        } else {
            let _ = upstreams.ping(&self.address.to, &self.address.url, self.probe_headers()).await;
        }
    }

    pub(crate) fn is_up(&self) -> bool {
        self.up.load(Relaxed)
    }

    /// Notes how a client's request went.
    pub(crate) fn note(&self, fault: Option<Fault>) {
        let is_refused = fault == Some(Fault::Refused);
        for (flag, value) in [(&self.answered, fault.is_none()), (&self.refusing, is_refused)] {
            // Reading first keeps the cache line shared between workers.
            if flag.load(Relaxed) != value {
                flag.store(value, Relaxed);
            }
        }
    }

    async fn check(&self, upstreams: &Upstreams) {
        let outcome = match tokio::time::timeout(TIME_LIMIT, self.probe(upstreams)).await {
            // The agent is out of descriptors, which says nothing of the backend.
            Ok(Err(Down::Unreachable(error))) if error.fault == Fault::Overloaded => return,
            Ok(outcome) => outcome,
            // It has answered clients meanwhile, so the probe was only in a queue.
            Err(_) if self.answered.load(Relaxed) => Ok(()),
            Err(_) => Err(Down::Silent),
        };
        self.refusing.fetch_and(outcome.is_err(), Relaxed);
        let is_up = self.health.lock().on_check(outcome.is_ok(), &self.check);
        if self.up.swap(is_up, Relaxed) != is_up {
            match outcome {
                Ok(()) => info!(backend = %self.address, "the backend is up"),
                Err(cause) => warn!(backend = %self.address, "the backend is down: {cause}"),
            }
        }
    }

    fn probe_headers(&self) -> HeaderMap {
        self.check.host.iter().map(|host| (HOST, host.clone())).collect()
    }

    async fn probe(&self, upstreams: &Upstreams) -> Result<(), Down> {
        let BackendAddress { url, to } = &self.address;
        let has_answered = self.answered.swap(false, Relaxed);
        let Some(path) = &self.check.path else {
            return if has_answered { Ok(()) } else { Ok(upstreams.connector().check(to).await?) };
        };
        let mut exchange = Exchange::internal(Method::GET, Bytes::new());
        exchange.head.headers.extend(self.probe_headers());
        let reply = upstreams.send(to, &url.join(path), &exchange, |_| ()).await;
        let (head, body) = reply?.response.into_parts();
        body.discard();
        if head.status.as_u16() < 400 {
            Ok(())
        } else {
            Err(Down::Unhealthy { path: path.clone(), status: head.status })
        }
    }
}

/// Checks the backend once, and then keeps checking it in the background.
pub(crate) async fn watch(current: &Arc<CurrentBackend>, upstreams: &Upstreams) {
    if let Some(backend) = current.load_full() {
        backend.check(upstreams).await;
    }
    tasks::spawn("health checks", (current.clone(), upstreams.clone()), |(current, upstreams)| {
        Box::pin(keep_checking(current, upstreams))
    });
}

async fn keep_checking(current: &CurrentBackend, upstreams: &Upstreams) {
    loop {
        tokio::time::sleep(PERIOD).await;
        if let Some(backend) = current.load_full() {
            backend.check(upstreams).await;
        }
    }
}
