//! The price while no manager answers.
//!
//! An agent alone cannot tell a change in its share from a change in the site's load. So it steers
//! in a way that moves all prices alike when the site's load changes, within a short reach and for
//! a bounded time, and then lets its price ease back to 1 and the tolerance to none.

use std::time::Duration;

use fareway_pricing::Price;
use fareway_support::control::{Report, Setpoint};

/// Seconds in which an easing price loses two thirds of its logarithm.
const EASING_TIME: f64 = 10.0;
/// Seconds. An easing tolerance under this is none.
const EASED_TOLERANCE: f64 = 1e-3;
/// Fewer requests than this say too little to steer by.
const ENOUGH_REQUESTS: u64 = 10;
/// Steering stays within this factor of the manager's last price. A lasting change in the site's
/// load takes every price to that edge, where their ratios are the manager's again.
const REACH: f64 = 2.0;
/// The error for a load of twice the target, which is what the manager reckons in an even pool.
const FULL_ERROR: f64 = 1.0 / 3.0;
/// A load counts as at most this many times the target, so that errors either way weigh alike.
const MAX_OF_TARGET: f64 = 2.0;

pub(super) struct UnmanagedPrice {
    price: Price,
    /// The last price that the manager gave.
    given: f64,
    setpoint: Option<Setpoint>,
    /// Seconds of steering that remain.
    grace: f64,
    seen: SinceStep,
}

/// What has been reported since the last step.
#[derive(Default)]
struct SinceStep {
    seconds: f64,
    load: f64,
    /// From client agents only.
    requests: u64,
}

impl UnmanagedPrice {
    pub(super) fn new(price: f64, setpoint: Option<Setpoint>, grace: Duration) -> Self {
        Self {
            price: Price::new(price),
            given: price,
            setpoint,
            grace: grace.as_secs_f64(),
            seen: SinceStep::default(),
        }
    }

    /// Takes a report that nobody received, and returns the price to advertise.
    pub(super) fn on_report(&mut self, report: &Report) -> f64 {
        self.grace -= report.seconds;
        match self.setpoint {
            _ if self.grace < 0.0 => self.price.ease(kept(report)),
            Some(setpoint) if setpoint.load > 0.0 => self.steer(setpoint, report),
            _ => {}
        }
        self.price.value()
    }

    /// The tolerance to advertise after that report.
    pub(super) fn tolerance(&self, report: &Report) -> f64 {
        match report.tolerance.unwrap_or(0.0) {
            held if self.grace >= 0.0 => held,
            held if held > EASED_TOLERANCE => held * kept(report),
            _ => 0.0,
        }
    }

    fn steer(&mut self, setpoint: Setpoint, report: &Report) {
        let SinceStep { seconds, load, requests } = &mut self.seen;
        *seconds += report.seconds;
        *load += report.routed.amount(setpoint.in_bytes) + report.plain.amount(setpoint.in_bytes);
        *requests += report.routed.requests;
        if *seconds >= setpoint.interval && *requests >= ENOUGH_REQUESTS {
            let of_target = (*load / *seconds / setpoint.load).min(MAX_OF_TARGET);
            let noise = of_target / (*requests as f64).sqrt();
            self.price.step(FULL_ERROR * (of_target - 1.0), FULL_ERROR * noise, setpoint.theta);
            self.price.keep_near(self.given, REACH);
            self.seen = SinceStep::default();
        } else if *requests == 0 {
            // A lull says nothing about the price.
            self.seen = SinceStep::default();
        }
    }
}

/// The part that easing leaves, over the time of a report.
fn kept(report: &Report) -> f64 {
    (-report.seconds / EASING_TIME).exp()
}

#[cfg(test)]
mod tests {
    use fareway_routing::Rule;
    use fareway_support::control::Volume;

    use super::*;

    const TARGETS: [f64; 3] = [0.2, 0.3, 0.5];
    const DELAYS: [f64; 3] = [5.0, 20.0, 80.0];

    fn unmanaged(price: f64, load: f64) -> UnmanagedPrice {
        let setpoint = Setpoint { load, in_bytes: false, theta: 0.5, interval: 1.0 };
        UnmanagedPrice::new(price, Some(setpoint), Duration::from_secs(20))
    }

    fn second_with(requests: u64) -> Report {
        let new = Report::new("s".into(), "http://a".parse().unwrap());
        Report { seconds: 1.0, routed: Volume { requests, bytes: 0 }, ..new }
    }

    /// The worst error in a share, second by second, in a pool that was on target at 600 requests
    /// a second and now meets `rate` and `delays`.
    fn errors(rate: f64, delays: [f64; 3]) -> Vec<f64> {
        let rule = Rule::default();
        let mut prices = [0, 1, 2].map(|i| 20.0 / DELAYS[i] / TARGETS[i].powf(1.0 / rule.k));
        let mut pool = [0, 1, 2].map(|i| unmanaged(prices[i], 600.0 * TARGETS[i]));
        let second = |_| {
            let shares = rule.probabilities(&[0, 1, 2].map(|i| Some((prices[i] * delays[i]).ln())));
            prices = [0, 1, 2].map(|i| pool[i].on_report(&second_with((rate * shares[i]) as u64)));
            (0..3).map(|i| (shares[i] - TARGETS[i]).abs()).fold(0.0, f64::max)
        };
        (0..20).map(second).collect()
    }

    #[test]
    fn it_steers_for_a_while_and_then_eases_to_one() {
        let mut unmanaged = unmanaged(2.0, 30.0);
        let mut run = |seconds, requests| {
            (0..seconds).map(|_| unmanaged.on_report(&second_with(requests))).last().unwrap()
        };
        assert_eq!(run(5, 30), 2.0);
        assert_eq!(run(5, 0), 2.0);
        let steered = run(10, 50);
        assert!((steered - 2.0 * REACH).abs() < 1e-9);
        assert!(run(1, 50) > 0.85 * steered, "easing starts with no jump");
        assert_eq!(run(100, 50), 1.0);
    }

    #[test]
    fn the_tolerance_lasts_as_long_as_the_steering() {
        let mut unmanaged = unmanaged(2.0, 30.0);
        let mut report = Report { tolerance: Some(0.25), ..second_with(30) };
        let mut second = |_| {
            unmanaged.on_report(&report);
            *report.tolerance.insert(unmanaged.tolerance(&report))
        };
        let told: Vec<f64> = (0..100).map(&mut second).collect();
        assert!(told[19] == 0.25 && (0.2..0.25).contains(&told[20]) && told[99] == 0.0, "{told:?}");
    }

    #[test]
    fn shares_hold_when_the_load_of_the_whole_site_changes() {
        for rate in [100.0, 300.0, 540.0, 700.0, 1200.0, 6000.0] {
            let errors = errors(rate, DELAYS);
            assert!(errors.iter().all(|&error| error < 0.03), "{rate} a second: {errors:.3?}");
        }
    }

    #[test]
    fn a_replica_that_slows_wins_its_share_back() {
        let errors = errors(600.0, [5.0, 20.0, 120.0]);
        assert!(errors[0] > 0.3 && errors[10..].iter().all(|&error| error < 0.02), "{errors:.3?}");
    }
}
