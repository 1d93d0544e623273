//! The decisions of rescue, as a state machine with no I/O and no clock.
//!
//! An agent is normal, or getting help (`origin`), or giving it (`rescuer`), and never both: so
//! there can be no loop of rescues. Any message may be lost. Rates are bytes a second, and time is
//! counted in control intervals.

mod origin;
mod rescuer;
mod thresholds;

use std::collections::BTreeMap;

use fareway_formats::address::BaseUrl;
use fareway_support::control::Offer;
use serde::Serialize;

pub(super) use self::origin::OriginControl;
pub(super) use self::rescuer::RescuerControl;
pub(crate) use self::thresholds::Thresholds;
use super::messages::{Grant, Rate, RescueId};

/// How many intervals in a row make a load consistently low.
const CALM: u32 = 30;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum State {
    Normal,
    Sos,
    Rescue,
}

/// What was measured in the last interval.
#[derive(Clone, Default)]
pub(super) struct Loads {
    /// Everything sent, with redirects at their accounting size.
    pub(super) output: f64,
    pub(super) redirects: f64,
    /// The highest utilisation of anything but bandwidth.
    pub(super) other: f64,
    /// For each rescue: what was sent to that rescuer, or served for that origin.
    pub(super) by_rescue: BTreeMap<RescueId, f64>,
}

#[derive(Debug, PartialEq)]
pub(super) enum Action {
    /// Its outcome must be given to `on_answer`.
    Sos {
        to: BaseUrl,
        id: RescueId,
        wanted: f64,
    },
    Rate {
        to: BaseUrl,
        rate: Rate,
    },
    Shutdown {
        to: BaseUrl,
        id: RescueId,
    },
}

pub(super) struct Control {
    cap: f64,
    thresholds: Thresholds,
    pub(super) origin: OriginControl,
    pub(super) rescuer: RescuerControl,
    /// The load of the agent's own site in the last interval, as a part of what it can carry.
    own_load: f64,
}

impl Control {
    pub(super) fn new(cap: f64, thresholds: Thresholds) -> Self {
        Self {
            cap,
            thresholds,
            origin: OriginControl::new(cap, thresholds),
            rescuer: RescuerControl::new(cap, thresholds),
            own_load: 0.0,
        }
    }

    pub(super) fn state(&self) -> State {
        match (self.origin.is_active(), self.rescuer.guests.is_empty()) {
            (true, _) => State::Sos,
            (false, false) => State::Rescue,
            (false, true) => State::Normal,
        }
    }

    /// What the agent can lend now.
    pub(super) fn free(&self) -> f64 {
        if self.origin.is_active() || self.own_load > self.thresholds.alert {
            0.0
        } else {
            self.rescuer.free()
        }
    }

    /// `id` names the call for help, should one be made.
    pub(super) fn on_interval(&mut self, loads: &Loads, id: RescueId) -> Vec<Action> {
        let for_others: f64 =
            self.rescuer.guests.keys().filter_map(|id| loads.by_rescue.get(id)).sum();
        self.own_load = ((loads.output - for_others) / self.cap).max(loads.other);
        let overloaded = self.own_load > self.thresholds.alert
            || for_others > self.thresholds.high * self.cap
            || loads.output > self.thresholds.cutoff * self.cap;
        let mut actions =
            if overloaded { self.rescuer.shut_down() } else { self.rescuer.on_interval(loads) };
        if self.rescuer.guests.is_empty() {
            actions.extend(self.origin.on_interval(loads, self.own_load, id));
        }
        actions
    }

    /// Output has passed the alert level before the interval is over.
    pub(super) fn on_alarm(&mut self, id: RescueId) -> Option<Action> {
        // Whose output it is, a guest's or our own, is known only when the interval ends.
        self.rescuer.guests.is_empty().then(|| self.origin.on_alarm(id)).flatten()
    }

    pub(super) fn on_candidates(&mut self, offers: Vec<Offer>) {
        self.origin.on_candidates(offers);
    }

    /// Another site's call for help. Returns its allowance if it is accepted.
    pub(super) fn on_sos(&mut self, id: RescueId, origin: &BaseUrl, wanted: f64) -> Option<f64> {
        // An origin that asks again has lost the earlier rescue.
        self.rescuer.guests.retain(|_, guest| guest.origin != *origin);
        (self.free() > 0.0).then(|| self.rescuer.admit(id, origin, wanted)).flatten()
    }

    /// The outcome of our own call: a grant, or else a refusal or silence.
    pub(super) fn on_answer(&mut self, id: RescueId, grant: Option<Grant>) {
        self.origin.on_answer(id, grant);
    }

    /// Returns whether the rescue is one of ours.
    pub(super) fn on_rate(&mut self, rate: &Rate) -> bool {
        self.origin.on_rate(rate)
    }

    /// The other party has ended the rescue, or does not know of it.
    pub(super) fn on_shutdown(&mut self, id: RescueId) {
        self.origin.lose(id);
        self.rescuer.guests.remove(&id);
    }

    /// Ends every rescue.
    pub(super) fn stop(&mut self) -> Vec<Action> {
        self.origin.release_all().into_iter().chain(self.rescuer.shut_down()).collect()
    }
}

#[cfg(test)]
mod failure_tests;
#[cfg(test)]
mod tests;
