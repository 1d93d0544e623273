//! Which of a site's classes are long, and whether those work or only wait.
//!
//! Slow queries and a language model's streams hold a slot for as long as they last. Long polls and
//! idle streams hold none. Only the most expensive classes can be of the second sort. They are judged
//! together, by whether counting them explains the servers' times.

/// A class is long from this many seconds on, if that is this many times the quickest class.
const MIN_LONG: f32 = 0.5;
const LONG_RATIO: f32 = 10.0;
/// So that slow queries are not lumped with long polls, it must also be within this factor of the
/// most expensive class, or take this many seconds.
const SLOWEST_RATIO: f32 = 3.0;
const SURELY_LONG: f32 = 6.0;
/// It stays long until it falls this factor under the threshold.
const HYSTERESIS: f32 = 2.0;
/// By what factors the quickest and the most expensive cost give way with each request.
const QUICKEST_DRIFT: f32 = 1.01;
const SLOWEST_DRIFT: f32 = 0.999;
/// With no evidence, long requests are taken to work if they last fewer seconds than this.
const LIKELY_WAITING: f32 = 2.0;
/// In the logarithm of likelihood: what each presumption is worth, and the lead that it takes to
/// overturn a verdict. Overlooking work does more harm than counting a wait.
const PRESUMED_WORK: f32 = 100.0;
const PRESUMED_WAITING: f32 = 4.0;
const OVERTURN: f32 = 2.0;
/// Over how many requests the cost of a second is averaged.
const MEMORY: f32 = 64.0;

/// Costs here are in the units of the site's [`Costs`](super::costs::Costs).
#[derive(Clone, Debug, Default)]
pub(crate) struct LongClasses {
    /// The usual costs of the quickest and the most expensive class of late; 0 before any request.
    quickest: f32,
    slowest: f32,
    /// The cost that a second comes to, and on how many samples that rests.
    second: f32,
    samples: f32,
    /// Whether a long request is in progress of a class that has never been seen to end.
    is_open_ended: bool,
    do_work: bool,
}

impl LongClasses {
    /// Whether long requests hold slots.
    pub(crate) fn do_work(&self) -> bool {
        self.do_work
    }

    /// Decides that anew. `evidence` is the logarithm of how much likelier it makes the times seen.
    pub(crate) fn judge(&mut self, evidence: f32) {
        let is_likely = !self.is_open_ended && self.slowest < LIKELY_WAITING * self.second;
        let lead = evidence + if is_likely { PRESUMED_WORK } else { -PRESUMED_WAITING };
        if lead.abs() > OVERTURN {
            self.do_work = lead > 0.0;
        }
    }

    /// The cost from which a class is long.
    pub(crate) fn threshold(&self) -> f32 {
        if self.quickest == 0.0 {
            return f32::INFINITY;
        }
        let among_slowest =
            (self.slowest / SLOWEST_RATIO).clamp(MIN_LONG * self.second, SURELY_LONG * self.second);
        among_slowest.max(LONG_RATIO * self.quickest)
    }

    /// Whether a class of this `usual` cost is long, given whether it `was`.
    pub(crate) fn includes(&self, usual: f32, was: bool) -> bool {
        usual * if was { HYSTERESIS } else { 1.0 } >= self.threshold()
    }

    pub(crate) fn slowest(&self) -> f32 {
        self.slowest
    }

    /// The cost that a second comes to on a typical server.
    pub(crate) fn second(&self) -> f32 {
        self.second.max(f32::MIN_POSITIVE)
    }

    /// Says how many seconds a cost of 1 has just come to.
    pub(crate) fn calibrate(&mut self, slowness: f32) {
        self.samples = (self.samples + 1.0).min(MEMORY);
        self.second += (1.0 / slowness - self.second) / self.samples;
    }

    /// Notes a request of a class that has this `usual` cost.
    pub(crate) fn on_request(&mut self, usual: f32, is_long: bool) {
        self.is_open_ended &= !is_long;
        let is_first = self.quickest == 0.0;
        self.quickest = if is_first { usual } else { usual.min(self.quickest * QUICKEST_DRIFT) };
        self.slowest = usual.max(self.slowest * SLOWEST_DRIFT);
    }

    /// Notes that such a request is still in progress.
    pub(crate) fn on_lasting(&mut self, usual: f32, is_open_ended: bool) {
        self.is_open_ended = is_open_ended;
        self.slowest = self.slowest.max(usual);
    }
}
