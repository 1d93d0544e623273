use rand::SeedableRng;
use rand::rngs::SmallRng;

use super::*;
use crate::routing::Answer;

/// One client that makes one request at a time, in virtual time.
struct Client {
    router: Router<usize>,
    now: Instant,
    rng: SmallRng,
}

fn answer(millis: f64, discount: f64) -> Outcome {
    Outcome::Answered(Answer { seconds: Some(millis / 1e3), discount: Some(discount), hint: None })
}

impl Client {
    fn new(rule: Rule, replicas: usize) -> Self {
        let mut router = Router::new(rule);
        router.set_replicas(0..replicas);
        Self { router, now: Instant::now(), rng: SmallRng::seed_from_u64(7) }
    }

    /// Makes requests 10 ms apart, and returns each replica's share of them.
    fn run(&mut self, requests: u32, outcome: impl Fn(usize) -> Outcome) -> Vec<f64> {
        let mut shares = vec![0.0; self.router.entries.len()];
        for _ in 0..requests {
            let (attempt, &replica) = self.router.start(self.now, &mut self.rng).unwrap();
            self.now += Duration::from_millis(10);
            self.router.finish(&attempt, self.now, outcome(replica));
            shares[replica] += 1.0 / f64::from(requests);
        }
        shares
    }
}

#[test]
fn draws_follow_the_rule_for_short_and_long_lists() {
    for (replicas, k, floor) in [(3, 2.0, 0.1), (3, 0.0, 0.0), (60, 3.0, 0.004)] {
        let rule = Rule { k, min_probability: Some(floor), ..Rule::default() };
        let price = |replica: usize| f64::from(1 << (replica % 3));
        let mut client = Client::new(rule, replicas);
        client.run(3000, |replica| answer(10.0, price(replica)));
        let shares = client.run(30_000, |replica| answer(10.0, price(replica)));
        let costs: Vec<_> = (0..replicas).map(|replica| Some(price(replica).ln())).collect();
        for (share, chance) in shares.iter().zip(rule.probabilities(&costs)) {
            assert!((share - chance).abs() < 4.0 * (chance / 30_000.0).sqrt(), "{share} {chance}");
        }
    }
}

#[test]
fn traffic_leaves_a_replica_that_slows_and_returns_when_it_recovers() {
    let mut client = Client::new(Rule::default(), 3);
    let mut phase =
        |millis| client.run(400, |replica| answer([millis, 30.0, 60.0][replica], 1.0))[0];
    assert!(phase(5.0) > 0.97);
    assert!(phase(150.0) < 0.116);
    assert!(phase(5.0) > 0.5);
    assert!(phase(5.0) > 0.98);
}

#[test]
fn a_quick_failure_draws_no_traffic_and_a_mended_replica_is_used_again() {
    for cause in [Failure::Unreachable, Failure::ErrorStatus] {
        let mut client = Client::new(Rule::default(), 2);
        let broken =
            |replica| if replica == 0 { Outcome::Failed(cause) } else { answer(10.0, 1.0) };
        assert!(client.run(2000, broken)[0] < 0.01);
        assert_eq!(client.router.standings(client.now)[0].1.ejected, Some(cause));
        assert!(client.run(1000, |_| answer(10.0, 1.0))[0] > 0.25);
    }
}

#[test]
fn with_every_replica_ejected_requests_still_go_somewhere() {
    let shares =
        Client::new(Rule::default(), 2).run(100, |_| Outcome::Failed(Failure::Unreachable));
    assert!(shares.iter().all(|&share| share > 0.2), "{shares:?}");
}

#[test]
fn a_newcomer_is_tried_at_once_but_not_flooded() {
    let mut client = Client::new(Rule::default(), 2);
    client.run(100, |_| answer(10.0, 1.0));
    client.router.set_replicas(0..3);
    let burst: Vec<usize> =
        (0..30).map(|_| *client.router.start(client.now, &mut client.rng).unwrap().1).collect();
    assert_eq!(burst[0], 2);
    assert!(burst.iter().filter(|&&replica| replica == 2).count() <= 3, "{burst:?}");
}

#[test]
fn an_attempt_outlives_a_change_of_list() {
    let mut client = Client::new(Rule::default(), 3);
    let (attempt, &replica) = client.router.start(client.now, &mut client.rng).unwrap();
    client.router.set_replicas([7, 8, 9, replica]);
    client.router.finish(&attempt, client.now, answer(10.0, 2.0));
    let (_, standing) = client.router.standings(client.now).remove(3);
    assert_eq!((standing.in_flight, standing.discount), (0, 2.0));
}

#[test]
fn large_bodies_go_where_the_bandwidth_is_and_small_ones_stay_near() {
    let mut client = Client::new(Rule::default(), 2);
    let outcome = |replica: usize| answer([10.0, 50.0][replica], 1.0);
    client.run(50, outcome);
    let mut chosen = Vec::new();
    for _ in 0..20 {
        let router = &mut client.router;
        let (attempt, &replica) =
            router.start_among(client.now, &mut client.rng, 5 << 20, |_| true).unwrap();
        router.finish(&attempt, client.now, outcome(replica));
        let place = router.start_transfer(&attempt);
        router.finish_transfer(&attempt, client.now, place, Some([1e6, 2e7][replica]));
        chosen.push(replica);
    }
    assert_eq!(chosen[2..], [1; 18]);
    assert!(client.run(200, outcome)[0] > 0.97);
}
