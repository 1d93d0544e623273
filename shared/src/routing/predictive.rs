//! The default estimate of T: distance, plus service time, plus expected queueing.
//!
//! With a server agent's hints the three are known apart, and the queue counts everybody's
//! requests. Without them, distance and service are one number and only our own requests count.
//! Bad news is not believed for ever: unless confirmed, it fades toward the replica's best.

use std::time::Instant;

use super::average::{Average, RESOLUTION};
use super::{QueueModel, seconds_since};
use crate::fields::LoadHint;

/// The range of the time, in seconds, over which bad news fades.
const LEAST_PATIENCE: f64 = 0.25;
const MOST_PATIENCE: f64 = 2.0;
/// Seconds over which old samples lose their weight against a new one.
const SAMPLE_LIFE: f64 = 20.0;
/// How fast the remembered best gives way to what is seen now, for each answer.
const BEST_DRIFT: f64 = 0.02;

#[derive(Clone, Debug, Default)]
pub(super) struct Predictive {
    /// From our own timings; with hints, of the part that the replica did not account for.
    own: QueueModel,
    /// The last hint, with our own requests taken out of `busy`.
    hint: Option<LoadHint>,
    /// The unloaded time, and the best that it has been.
    unloaded: f64,
    best: f64,
    /// What `unloaded` fades toward.
    hope: f64,
    patience: f64,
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
        if hint.is_some() != self.hint.is_some() {
            *self.own.service_mut() = Average::default();
        } else if is_probe && hint.is_none() && self.unloaded > 1.5 * believed {
            self.own.service_mut().restart(believed, 1.0);
        } else if is_probe {
            self.own.service_mut().forget((-age / SAMPLE_LIFE).exp());
        }
        match hint {
            Some(hint) => self.own.service_mut().add(seconds - hint.spent),
            None => self.own.on_sample(now, position, seconds),
        }
        self.hint = hint.map(|hint| LoadHint { busy: hint.busy.saturating_sub(in_flight), ..hint });
        self.unloaded = self.own.service().unwrap_or(seconds) + hint.map_or(0.0, |h| h.service);
        self.best = match self.answers {
            0 => self.unloaded,
            _ => self.unloaded.min(self.best * (self.unloaded / self.best).powf(BEST_DRIFT)),
        };
        // A first sample may have been unlucky, and a quick one may be the start of a recovery.
        let lucky = if self.answers == 0 { seconds / 2.0 } else { seconds };
        self.hope = self.best.min(lucky.max(self.unloaded / 4.0)).max(RESOLUTION);
        self.patience = match (is_probe, self.unloaded > 1.5 * self.best) {
            (true, true) => self.patience * 2.0,
            (false, true) => self.patience,
            (_, false) => 0.0,
        }
        .max(4.0 * seconds)
        .clamp(LEAST_PATIENCE, MOST_PATIENCE);
        self.heard = Some(now);
        self.answers = self.answers.saturating_add(1);
    }

    /// The expected time of one more request; `None` before the first answer.
    pub(super) fn predict(&self, now: Instant, in_flight: u32) -> Option<f64> {
        let age = seconds_since(self.heard?, now);
        let (unloaded, position) = (self.faded(age), f64::from(in_flight) + 1.0);
        let loaded = match self.hint {
            Some(hint) => unloaded + queueing(&hint, age, position) * unloaded / self.unloaded,
            None => unloaded * self.own.slowdown(position),
        };
        // The ramp: each answer earns a newcomer room for one more request at a time.
        Some(loaded.max(unloaded * position / (f64::from(self.answers) + 2.0)))
    }

    fn faded(&self, age: f64) -> f64 {
        if self.hope >= self.unloaded {
            return self.unloaded;
        }
        self.hope * (self.unloaded / self.hope).powf((-age / self.patience).exp())
    }
}

/// The expected wait for a slot, `age` seconds after the hint.
fn queueing(hint: &LoadHint, age: f64, position: f64) -> f64 {
    let Some(slots) = hint.slots.map(f64::from) else { return 0.0 };
    let (busy, usual) = (f64::from(hint.busy), f64::from(hint.usual));
    // A queue forgets its length in about the time that it takes to turn over.
    let fresh = (-age / (2.0 * hint.service * (busy / slots).max(1.0))).exp();
    let others = fresh * busy + (1.0 - fresh) * usual * (-age / MOST_PATIENCE).exp();
    let excess = others + position - slots;
    // The mean of max(0, excess) when the others' count is uncertain by about its square root.
    let variance = others * (1.0 - fresh * fresh);
    (excess + (excess * excess + variance).sqrt()) / 2.0 * hint.service / slots
}
