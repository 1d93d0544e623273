//! The samples that the status page plots, one a second.

use std::collections::VecDeque;

use fareway_support::status::page::History;
use parking_lot::Mutex;
use serde::Serialize;

use crate::load::{Event, LatencyCounts, Load};

/// The samples in a minute.
const MINUTE: usize = 60;

#[derive(Clone, Default)]
pub(super) struct Sample {
    pub(super) bytes: f64,
    pub(super) throttle: f64,
    /// Requests that got the full version, a lighter one, a refusal, or another server.
    pub(super) mix: [f64; 4],
    pub(super) answers: Answers,
    pub(super) connections: f64,
}

/// The answers of some period. Times are to their heads, and are `None` if the backend gave none.
#[derive(Clone, Copy, Default, Serialize)]
pub(super) struct Answers {
    pub(super) median_ms: Option<f64>,
    pub(super) p99_ms: Option<f64>,
    /// Those with a status of 400 to 499, and of 500 or more.
    pub(super) client_errors: u64,
    pub(super) server_errors: u64,
}

/// The counts since the start, at one sample.
#[derive(Clone, Default)]
struct Totals {
    mix: [f64; 4],
    latency: LatencyCounts,
    responses: [u64; 5],
}

impl Totals {
    fn of(load: &Load) -> Self {
        let sum = |events: &[Event]| load.meter.sum(events) as f64;
        let lighter = sum(&[Event::Lightened, Event::SavedData, Event::StoodIn]);
        let refused = sum(&[Event::Refused]);
        let sent_on = sum(&[Event::PassedOn, Event::Redirected, Event::TurnedAway]);
        Self {
            mix: [load.meter.requests() as f64 - lighter - refused, lighter, refused, sent_on],
            latency: load.latency.counts(),
            responses: load.traffic.responses(),
        }
    }

    fn answers_since(&self, earlier: &Self) -> Answers {
        let ms = |part| self.latency.quantile_since(&earlier.latency, part).map(|s| s * 1e3);
        let [.., client_errors, server_errors]: [u64; 5] =
            std::array::from_fn(|class| self.responses[class] - earlier.responses[class]);
        Answers { median_ms: ms(0.5), p99_ms: ms(0.99), client_errors, server_errors }
    }
}

#[derive(Default)]
pub(crate) struct Recorder {
    /// Newest first.
    totals: Mutex<VecDeque<Totals>>,
    pub(super) history: Mutex<History<Sample>>,
}

impl Recorder {
    pub(crate) fn take_sample(&self, load: &Load, throttle: f64) {
        let mut totals = self.totals.lock();
        let (now, before) = (Totals::of(load), totals.front().cloned().unwrap_or_default());
        let mix = std::array::from_fn(|kind| (now.mix[kind] - before.mix[kind]).max(0.0));
        let answers = now.answers_since(&before);
        let (bytes, connections) = (load.meter.rates().bytes, load.traffic.connections() as f64);
        self.history.lock().push(Sample { bytes, throttle, mix, answers, connections });
        totals.truncate(MINUTE - 1);
        totals.push_front(now);
    }

    pub(super) fn last_minute(&self, load: &Load) -> Answers {
        let earlier = self.totals.lock().get(MINUTE - 1).cloned().unwrap_or_default();
        Totals::of(load).answers_since(&earlier)
    }
}
