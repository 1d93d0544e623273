//! This replica's price, in the terms of load balancers that stand before it. Both get a weight
//! in proportion to 1/w.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use fareway_formats::wire;
use fareway_proxy::Listener;
use fareway_proxy::tasks;
use http::{HeaderMap, HeaderName, HeaderValue};
use parking_lot::Mutex;
use tokio::io::AsyncWriteExt;
use tokio::task::JoinHandle;
use tracing::info;

use super::replica::LocalReplica;

/// The header that Envoy's client-side weighted round robin reads.
const LOAD_METRICS: HeaderName = HeaderName::from_static("endpoint-load-metrics");
/// Requests a second that a replica with no `--capacity` is said to carry. Only ratios matter,
/// and an estimate that some replicas have and others lack would distort them.
const NOMINAL_CAPACITY: f64 = 1000.0;
/// Envoy's least weight is 1. It rounds down, and the header's figures are rounded too.
const DRAINED_WEIGHT: f64 = 1.5;
/// HAProxy's weights end at 256, which is this percentage of a weight of 1.
const MAX_PERCENT: f64 = 25_600.0;
/// The pause after a failed accept, so that running out of descriptors does not spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// HAProxy's default `agent-inter`. The checks of several balancers interleave, so a shorter period
/// that is seen here may be none of theirs.
const USUAL_CHECK_PERIOD: Duration = Duration::from_secs(2);
const MAX_NOTICE: Duration = Duration::from_secs(15);
const CHECK_SLACK: Duration = Duration::from_millis(500);

/// The header for Envoy.
#[derive(Default)]
pub(crate) struct LoadMetrics {
    is_on: AtomicBool,
    header: ArcSwapOption<HeaderValue>,
}

impl LoadMetrics {
    pub(crate) fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    pub(crate) fn switch(&self, on: bool) {
        self.is_on.store(on, Relaxed);
    }

    pub(crate) fn on_tick(&self, replica: &LocalReplica) {
        self.header.store(self.is_on().then(|| Arc::new(load_metrics(replica))));
    }

    pub(crate) fn write(&self, headers: &mut HeaderMap) {
        if let Some(header) = &*self.header.load() {
            headers.insert(LOAD_METRICS, HeaderValue::clone(header));
        }
    }
}

/// Envoy takes the rate over the utilisation for a weight, which here comes to capacity over w.
fn load_metrics(replica: &LocalReplica) -> HeaderValue {
    let rate = replica.load.meter.rates().requests.max(1.0);
    let capacity = replica.load.stated_capacity().unwrap_or(NOMINAL_CAPACITY);
    let contents = replica.advert.contents();
    let utilisation = if contents.is_drained {
        rate / DRAINED_WEIGHT
    } else {
        rate * contents.price() / capacity
    };
    wire::value(format!("TEXT application_utilization={utilisation:.6}, rps_fractional={rate:.1}"))
}

/// Answers HAProxy's agent checks: each connection gets one line.
#[derive(Default)]
pub(crate) struct AgentChecks {
    /// When the last came, and how long after the one before.
    last: Mutex<Option<(Instant, Duration)>>,
}

impl AgentChecks {
    pub(crate) fn answer(
        self: &Arc<Self>,
        replica: LocalReplica,
        listener: Listener,
    ) -> io::Result<JoinHandle<()>> {
        let listener = tokio::net::TcpListener::from_std(listener.into())?;
        let state = (self.clone(), listener, replica);
        Ok(tasks::spawn("agent checks", state, |(checks, listener, replica)| {
            Box::pin(async {
                loop {
                    let Ok((mut socket, _)) = listener.accept().await else {
                        tokio::time::sleep(ACCEPT_PAUSE).await;
                        continue;
                    };
                    checks.on_check();
                    // A new socket's buffer always has room, so no client can hold this loop up.
                    let _ = socket.write_all(line_for(replica).as_bytes()).await;
                }
            })
        }))
    }

    /// Waits until every balancer that checks this agent must have heard that it is stopping.
    pub(crate) async fn give_notice(&self) {
        let last = self.last.lock().filter(|(at, _)| at.elapsed() < MAX_NOTICE);
        if let Some((_, period)) = last {
            let period = period.clamp(USUAL_CHECK_PERIOD, MAX_NOTICE);
            tokio::time::sleep(period + CHECK_SLACK).await;
        }
    }

    fn on_check(&self) {
        let mut last = self.last.lock();
        if last.is_none() {
            info!("a balancer checks this agent, and will be given notice before it stops");
        }
        *last = Some((Instant::now(), last.map_or(Duration::ZERO, |(at, _)| at.elapsed())));
    }
}

fn line_for(replica: &LocalReplica) -> String {
    let contents = replica.advert.contents();
    match replica.readiness.trouble() {
        Some(cause) => format!("down #{cause}\n"),
        // Not `drain`, whose undoing would also undo an order given to HAProxy itself.
        None if contents.is_drained => "up 0%\n".into(),
        None => format!("up {:.0}%\n", (100.0 / contents.price()).clamp(1.0, MAX_PERCENT)),
    }
}
