//! One replica, as its manager sees it.

use std::ops::Range;
use std::time::Duration;

use fareway_formats::wire::Profile;
use fareway_pricing::{Price, Record};
use fareway_support::control::{Excess, Report, Volume};
use fareway_support::status::page::History;

use super::recent::Recent;

// A report comes from the network, and is believed only within these bounds.
const MAX_SECONDS: f64 = 3600.0;
/// Requests a second.
const CAPACITIES: Range<f64> = 1e-3..1e12;
const MAX_UTILISATION: f64 = 100.0;
const MAX_SURCHARGE: f64 = 1000.0;
/// Reports that keep changing sender mean two agents with one address; a restart changes it once.
/// Each change adds to a score, and each other report takes 1 off it.
const SCORE_PER_CHANGE: u8 = 2;
const CLAIMED_TWICE_FROM: u8 = 6;
const MAX_SCORE: u8 = 12;

/// Load counted since the last step of the iteration.
#[derive(Clone, Copy, Default)]
pub(super) struct Count {
    pub(super) seconds: f64,
    pub(super) routed: Volume,
    pub(super) plain: Volume,
}

#[derive(Clone, Default)]
pub(crate) struct Member {
    pub(crate) price: Price,
    /// Its last report; `None` for one that is known only from the store.
    pub(crate) report: Option<Report>,
    /// How long it has been silent while others were heard.
    pub(crate) silence: Duration,
    /// Its load a second, its share and its target share, as of the last step.
    pub(crate) rate: f64,
    pub(crate) share: f64,
    pub(crate) target: Option<f64>,
    /// Its share and its advertised price at each recent step.
    pub(crate) history: History<(f64, f64)>,
    pub(super) count: Count,
    pub(super) record: Record,
    pub(super) recent: Recent,
    /// While load is held by connections: what it should shed, and the factor on its price for new ones.
    pub(super) excess: Option<Excess>,
    pub(super) tunnel_factor: Option<f64>,
    pub(super) over_target_for: Duration,
    sender_score: u8,
}

impl Member {
    pub(crate) fn new(price: f64) -> Self {
        Self { price: Price::new(price), ..Self::default() }
    }

    pub(super) fn on_report(&mut self, report: Report) {
        self.silence = Duration::ZERO;
        let seconds = report.seconds.clamp(0.0, MAX_SECONDS);
        self.recent.on_report(&report, seconds);
        self.count.seconds += seconds;
        self.count.routed += report.routed;
        self.count.plain += report.plain;
        self.sender_score =
            match self.report.as_ref().is_some_and(|last| last.agent != report.agent) {
                true => (self.sender_score + SCORE_PER_CHANGE).min(MAX_SCORE),
                false => self.sender_score.saturating_sub(1),
            };
        self.report = Some(report);
    }

    pub(crate) fn is_claimed_twice(&self) -> bool {
        self.sender_score >= CLAIMED_TWICE_FROM
    }

    pub(crate) fn capacity(&self) -> Option<f64> {
        self.report.as_ref()?.capacity.filter(|capacity| CAPACITIES.contains(capacity))
    }

    /// What the list should say of it.
    pub(super) fn profile(&self) -> Profile {
        let reported = self.report.as_ref().and_then(|report| report.profile).unwrap_or_default();
        let price = Some(self.price.value() * self.surcharge());
        Profile { capacity: self.capacity(), price, ..reported }.believed()
    }

    pub(crate) fn utilisation(&self) -> f64 {
        self.report.as_ref().map_or(0.0, |report| report.utilisation.clamp(0.0, MAX_UTILISATION))
    }

    pub(crate) fn surcharge(&self) -> f64 {
        self.report.as_ref().map_or(1.0, |report| report.surcharge.clamp(1.0, MAX_SURCHARGE))
    }
}
