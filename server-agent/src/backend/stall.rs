//! Finds a backend that has stopped answering, so that client agents send it nothing new.
//!
//! A backend whose workers are all busy looks the same from here, and new requests are better off
//! elsewhere in both cases. So a stalled backend is not taken for down: it stays in the list, plain
//! clients still reach it, and nothing that it holds is sent again.

use std::sync::Arc;
use std::time::{Duration, Instant};

use fareway_proxy::Upstreams;
use fareway_routing::{Doubt, Finding, Liveness, PROBE_WAIT, ProbeBudget};
use tokio::time::{sleep, timeout};
use tracing::debug;

use super::{Backend, CurrentBackend};
use crate::load::{Load, Queue};

/// How often it looks while the backend owes answers, and while it does not.
const PERIOD: Duration = Duration::from_millis(50);
const IDLE_PERIOD: Duration = Duration::from_millis(100);
/// How long a backend may send nothing while it only holds old requests, which may be long polls.
const PARKED_QUIET: Duration = Duration::from_secs(5);
/// A stalled backend is probed again whenever its stall has doubled, within these bounds.
const MIN_RETRY: Duration = Duration::from_secs(4);
const MAX_RETRY: Duration = Duration::from_secs(30);

/// Only client agents act on a stall, so none is looked for unless the site `has_client_agents`.
pub(crate) async fn watch(
    current: &CurrentBackend,
    load: &Load,
    has_client_agents: impl Fn() -> bool,
    upstreams: &Upstreams,
) {
    let queue = &load.queue;
    let mut liveness = Liveness::default();
    let mut budget = ProbeBudget::default();
    // Since when the backend has had any request to answer.
    let mut owed_since = None;
    let mut requests = 0;
    let mut next_retry = Instant::now();
    loop {
        sleep(if owed_since.is_some() { PERIOD } else { IDLE_PERIOD }).await;
        let now = Instant::now();
        let before = std::mem::replace(&mut requests, load.meter.requests());
        budget.earn(requests - before);
        if queue.take_progress() {
            liveness.on_heard(now);
            queue.set_stalled(false);
        }
        // A stall lasts until the backend answers, even if every waiting client has left.
        let owes = queue.waiting() > 0 && has_client_agents() || queue.is_stalled();
        owed_since = owed_since.or(Some(now)).filter(|_| owes);
        let Some((owed_since, backend)) = owed_since.zip(current.load_full()) else {
            queue.set_stalled(false);
            continue;
        };
        if queue.is_stalled() {
            if now >= next_retry {
                next_retry = now + queue.stalled_for().clamp(MIN_RETRY, MAX_RETRY);
                probe(backend, queue, upstreams);
            }
            continue;
        }
        let due = queue.first_due();
        let (since, quiet) = due.map_or((owed_since, PARKED_QUIET), |(since, limit)| {
            (since.max(owed_since - IDLE_PERIOD), budget.stretch(limit))
        });
        // It may work on a probe as on any request.
        let has_answered = queue.service().is_some();
        let probe_timeout = if has_answered { quiet } else { Duration::ZERO };
        let may_probe = due.is_some() || budget.has_savings();
        match liveness.check(now, Doubt { since, quiet, probe_timeout, may_probe }) {
            Finding::Wait(_) => {}
            Finding::Probe(_) => {
                budget.spend();
                probe(backend, queue, upstreams);
            }
            Finding::Dead => {
                debug!(backend = %backend.address, "the backend has stopped answering");
                queue.set_stalled(true);
                next_retry = now + MIN_RETRY;
            }
        }
    }
}

fn probe(backend: Arc<Backend>, queue: &Arc<Queue>, upstreams: &Upstreams) {
    let (queue, upstreams) = (queue.clone(), upstreams.clone());
    tokio::spawn(async move {
        if timeout(PROBE_WAIT, backend.ping(&upstreams)).await.is_ok() {
            queue.on_progress();
        }
    });
}
