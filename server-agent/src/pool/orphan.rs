//! The price while no manager answers.
//!
//! The last target holds only while the site's load is what it was, so the agent steers by it for
//! a bounded time, and then lets its price ease back to 1.

use std::time::Duration;

use fareway_shared::control::{Aim, Report};
use fareway_shared::pricing::Price;

/// Seconds in which an easing price loses two thirds of its logarithm.
const EASING_TIME: f64 = 10.0;
/// Fewer requests than this say too little to steer by.
const ENOUGH_REQUESTS: u64 = 10;

pub(super) struct Orphan {
    price: Price,
    aim: Option<Aim>,
    /// Seconds of steering that remain.
    grace: f64,
    /// The time, the load and the routed requests since the last step.
    seen: (f64, f64, u64),
}

impl Orphan {
    pub(super) fn new(discount: f64, aim: Option<Aim>, grace: Duration) -> Self {
        Self {
            price: Price::new(discount),
            aim,
            grace: grace.as_secs_f64(),
            seen: Default::default(),
        }
    }

    /// Takes a report that nobody received, and returns the factor to advertise.
    pub(super) fn on_report(&mut self, report: &Report) -> f64 {
        self.grace -= report.seconds;
        match self.aim {
            _ if self.grace < 0.0 => self.price.ease((-report.seconds / EASING_TIME).exp()),
            Some(aim) if aim.site_load > 0.0 => {
                let (seconds, load, requests) = &mut self.seen;
                *seconds += report.seconds;
                *load += report.routed.amount(aim.in_bytes) + report.plain.amount(aim.in_bytes);
                *requests += report.routed.requests;
                if *seconds >= aim.interval && *requests >= ENOUGH_REQUESTS {
                    let share = *load / *seconds / aim.site_load;
                    let noise = share / (*requests as f64).sqrt();
                    self.price.step(share - aim.load / aim.site_load, noise, aim.theta);
                    self.seen = Default::default();
                } else if *requests == 0 {
                    // A lull says nothing about the price.
                    self.seen = Default::default();
                }
            }
            _ => {}
        }
        self.price.discount()
    }
}

#[cfg(test)]
mod tests {
    use fareway_shared::control::Load;

    use super::*;

    #[test]
    fn it_steers_for_a_while_and_then_eases_to_one() {
        let aim = Aim { load: 30.0, site_load: 100.0, in_bytes: false, theta: 0.5, interval: 1.0 };
        let mut orphan = Orphan::new(2.0, Some(aim), Duration::from_secs(20));
        let mut run = |seconds, requests| {
            let routed = Load { requests, bytes: 0 };
            let report = Report {
                seconds: 1.0,
                routed,
                ..Report::new("s".into(), "http://a".parse().unwrap())
            };
            (0..seconds).map(|_| orphan.on_report(&report)).last().unwrap()
        };
        assert_eq!(run(5, 30), 2.0);
        assert_eq!(run(5, 0), 2.0);
        let steered = run(10, 50);
        assert!(steered > 3.0);
        assert!(run(1, 50) > 0.85 * steered, "easing starts with no jump");
        assert_eq!(run(100, 50), 1.0);
    }
}
