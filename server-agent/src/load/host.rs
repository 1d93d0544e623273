//! The hosts that a manifest names, and the requests in progress at them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use fareway_formats::address::Origin;
use fareway_proxy::Destination;
use parking_lot::Mutex;

use super::gauge::{Answer, Baseline, Gauge};

/// How long a host that could not be reached is tried last.
const AVOIDED_FOR: Duration = Duration::from_secs(1);
/// The format's default `average` and `stdev`, and the least `stdev` that is divided by, in ms.
const USUAL_AVERAGE: f64 = 5.0;
const USUAL_STDEV: f64 = 1.0;
const MIN_STDEV: f64 = 0.01;
/// A failure counts as an answer that took this many times the tolerable time.
const FAILURE_SLOWNESS: f64 = 4.0;
/// Seconds in which the count of recent bytes fades by a factor of e.
const BYTES_MEMORY: f64 = 1.0;

/// A URL's response time when quiet, in ms, as far as the manifest gives it.
#[derive(Clone, Copy)]
pub(crate) struct Calibration {
    pub(crate) average: Option<f64>,
    pub(crate) stdev: Option<f64>,
}

pub(crate) struct Host {
    pub(crate) name: String,
    pub(crate) to: Destination,
    pub(crate) gauge: Gauge,
    /// Requests from their sending to the end of their bodies.
    connections: AtomicU32,
    /// Bytes received from it, with older ones counting for less.
    recent_bytes: AtomicU64,
    failed: Mutex<Option<Instant>>,
}

impl Host {
    pub(crate) fn new(origin: &Origin) -> Self {
        Self {
            name: origin.authority(),
            to: Destination::anywhere(origin.clone()),
            gauge: Gauge::default(),
            connections: AtomicU32::new(0),
            recent_bytes: AtomicU64::new(0),
            failed: Mutex::default(),
        }
    }

    pub(crate) fn connections(&self) -> u32 {
        self.connections.load(Relaxed)
    }

    /// About the last second's worth.
    pub(crate) fn recent_bytes(&self) -> u64 {
        self.recent_bytes.load(Relaxed)
    }

    pub(crate) fn on_tick(&self, elapsed: f64) {
        let faded = (self.recent_bytes() as f64 * (1.0 - (-elapsed / BYTES_MEMORY).exp())) as u64;
        self.recent_bytes.fetch_sub(faded, Relaxed);
    }

    pub(crate) fn has_failed_lately(&self, now: Instant) -> bool {
        self.failed.lock().is_some_and(|at| now < at + AVOIDED_FOR)
    }

    pub(crate) fn on_failure(&self) {
        *self.failed.lock() = Some(Instant::now());
    }
}

/// Counts as an active connection to a host until it is dropped.
pub(crate) struct HostGuard {
    host: Arc<Host>,
    /// That of the URL that was asked for.
    gauge: Arc<Gauge>,
    calibration: Calibration,
    /// Its position among those waiting for the path and for the host, until it is answered.
    positions: Option<(u32, u32)>,
}

impl HostGuard {
    pub(crate) fn start(host: Arc<Host>, gauge: Arc<Gauge>, calibration: Calibration) -> Self {
        host.connections.fetch_add(1, Relaxed);
        let positions =
            (gauge.waiting.fetch_add(1, Relaxed) + 1, host.gauge.waiting.fetch_add(1, Relaxed) + 1);
        Self { host, gauge, calibration, positions: Some(positions) }
    }

    /// Records the time to a response's head. `None` is a failure, which counts as a slow answer.
    pub(crate) fn on_answer(&mut self, now: Instant, seconds: Option<f64>, is_overloaded: bool) {
        let Some((on_path, on_host)) = self.stop_waiting() else { return };
        let given = self.calibration;
        let average = given.average.unwrap_or(USUAL_AVERAGE);
        let stdev = given.stdev.unwrap_or(USUAL_STDEV);
        let baseline = match given.average {
            Some(_) => Baseline { mean: average / 1e3, stdev: stdev / 1e3 },
            None => self.gauge.learn_baseline(on_path, seconds),
        };
        let is_proof = is_overloaded || given.average.is_some() || seconds.is_none();
        let seconds = seconds.unwrap_or(FAILURE_SLOWNESS * baseline.tolerable());
        let standardised = (seconds * 1e3 - average) / stdev.max(MIN_STDEV);
        let sample =
            Answer { seconds, standardised, ratio: seconds / baseline.tolerable(), is_proof };
        self.gauge.on_sample(now, on_path, sample);
        self.host.gauge.on_sample(now, on_host, sample);
    }

    /// Ends the wait with an answer whose time says nothing.
    pub(crate) fn stop_waiting(&mut self) -> Option<(u32, u32)> {
        let positions = self.positions.take()?;
        self.gauge.waiting.fetch_sub(1, Relaxed);
        self.host.gauge.waiting.fetch_sub(1, Relaxed);
        Some(positions)
    }

    pub(crate) fn on_bytes(&self, bytes: u64) {
        self.host.recent_bytes.fetch_add(bytes, Relaxed);
    }
}

impl Drop for HostGuard {
    fn drop(&mut self) {
        self.stop_waiting();
        self.host.connections.fetch_sub(1, Relaxed);
    }
}
