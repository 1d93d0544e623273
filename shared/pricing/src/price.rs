//! One replica's price, and the step that it takes by itself: `w ← w · exp(θ · error)`.
//!
//! That serves where only one replica's load is known. How far the load gives way is then unknown,
//! so a price that overshoots takes smaller steps.

/// No price goes beyond this factor from 1, either way.
pub(crate) const BOUND: f64 = 100.0;

// A price's gain is the part of θ that it steps by. Errors are differences of shares, 0 to 1.

/// The least gain, so that a damped price can still move.
const MIN_GAIN: f64 = 0.02;
/// An error that changes sign has overshot if its peak was this many times the noise, plus a margin
/// for the noise that is not counted. Each overshoot multiplies the gain by `DAMPING`.
const OVERSHOOT_NOISES: f64 = 3.0;
const OVERSHOOT_MARGIN: f64 = 0.02;
const DAMPING: f64 = 0.5;
/// A change of sign within the noise shows a settled price, whose gain creeps back by this factor.
const RECOVERY: f64 = 1.02;
/// An error that keeps its sign for this many times the rounds of the last swing, plus a few, is no
/// swing: the load has changed. If it is past the noise by a margin, the gain grows by `CATCH_UP`.
const SWINGS_TO_CHANGE: f64 = 3.0;
const ROUNDS_TO_CHANGE: f64 = 2.0;
const CHANGE_MARGIN: f64 = 0.01;
const CATCH_UP: f64 = 1.2;
/// An error of this many times the noise is half believed. None is believed less than the least
/// part, so that a small lasting error is still corrected.
const HALF_BELIEVED_NOISES: f64 = 2.0;
const MIN_BELIEVED: f64 = 0.2;
/// Keeps an error of 0 with no noise from being divided by 0.
const TINY: f64 = 1e-12;

/// An easing price whose logarithm is under this has arrived at 1.
const EASED: f64 = 1e-3;

/// One replica's price w, with what its iteration remembers.
#[derive(Clone, Copy, Debug)]
pub struct Price {
    log: f64,
    gain: f64,
    /// The error furthest from 0 since its sign last changed, and the rounds since then.
    peak: f64,
    run: f64,
    /// About how many rounds the sign has held of late.
    usual_run: f64,
}

impl Default for Price {
    fn default() -> Self {
        Self::new(1.0)
    }
}

impl Price {
    /// Starts from `value`, brought within bounds.
    pub fn new(value: f64) -> Self {
        let log = if value > 0.0 { value.clamp(1.0 / BOUND, BOUND).ln() } else { 0.0 };
        Self { log, gain: 1.0, peak: 0.0, run: 0.0, usual_run: 0.0 }
    }

    /// w.
    pub fn value(&self) -> f64 {
        self.log.exp()
    }

    /// One step for an excess of `error` (−1 to 1) over the target, of which about `noise` may be
    /// chance.
    pub fn step(&mut self, error: f64, noise: f64, theta: f64) {
        if error * self.peak < 0.0 {
            if self.peak.abs() > OVERSHOOT_NOISES * noise + OVERSHOOT_MARGIN {
                self.gain = (self.gain * DAMPING).max(MIN_GAIN);
                self.usual_run = self.run;
            } else {
                self.gain = (self.gain * RECOVERY).min(1.0);
            }
            self.peak = 0.0;
            self.run = 0.0;
        }
        self.run += 1.0;
        self.peak = if error.abs() > self.peak.abs() { error } else { self.peak };
        if self.run > SWINGS_TO_CHANGE * self.usual_run + ROUNDS_TO_CHANGE
            && error.abs() > noise + CHANGE_MARGIN
        {
            self.gain = (self.gain * CATCH_UP).min(1.0);
        }
        let believed =
            error.powi(2) / (error.powi(2) + (HALF_BELIEVED_NOISES * noise).powi(2) + TINY);
        self.shift(theta * self.gain * believed.max(MIN_BELIEVED) * error.clamp(-1.0, 1.0));
    }

    /// One step for a load that is `excess` over its ceiling, as a part of it. Under the ceiling
    /// the price falls, but no further than 1.
    pub fn step_above_one(&mut self, excess: f64, theta: f64) {
        self.step(excess, 0.0, theta);
        if self.log <= 0.0 {
            *self = Self::default();
        }
    }

    /// Brings the price within `factor` of `value`, either way.
    pub fn keep_near(&mut self, value: f64, factor: f64) {
        let centre = Self::new(value).log;
        let reach = factor.ln();
        self.log = self.log.min(centre + reach).max(centre - reach);
    }

    /// Moves the price toward 1, keeping the fraction `kept` of its logarithm.
    pub fn ease(&mut self, kept: f64) {
        self.log = if self.log.abs() < EASED { 0.0 } else { self.log * kept };
    }

    pub(crate) fn log(&self) -> f64 {
        self.log
    }

    pub(crate) fn shift(&mut self, by: f64) {
        self.log = (self.log + by).clamp(-BOUND.ln(), BOUND.ln());
    }
}
