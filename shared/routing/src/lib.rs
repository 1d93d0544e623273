//! Which replica gets a request, with probability proportional to `1/(w·T)^k`, and when another
//! gets it too.
//!
//! `model` learns a server's speed and limits from the times of its requests, sorted by `class`.
//! A server agent runs it as the `monitor` of its backend. A client's `router` keeps a `replica`
//! for each member of a list, whose T is `predictive`. `dispatch` follows one request's attempts.
//!
//! Nothing here does I/O or reads a clock. Times within are seconds.
#![doc(hidden)]
#![warn(missing_docs)]

mod baseline;
mod budget;
mod class;
mod contention;
mod contention_model;
mod costs;
mod dispatch;
mod health;
mod in_flight;
mod level;
mod liveness;
mod long;
mod model;
mod monitor;
mod outcome;
mod predictive;
mod rate_limit;
pub mod rendezvous;
mod replica;
mod reported;
mod router;
mod rule;
mod sum_tree;
mod throughput;
pub mod tunnels;
mod waits;
mod window;

use std::time::Instant;

use budget::Budget;
pub use budget::{Budgets, ProbeBudget};
pub use class::Class;
pub use dispatch::{Dispatch, Extent, Hedging, MayHandBack, Replicas, Target, Timing, Verdict};
pub use in_flight::Pending;
pub use liveness::{Doubt, Finding, Liveness, PROBE_WAIT};
pub use monitor::BackendModel;
pub use outcome::{Answer, Failure, Outcome};
pub use replica::Probed;
pub use router::{Attempt, CacheKey, Key, ReplicaStatus, Request, Router, stable_hash};
pub use rule::{Estimator, Rule};

/// The shortest time that is told apart, in seconds.
const RESOLUTION: f64 = 1e-5;
/// Seconds that stand for "never", and keep a forecast fit to be a `Duration`.
const MAX_TIME: f64 = 3600.0;

/// Seconds from `earlier` to `now`, and never fewer than none.
fn seconds_since(earlier: Instant, now: Instant) -> f64 {
    now.saturating_duration_since(earlier).as_secs_f64()
}

fn mean(values: impl Iterator<Item = f64>) -> Option<f64> {
    let (sum, count) = values.fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    (count > 0.0).then(|| sum / count)
}
