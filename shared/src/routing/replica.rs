//! All that a client knows of one replica.

use std::time::Instant;

use serde::Serialize;

use super::average::RESOLUTION;
use super::health::Health;
use super::predictive::Predictive;
use super::{Estimator, QueueModel, seconds_since};
use crate::fields::LoadHint;
use crate::proxy::Fault;

/// How an attempt ended.
#[derive(Clone, Copy, Debug)]
pub enum Outcome {
    /// The head of a good response arrived.
    Answered(Answer),
    /// The replica is to blame.
    Failed(Failure),
    /// The attempt says nothing about the replica: the client left, for instance.
    Void,
}

impl From<Fault> for Outcome {
    fn from(fault: Fault) -> Self {
        match fault {
            _ if fault.is_clients() => Self::Void,
            _ if fault.is_unsent() => Self::Failed(Failure::Unreachable),
            Fault::ResponseTimeout => Self::Failed(Failure::Silent),
            _ => Self::Failed(Failure::Broken),
        }
    }
}

/// What a good response tells.
#[derive(Clone, Copy, Debug, Default)]
pub struct Answer {
    /// Seconds to its head, less connecting; `None` if that says nothing of the replica's speed.
    pub seconds: Option<f64>,
    /// The replica's factor w.
    pub discount: Option<f64>,
    /// The replica's load.
    pub hint: Option<LoadHint>,
}

/// What a replica did wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Failure {
    /// No connection to it, or from it to its backend, could be made.
    Unreachable,
    /// It closed the connection early, or did not speak HTTP.
    Broken,
    /// It did not answer in time.
    Silent,
    /// It answered with an error status.
    ErrorStatus,
    /// It lacked a file that another replica had. This never ejects.
    Missing,
}

/// The paper's estimate: the mean of the last batch in which the replica had any request.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Window {
    mean: Option<f64>,
    sum: f64,
    count: u32,
}

impl Window {
    pub(super) fn close(&mut self) {
        if self.count > 0 {
            *self = Self { mean: Some(self.sum / f64::from(self.count)), sum: 0.0, count: 0 };
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Replica {
    pub(super) health: Health,
    pub(super) window: Window,
    predictive: Predictive,
    discount: Option<f64>,
    pub(super) in_flight: u32,
    pub(super) requests: u64,
    /// When the first request since its last answer was sent.
    pub(super) silent_since: Option<Instant>,
    /// Seconds for each megabyte of a large body, and how many such are on their way.
    pub(super) transfer: Option<Box<QueueModel>>,
    pub(super) transfers: u32,
}

impl Replica {
    pub(super) fn on_send(&mut self, now: Instant) {
        self.in_flight += 1;
        self.requests += 1;
        self.silent_since.get_or_insert(now);
        self.health.on_send(now);
    }

    pub(super) fn on_outcome(&mut self, now: Instant, position: u32, outcome: Outcome) {
        self.in_flight = self.in_flight.saturating_sub(1);
        if self.in_flight == 0 || matches!(outcome, Outcome::Answered(_)) {
            self.silent_since = None;
        }
        match outcome {
            Outcome::Answered(answer) => {
                self.health.on_success(now);
                self.discount = answer.discount.or(self.discount);
                if let Some(seconds) = answer.seconds.map(|seconds| seconds.max(RESOLUTION)) {
                    self.predictive.on_answer(
                        now,
                        seconds,
                        (position, self.in_flight),
                        answer.hint,
                    );
                    self.window.mean.get_or_insert(seconds);
                    self.window.sum += seconds;
                    self.window.count = self.window.count.saturating_add(1);
                }
            }
            Outcome::Failed(cause) => self.health.on_failure(now, cause),
            Outcome::Void => {}
        }
    }

    pub(super) fn set_discount(&mut self, discount: f64) {
        self.discount = Some(discount);
    }

    pub(super) fn discount(&self) -> f64 {
        self.discount.unwrap_or(1.0)
    }

    pub(super) fn is_live(&self) -> bool {
        self.health.ejected_for().is_none()
    }

    /// Whether a T of `time` has next to no queueing in it.
    pub(super) fn has_room_at(&self, time: f64) -> bool {
        self.predictive.unloaded().is_none_or(|unloaded| time < 1.3 * unloaded)
    }

    pub(super) fn has_answered(&self) -> bool {
        self.window.mean.is_some()
    }

    fn measured(&self, now: Instant, estimator: Estimator) -> Option<f64> {
        match estimator {
            Estimator::Predictive => self.predictive.predict(now, self.in_flight),
            Estimator::Window(_) => self.window.mean,
        }
    }

    /// T. A replica that has not answered yet is taken to be `typical`, one request at a time.
    pub(super) fn time(&self, now: Instant, estimator: Estimator, typical: f64) -> f64 {
        let measured = self.measured(now, estimator);
        let time = measured.unwrap_or(typical * f64::from(self.in_flight + 1));
        let silence = match (self.silent_since, estimator) {
            (Some(since), Estimator::Predictive) => {
                self.predictive.overdue(seconds_since(since, now))
            }
            _ => 0.0,
        };
        time.max(silence) * self.health.penalty(now)
    }

    /// Seconds to fetch a large body. Until one has been timed, it is assumed to take none.
    pub(super) fn transfer_time(&self, bytes: u64) -> f64 {
        let Some(model) = &self.transfer else { return 0.0 };
        let slowdown = model.slowdown(f64::from(self.transfers + 1));
        model.service().unwrap_or_default() * slowdown * bytes as f64 / 1e6
    }
}
