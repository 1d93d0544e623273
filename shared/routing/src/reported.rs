//! What a client has been told of a replica's load, by its hints or by the list, and what that is
//! worth as it ages.

use std::time::Instant;

use super::seconds_since;
use fareway_formats::wire::{LoadHint, Profile};

/// In turnovers of its queue, how long a count that was told stays true.
const COUNT_LIFE: f64 = 10.0;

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
                // A queue of cheap requests counts as a short one, and one of expensive ones as long.
                others *= (room - 1.0 + outlook.wait / step) / f64::from(hint.busy.max(1));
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

    /// Whether requests are known to queue there.
    pub(crate) fn queues(&self) -> bool {
        !self.shares && self.room.is_finite()
    }

    /// How many requests' worth of work it does at once.
    pub(crate) fn slots(&self) -> f64 {
        self.service / self.step
    }

    /// The same with at least this many `slots`, unless it has proven to have fewer.
    pub(crate) fn with_at_least(self, slots: f64) -> Self {
        let is_raised = self.capacity.is_none() && slots > self.slots();
        if is_raised { Self { room: slots, step: self.service / slots, ..self } } else { self }
    }

    /// The seconds that a request which takes `alone` would lose here, beside `own` of ours.
    pub(crate) fn wait(&self, freshness: f64, alone: f64, own: u32) -> f64 {
        let others = freshness * self.others.unwrap_or(0.0) + (1.0 - freshness) * self.usual;
        let wait = (others + f64::from(own) + 1.0 - self.room).max(0.0) * self.step;
        if self.shares { wait * alone / self.service } else { wait }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use fareway_formats::wire::Outlook;

    use super::*;

    fn told(busy: u32, wait: f64, slots: Option<u32>) -> Reported {
        let outlook =
            Outlook { cost: None, wait, step: 0.05, room: 2, shares: false, waits: false };
        let hint =
            LoadHint { service: 0.1, busy, slots, outlook: Some(outlook), ..LoadHint::default() };
        Reported::by_hint(Instant::now(), &hint, 0, 1.0)
    }

    #[test]
    fn a_queue_counts_by_the_wait_that_was_told_and_less_as_that_ages() {
        let expensive = told(4, 2.0, Some(2));
        assert!((expensive.wait(1.0, 0.1, 0) - 2.0).abs() < 1e-9);
        assert!(told(4, 0.01, Some(2)).wait(1.0, 0.1, 0) < 0.02);
        let later = expensive.freshness(expensive.at + Duration::from_secs(60));
        assert!(expensive.wait(later, 0.1, 0) < 0.2);
    }

    #[test]
    fn only_a_limit_that_is_not_proven_can_be_raised() {
        let wait = |slots| told(0, 0.0, slots).with_at_least(8.0).wait(1.0, 0.1, 5);
        assert_eq!((wait(None), wait(Some(2))), (0.0, 0.2));
    }
}
