use std::time::Duration;

use super::*;

/// One server, and requests of one class.
struct Server {
    model: Model,
    costs: Costs,
    now: Instant,
}

impl Server {
    /// It has answered 100 requests in 10 ms each, one at a time.
    fn settled() -> Self {
        let mut server =
            Self { model: Model::default(), costs: Costs::default(), now: Instant::now() };
        (0..100).for_each(|_| server.burst(&[0.01]));
        server
    }

    /// Takes requests at one instant, which end after these seconds.
    fn burst(&mut self, seconds: &[f64]) {
        let Self { model, costs, now } = self;
        let start = |seconds: &f64| (*seconds, model.start(*now, Class::default(), costs));
        let mut requests: Vec<_> = seconds.iter().map(start).collect();
        requests.sort_by(|a, b| a.0.total_cmp(&b.0));
        for (seconds, pending) in requests {
            *now = pending.sent + Duration::from_secs_f64(seconds);
            model.end(*now, &pending, Some(seconds), costs);
        }
    }

    fn slowness(&self) -> f32 {
        self.model.slowness.value().exp()
    }
}

#[test]
fn the_quickest_of_a_burst_end_first_and_are_no_change_of_speed() {
    let mut server = Server::settled();
    let Server { model, costs, now } = &mut server;
    let burst: Vec<_> = (0..40).map(|_| model.start(*now, Class::default(), costs)).collect();
    for pending in &burst[..6] {
        model.end(*now + Duration::from_millis(2), pending, Some(0.002), costs);
    }
    assert!(server.slowness() > 0.8, "{}", server.slowness());
}

#[test]
fn a_sample_counts_for_more_after_a_pause() {
    let after = |pause| {
        let mut server = Server::settled();
        server.now += Duration::from_secs(pause);
        server.burst(&[0.015]);
        server.slowness()
    };
    assert!(after(0) < 1.05 && after(60) > 1.3, "{} {}", after(0), after(60));
}

#[test]
fn once_a_queue_is_proven_its_waits_no_longer_count_as_slowness() {
    let mut server = Server::settled();
    let one_worker: Vec<f64> = (1..=6).map(|place| 0.01 * f64::from(place)).collect();
    let is_proven = (0..50).any(|_| {
        server.burst(&one_worker);
        server.model.proven_contention(&server.costs).slots == 1.0
    });
    assert!(is_proven);
    assert!(server.slowness() < 1.3, "{}", server.slowness());
}
