//! What a client has been told of a replica's load, by its hints or by the list, and what that is
//! worth as it ages.

use std::time::Instant;

use super::contention_model::{ContentionModel, Discipline};
use super::seconds_since;
use fareway_formats::wire::{LoadHint, Profile};

/// In turnovers of its queue, how long a count that was told stays true.
const COUNT_LIFE: f64 = 10.0;
/// In service times, how long its usual count does.
const USUAL_LIFE: f64 = 300.0;
/// The variance of an unknown count of requests, over its mean.
const DISPERSION: f64 = 1.5;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Reported {
    at: Instant,
    /// The mean seconds that a request takes alone.
    pub(crate) service: f64,
    /// How many requests it takes at once with no loss of speed, and the seconds that each further
    /// one adds to a typical request.
    room: f64,
    step: f64,
    /// Whether a request loses time in proportion to its own cost, and not by queueing.
    shares: bool,
    /// The requests of other clients, counted as typical ones: when told, and on average.
    others: Option<f64>,
    usual: f64,
    /// Requests a second that it can carry, if that is known.
    pub(crate) capacity: Option<f64>,
}

impl Reported {
    /// This many of the requests in progress are our `own`, and as a rule the `foreign` part is not.
    pub(crate) fn by_hint(now: Instant, hint: &LoadHint, own: u32, foreign: f64) -> Self {
        let slots = hint.slots.map_or(f64::INFINITY, f64::from);
        let mut room = slots;
        let mut step = hint.service / slots;
        let mut others = f64::from(hint.busy.saturating_sub(own));
        if let Some(outlook) = hint.outlook.filter(|outlook| outlook.step > 0.0) {
            room = outlook.room.into();
            step = outlook.step;
            if outlook.wait > 0.0 {
                others *= as_typical(outlook.wait, room, step) / f64::from(hint.busy.max(1));
            }
        }
        Self {
            at: now,
            service: hint.service,
            room,
            step,
            shares: hint.outlook.is_none_or(|outlook| outlook.shares),
            others: Some(others),
            usual: f64::from(hint.usual) * foreign,
            capacity: hint.slots.map(|slots| f64::from(slots) / hint.service),
        }
    }

    /// `None` for a replica that has served nothing yet.
    pub(crate) fn by_list(now: Instant, profile: &Profile, foreign: f64) -> Option<Self> {
        let service = profile.service?;
        let capacity = profile.capacity.unwrap_or(f64::INFINITY);
        Some(Self {
            at: now,
            service,
            room: (capacity * service).max(1.0),
            step: 1.0 / capacity,
            shares: false,
            others: None,
            usual: profile.busy.unwrap_or(0.0) * foreign,
            capacity: profile.capacity,
        })
    }

    /// How far, from 1 down to 0, the count that was told still holds.
    pub(crate) fn freshness(&self, now: Instant) -> f64 {
        let Some(others) = self.others else { return 0.0 };
        let turnover = self.service * (others / self.room).max(1.0);
        (-seconds_since(self.at, now) / (COUNT_LIFE * turnover)).exp()
    }

    /// The requests a second that other clients bring it, as far as it can carry them.
    pub(crate) fn carried(&self) -> Option<f64> {
        self.capacity.map(|capacity| capacity.min(self.usual / self.service))
    }

    /// The queue that it has, if requests are known to queue there.
    pub(crate) fn queue(&self) -> Option<ContentionModel> {
        let discipline = Discipline::Queue;
        let slots = self.room as f32;
        (!self.shares && slots.is_finite()).then_some(ContentionModel {
            discipline,
            slots,
            counts_long: false,
        })
    }

    /// How many typical requests would make a newcomer wait for this many seconds.
    pub(crate) fn as_typical(&self, wait: f64) -> f64 {
        as_typical(wait, self.room, self.step)
    }

    /// The seconds that a request which takes `alone` would lose here, beside `own` of ours.
    /// `site_use` is the part of the whole site's capacity that other clients take.
    pub(crate) fn wait(
        &self,
        now: Instant,
        freshness: f64,
        alone: f64,
        own: f64,
        site_use: f64,
    ) -> f64 {
        if self.step == 0.0 {
            return 0.0;
        }
        // In the long run, a replica is taken to be as busy as the site.
        let kept = (-seconds_since(self.at, now) / (USUAL_LIFE * self.service)).exp();
        let fair = site_use * self.service / self.step;
        let usual = kept * self.usual + (1.0 - kept) * fair;
        let others = freshness * self.others.unwrap_or(0.0) + (1.0 - freshness) * usual;
        // Other clients choose as we do, so each request of ours stands for some of theirs too.
        let herd = own * (self.usual / (own + 1.0)).min(1.0);
        let excess = others + herd + own + 1.0 - self.room;
        // About the mean of max(0, excess), now that the others' count is uncertain.
        let variance = DISPERSION * others.max(0.0) * (1.0 - freshness * freshness);
        let wait = (excess + (excess * excess + variance).sqrt()) / 2.0 * self.step;
        if self.shares { wait * alone / self.service } else { wait }
    }
}

/// A queue of cheap requests counts as a short one, and one of expensive ones as long.
fn as_typical(wait: f64, room: f64, step: f64) -> f64 {
    room - 1.0 + wait / step
}
