//! The default estimate of T: distance, plus service time, plus what queueing will cost.
//!
//! With a server agent's hints the three are known apart, and the queue counts everybody's
//! requests. Without them, distance and service are one number and only our own requests count.
//! Bad news is not believed for ever: unless confirmed, it fades toward the replica's best.
//!
//! The constants were chosen in the simulator, over all its scenarios together.

use std::time::Instant;

use super::average::{Average, RESOLUTION};
use super::{QueueModel, seconds_since};
use crate::fields::LoadHint;

/// Joining a queue also delays those behind, so waiting is weighed above its own length. Clients
/// that each minimised only their own time would run the fastest server nearly full. The weight
/// is greater without hints, where most of the queue cannot be seen.
const WAIT_WEIGHT: f64 = 2.0;
const UNSEEN_WAIT_WEIGHT: f64 = 4.0;
/// Other clients choose as we do, so each request of ours stands for this many of theirs too.
const HERD: f64 = 5.0;
/// In turnovers of the queue, how long a hinted count stays true; in service times, how long its
/// usual count does.
const BUSY_LIFE: f64 = 12.0;
const USUAL_LIFE: f64 = 300.0;
/// Seconds added to every T. Finer differences are noise, which k would magnify past any price.
const JITTER: f64 = 0.001;
/// The variance of an unknown count of requests, over its mean.
const DISPERSION: f64 = 3.0;
/// Each second that an answer is overdue counts for this many in T.
const SILENCE_WEIGHT: f64 = 5.0;
/// Bad news fades over this many response times, and over seconds within this range.
const PATIENCE: f64 = 10.0;
const LEAST_PATIENCE: f64 = 0.25;
const MOST_PATIENCE: f64 = 0.75;
/// In response times, how long old samples keep their weight against a new one.
const SAMPLE_LIFE: f64 = 60.0;
/// How far the best and the quickest times give way to the present with each answer.
const BEST_DRIFT: f64 = 0.008;
const QUICKEST_DRIFT: f64 = 0.02;

#[derive(Clone, Debug, Default)]
pub(super) struct Predictive {
    /// From our own timings; with hints, of the part that the replica did not account for.
    own: QueueModel,
    /// The last hint, with our own requests taken out of `busy`.
    hint: Option<LoadHint>,
    /// The unloaded time, the best that it has been, and what it fades toward.
    unloaded: f64,
    best: f64,
    hope: f64,
    patience: f64,
    /// About the least time that any answer takes.
    quickest: f64,
    heard: Option<Instant>,
    answers: u32,
}

impl Predictive {
    /// Records the answer to the request at `position` among ours, with `in_flight` still out.
    pub(super) fn on_answer(
        &mut self,
        now: Instant,
        seconds: f64,
        (position, in_flight): (u32, u32),
        hint: Option<LoadHint>,
    ) {
        let age = self.heard.map_or(0.0, |heard| seconds_since(heard, now));
        // Asked while the old figure was fading, so this answer tests that figure.
        let is_probe = age - seconds > self.patience / 2.0;
        let believed = self.faded(age);
        let average = self.own.service_mut();
        if hint.is_some() != self.hint.is_some() {
            *average = Average::default();
        } else if is_probe && hint.is_none() && self.unloaded > 2.5 * believed {
            average.restart(believed.max(seconds.min(self.unloaded)), 1.0);
        } else if self.answers > 0 {
            average.forget((-age / (SAMPLE_LIFE * self.unloaded)).exp());
        }
        match hint {
            Some(hint) => average.add(seconds - hint.spent),
            None => self.own.on_sample(now, position, seconds),
        }
        self.hint = hint.map(|hint| LoadHint { busy: hint.busy.saturating_sub(in_flight), ..hint });
        self.unloaded =
            self.own.service().unwrap_or(seconds) + hint.map_or(0.0, |h| h.service) + JITTER;
        self.review(seconds, is_probe);
        self.heard = Some(now);
        self.answers = self.answers.saturating_add(1);
    }

    /// Decides how far, and how soon, the new figure will be doubted.
    fn review(&mut self, seconds: f64, is_probe: bool) {
        if self.answers == 0 {
            (self.best, self.quickest) = (self.unloaded, seconds);
        }
        self.best =
            self.unloaded.min(self.best * (1.0 + BEST_DRIFT * (self.unloaded / self.best).ln()));
        self.quickest = seconds.min(self.quickest + (seconds - self.quickest) * QUICKEST_DRIFT);
        self.hope = match (self.answers, is_probe) {
            // A first sample may have been unlucky, and a quick probe may herald a recovery.
            (0, _) => seconds / 2.0,
            (_, true) => seconds * 2.0,
            (_, false) => self.best,
        }
        .clamp(RESOLUTION.min(self.best), self.best);
        let patience = match (self.unloaded > 1.5 * self.best, is_probe) {
            (true, true) => self.patience * 2.0,
            (true, false) => self.patience,
            (false, _) => 0.0,
        };
        let longest = MOST_PATIENCE.max(PATIENCE * self.best);
        self.patience = patience.max(PATIENCE * self.best).clamp(LEAST_PATIENCE, longest);
    }

    /// T for one more request; `None` before the first answer.
    pub(super) fn predict(&self, now: Instant, in_flight: u32) -> Option<f64> {
        let age = seconds_since(self.heard?, now);
        let (unloaded, position) = (self.faded(age), f64::from(in_flight) + 1.0);
        let waiting = match self.hint {
            Some(hint) => WAIT_WEIGHT * queueing(&hint, age, position) / self.unloaded,
            None => UNSEEN_WAIT_WEIGHT * (self.own.slowdown(position) - 1.0),
        };
        // The ramp: each answer earns a newcomer room for one more request at a time.
        Some(unloaded * (1.0 + waiting).max(position / (f64::from(self.answers) + 2.0)))
    }

    /// The least T of a replica that has owed us an answer for `seconds`. One that has stalled
    /// gives no samples, so its silence must count by itself.
    pub(super) fn overdue(&self, seconds: f64) -> f64 {
        SILENCE_WEIGHT * (seconds - self.quickest)
    }

    /// T with no queue and no fading; `None` before the first answer.
    pub(super) fn unloaded(&self) -> Option<f64> {
        self.heard.map(|_| self.unloaded)
    }

    fn faded(&self, age: f64) -> f64 {
        if self.hope >= self.unloaded || age < self.patience / 100.0 {
            return self.unloaded;
        }
        self.hope * (self.unloaded / self.hope).powf((-age / self.patience).exp())
    }
}

/// The expected wait for a slot, `age` seconds after the hint.
fn queueing(hint: &LoadHint, age: f64, position: f64) -> f64 {
    let Some(slots) = hint.slots.map(f64::from) else { return 0.0 };
    let (busy, usual) = (f64::from(hint.busy), f64::from(hint.usual));
    let fresh = (-age / (BUSY_LIFE * hint.service * (busy / slots).max(1.0))).exp();
    let others = fresh * busy + (1.0 - fresh) * usual * (-age / (USUAL_LIFE * hint.service)).exp();
    let herd = HERD * (position - 1.0) * (others / position).min(1.0);
    let excess = others + herd + position - slots;
    // About the mean of max(0, excess), now that the others' count is uncertain.
    let variance = DISPERSION * others * (1.0 - fresh * fresh);
    (excess + (excess * excess + variance).sqrt()) / 2.0 * hint.service / slots
}
