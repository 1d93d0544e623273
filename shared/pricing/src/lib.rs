//! How prices move. It is assumed that a more expensive replica gets less of the load that client agents
//! route, sooner or later.
//!
//! `shares` steers a whole pool to its targets, by what `response` learns of its clients.
//! [`under_ceiling`] only relieves replicas that are too busy. Nothing here does I/O.
#![doc(hidden)]
#![warn(missing_docs)]

mod price;
mod response;
mod shares;
mod track;

pub use price::Price;
pub use shares::{Record, Steering, is_enough};

/// Under a ceiling, a price below 1 keeps this part of its logarithm in each round.
const KEPT_BELOW_ONE: f64 = 0.8;
/// A price is raised only if routed load is this part of the plain, or it would relieve nothing.
const MIN_ROUTED: f64 = 0.05;

/// One replica's part in a round. Loads are in any one unit.
#[derive(Clone, Debug, Default)]
pub struct ReplicaLoad {
    /// Its price, which the round moves.
    pub price: Price,
    /// What [`Steering`] remembers of it from earlier rounds.
    pub record: Record,
    /// The load that client agents brought, which follows prices.
    pub routed: f64,
    /// The load that plain clients brought, which does not.
    pub plain: f64,
    /// For [`Steering`], its relative target. For [`under_ceiling`], its load over its ceiling.
    pub goal: f64,
    /// Whether it is lightening or refusing, so that it must not be made cheaper.
    pub saturated: bool,
    /// Whether its loads are missing from this round.
    pub is_late: bool,
}

/// Raises the price of each replica past its ceiling, and lets the others return to 1.
pub fn under_ceiling(loads: &mut [ReplicaLoad], theta: f64) {
    let loads: Vec<&mut ReplicaLoad> = loads.iter_mut().filter(|load| !load.is_late).collect();
    // When every replica is past its ceiling, only those above the least loaded can be relieved.
    let least = loads.iter().map(|load| load.goal).fold(f64::INFINITY, f64::min);
    let mean = loads.iter().map(|load| load.goal).sum::<f64>() / loads.len() as f64;
    let ceiling = if least > 1.0 { mean } else { 1.0 };
    for ReplicaLoad { price, routed, plain, goal, .. } in loads {
        let error = *goal / ceiling - 1.0;
        if price.log() < 0.0 {
            price.ease(KEPT_BELOW_ONE);
        } else if error < 0.0 || *routed > MIN_ROUTED * *plain {
            price.step_above_one(error, theta);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ceiling_price_rises_under_load_and_then_returns_to_one() {
        let mut loads =
            [1.5, 0.5].map(|goal| ReplicaLoad { goal, routed: 1.0, ..ReplicaLoad::default() });
        (0..4).for_each(|_| under_ceiling(&mut loads, 0.5));
        assert!(loads[0].price.value() > 2.0 && loads[1].price.value() == 1.0);
        loads[0].goal = 0.5;
        (0..10).for_each(|_| under_ceiling(&mut loads, 0.5));
        assert_eq!(loads[0].price.value(), 1.0);
    }
}
