//! What the agent measures of its own load. Every rung of the response to load reads these.

mod meter;
mod queue;

pub(crate) use meter::{Meter, Metered};
pub(crate) use queue::Queue;

/// The weight that an average with the time constant `memory` gives to the last `elapsed`
/// seconds.
fn weight(elapsed: f64, memory: f64) -> f64 {
    1.0 - (-elapsed / memory).exp()
}
