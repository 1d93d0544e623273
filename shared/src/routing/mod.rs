//! Which replica gets a request: probability proportional to `1/(w·T)^k`.
//!
//! Nothing here does I/O or reads a clock. Times within are seconds, as `f64`.

mod average;
mod budget;
mod health;
mod monitor;
mod predictive;
mod queue;
mod replica;
mod router;
mod rule;
mod sum_tree;

use std::time::Instant;

pub use budget::Budget;
pub use monitor::QueueMonitor;
pub use queue::QueueModel;
pub use replica::{Answer, Failure, Outcome};
pub use router::{Attempt, Router, Standing};
pub use rule::{Estimator, Rule};

/// Seconds from `earlier` to `now`, and never fewer than none.
fn seconds_since(earlier: Instant, now: Instant) -> f64 {
    now.saturating_duration_since(earlier).as_secs_f64()
}
