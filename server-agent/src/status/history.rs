//! The samples that the status page plots, one a second.

use crate::agent::Agent;
use crate::monitor::Event;

#[derive(Clone, Default)]
pub(crate) struct Moment {
    pub(super) bytes: f64,
    pub(super) throttle: f64,
    /// Requests that got the full version, a lighter one, a refusal, or another server.
    pub(super) mix: [f64; 4],
}

/// The totals at the last sample.
#[derive(Default)]
pub(crate) struct Recorder([f64; 4]);

impl Recorder {
    pub(crate) fn next(&mut self, agent: &Agent) -> Moment {
        let sum = |events: &[Event]| agent.meter.sum(events) as f64;
        let (lighter, refused) =
            (sum(&[Event::Lightened, Event::SavedData, Event::StoodIn]), sum(&[Event::Refused]));
        let totals = [
            agent.meter.requests() as f64 - lighter - refused,
            lighter,
            refused,
            sum(&[Event::PassedOn, Event::Redirected, Event::TurnedAway]),
        ];
        let before = std::mem::replace(&mut self.0, totals);
        let mix = std::array::from_fn(|kind| (totals[kind] - before[kind]).max(0.0));
        Moment { bytes: agent.meter.rates().bytes, throttle: agent.policy.throttle(), mix }
    }
}
