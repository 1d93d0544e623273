mod estimates;
mod services;

use proptest::prelude::*;
use rand::SeedableRng;
use rand::rngs::SmallRng;

use super::*;
use crate::{Class, MayHandBack};
use fareway_formats::wire::Profile;
use fareway_formats::wire::{LoadHint, Outlook};

/// One client that makes one request at a time, in virtual time.
struct Client {
    router: Router<usize>,
    now: Instant,
    rng: SmallRng,
}

fn answer(millis: f64, price: f64) -> Result<Answer, Failure> {
    Ok(Answer { seconds: Some(millis / 1e3), price: Some(price), hint: None })
}

impl Client {
    fn new(rule: Rule, replicas: usize) -> Self {
        let mut router = Router::new(rule);
        router.set_replicas(0..replicas);
        Self { router, now: Instant::now(), rng: SmallRng::seed_from_u64(7) }
    }

    /// Makes requests 10 ms apart, and returns each replica's share of them.
    fn run(
        &mut self,
        requests: u32,
        outcome: impl Fn(usize) -> Result<Answer, Failure>,
    ) -> Vec<f64> {
        let mut shares = vec![0.0; self.router.entries.len()];
        for _ in 0..requests {
            let (attempt, &replica) =
                self.router.start(self.now, &mut self.rng, &Request::default()).unwrap();
            self.now += Duration::from_millis(10);
            match outcome(replica) {
                Ok(answer) => self.router.finish_at_head(&attempt, self.now, &answer),
                Err(cause) => self.router.finish(&attempt, self.now, Outcome::Failed(cause)),
            }
            shares[replica] += 1.0 / f64::from(requests);
        }
        shares
    }
}

#[test]
fn draws_follow_the_rule_for_short_and_long_lists() {
    for (replicas, k, floor) in
        [(3, 2.0, 0.1), (3, 0.0, 0.0), (3, 1.0, 0.002), (3, 1000.0, 0.1), (60, 3.0, 0.004)]
    {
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
fn a_quick_failure_draws_no_traffic_and_a_fixed_replica_is_used_again() {
    for cause in [Failure::Unreachable, Failure::ErrorStatus] {
        let mut client = Client::new(Rule::default(), 2);
        let broken = |replica| if replica == 0 { Err(cause) } else { answer(10.0, 1.0) };
        assert!(client.run(2000, broken)[0] < 0.01);
        assert_eq!(client.router.statuses(client.now)[0].1.ejected, Some(cause));
        assert!(client.run(1000, |_| answer(10.0, 1.0))[0] > 0.25);
    }
}

#[test]
fn with_every_replica_ejected_requests_still_go_somewhere() {
    let shares = Client::new(Rule::default(), 2).run(100, |_| Err(Failure::Unreachable));
    assert!(shares.iter().all(|&share| share > 0.2), "{shares:?}");
}

#[test]
fn a_newcomer_is_tried_at_once_but_not_flooded() {
    let mut client = Client::new(Rule::default(), 2);
    client.run(100, |_| answer(10.0, 1.0));
    client.router.set_replicas(0..3);
    let burst: Vec<usize> = (0..30)
        .map(|_| *client.router.start(client.now, &mut client.rng, &Request::default()).unwrap().1)
        .collect();
    assert_eq!(burst[0], 2);
    assert!(burst.iter().filter(|&&replica| replica == 2).count() <= 3, "{burst:?}");
}

#[test]
fn an_attempt_outlives_a_change_of_list() {
    let mut client = Client::new(Rule::default(), 3);
    let (attempt, &replica) =
        client.router.start(client.now, &mut client.rng, &Request::default()).unwrap();
    client.router.set_replicas([7, 8, 9, replica]);
    client.router.finish_at_head(&attempt, client.now, &answer(10.0, 2.0).unwrap());
    let (_, status) = client.router.statuses(client.now).remove(3);
    assert_eq!((status.in_flight, status.price), (0, 2.0));
}

#[test]
fn large_bodies_go_where_the_bandwidth_is_and_small_ones_stay_near() {
    let mut client = Client::new(Rule::default(), 2);
    let outcome = |replica: usize| answer([10.0, 50.0][replica], 1.0);
    client.run(50, outcome);
    let mut chosen = Vec::new();
    let large = Request { bytes: 5 << 20, ..Request::default() };
    for _ in 0..20 {
        let router = &mut client.router;
        let (attempt, &replica) = router
            .start_among(client.now, &mut client.rng, &large, |_| Some(MayHandBack::None), true)
            .unwrap();
        router.finish_at_head(&attempt, client.now, &outcome(replica).unwrap());
        let place = router.start_transfer(attempt.key, client.now).unwrap();
        router.finish_transfer(attempt.key, client.now, &place, Some([1e6, 2e7][replica]));
        chosen.push(replica);
    }
    assert_eq!(chosen[2..], [1; 18]);
    assert!(client.run(200, outcome)[0] > 0.97);
}

#[test]
fn the_fast_replica_gets_nearly_everything_under_either_estimator() {
    for estimator in [Estimator::Predictive, Estimator::Window(20)] {
        let mut client = Client::new(Rule { estimator, ..Rule::default() }, 3);
        let share = client.run(1000, |replica| answer([60.0, 5.0, 60.0][replica], 1.0))[1];
        assert!(share > 0.98, "{estimator:?}: {share}");
    }
}

#[test]
fn a_report_does_not_make_its_replica_look_slow() {
    let mut client = Client::new(Rule::default(), 2);
    let mut ask = |path, replica: usize, millis| {
        let request = Request { class: Class::of("GET", path), ..Request::default() };
        let only_there = |other: &usize| (*other == replica).then_some(MayHandBack::None);
        let Client { router, now, rng } = &mut client;
        let (attempt, _) = router.start_among(*now, rng, &request, only_there, true).unwrap();
        *now += Duration::from_secs_f64(millis / 1e3);
        router.finish_at_head(&attempt, *now, &answer(millis, 1.0).unwrap());
    };
    (0..40).for_each(|number| ask("/static/a.css", number % 2, 3.0));
    (0..20).for_each(|_| ask("/reports/1", 0, 800.0));
    let chance = client.router.statuses(client.now)[0].1.probability;
    assert!((0.2..0.8).contains(&chance), "{chance}");
}

#[test]
fn first_choices_follow_the_capacities_and_prices_in_the_list() {
    let first_choices = |profiles: [Profile; 2]| {
        let mut client = Client::new(Rule::default(), 0);
        let mut choose = || {
            let mut router = Router::new(Rule::default());
            router.set_replicas(0..2);
            router.set_profiles(client.now, |replica: &usize| Some(profiles[*replica]));
            *router.start(client.now, &mut client.rng, &Request::default()).unwrap().1 as f64
        };
        (0..2000).map(|_| choose()).sum::<f64>() / 2000.0
    };
    let stated = |capacity| Profile { capacity: Some(capacity), ..Profile::default() };
    let seen = |capacity| Profile { service: Some(0.02), busy: Some(0.0), ..stated(capacity) };
    for profiles in [[100.0, 300.0].map(stated), [100.0, 300.0].map(seen)] {
        assert!((first_choices(profiles) - 0.75).abs() < 0.04, "{profiles:?}");
    }
    assert!(first_choices([seen(100.0), Profile { price: Some(3.0), ..seen(100.0) }]) < 0.02);
    assert!(first_choices([seen(100.0), Profile { busy: Some(9.0), ..seen(100.0) }]) < 0.02);
}

#[test]
fn a_dead_replica_is_tried_by_probes_and_not_by_requests() {
    let mut client = Client::new(Rule::default(), 2);
    client.run(50, |_| answer(10.0, 1.0));
    let sent = client.now;
    let quiet = Duration::from_millis(200);
    let (attempt, &dead) = client.router.start(sent, &mut client.rng, &Request::default()).unwrap();
    while client.router.check(attempt.key, client.now, sent, quiet) != Finding::Dead {
        client.now += Duration::from_millis(10);
    }
    assert_eq!(client.run(500, |_| answer(10.0, 1.0))[dead], 0.0);
    let (key, _) = client.router.take_probe().unwrap();
    client.router.finish(&attempt, client.now, Outcome::Void);
    client.router.on_probe(key, client.now, Probed::Alive);
    assert!(client.run(500, |_| answer(10.0, 1.0))[dead] > 0.3);
}

/// Seconds as a header could give them, from a microsecond to ten minutes.
fn any_seconds() -> impl Strategy<Value = f64> {
    (-14.0..6.4f64).prop_map(f64::exp)
}

fn any_hint() -> impl Strategy<Value = Option<LoadHint>> {
    let count = || prop::sample::select(vec![0, 1, 3, 600_000_000]);
    let parts =
        (prop::array::uniform5(any_seconds()), prop::array::uniform4(count()), any::<[bool; 3]>());
    prop::option::of(parts.prop_map(
        |([spent, service, cost, wait, step], counts, [is_new, shares, waits])| {
            let [busy, usual, slots, room] = counts;
            let outlook = is_new.then_some(Outlook {
                cost: Some(cost),
                wait,
                step,
                room: room.max(1),
                shares,
                waits,
            });
            LoadHint {
                spent,
                service,
                busy,
                usual,
                slots: (slots > 0).then_some(slots),
                outlook,
                tolerance: spent,
            }
        },
    ))
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(300))]

    #[test]
    fn no_answers_can_spoil_the_chances(
        steps in prop::collection::vec((any_seconds(), any_hint(), 0..4usize, 0..3usize), 1..120),
    ) {
        let mut client = Client::new(Rule::default(), 3);
        let mut open = Vec::new();
        for (seconds, hint, path, starts) in steps {
            let class = Class::of("GET", ["/a", "/b.c", "/d/e", "/f/g"][path]);
            let request = Request { class, can_move: true, ..Request::default() };
            for _ in 0..starts {
                open.push(client.router.start(client.now, &mut client.rng, &request).unwrap().0);
            }
            client.now += Duration::from_secs_f64(seconds);
            if let Some(attempt) = open.pop() {
                let answer = Answer { seconds: Some(seconds), price: None, hint };
                client.router.finish_at_head(&attempt, client.now, &answer);
            }
            let chances = client.router.statuses(client.now).into_iter().map(|(_, s)| s.probability);
            prop_assert!((chances.sum::<f64>() - 1.0).abs() < 1e-6);
        }
    }
}

/// Makes a request of `class` 20 µs after the last, far past the rate limits.
fn rush(client: &mut Client, class: Class, millis: [f64; 3]) -> (usize, bool) {
    let request = Request { class, ..Request::default() };
    let (attempt, &replica) = client.router.start(client.now, &mut client.rng, &request).unwrap();
    client.now += Duration::from_micros(20);
    client.router.finish_at_head(&attempt, client.now, &answer(millis[replica], 1.0).unwrap());
    (replica, attempt.is_sample)
}

#[test]
fn past_the_rate_limit_few_answers_are_learned_from_and_traffic_still_leaves_a_slow_replica() {
    let mut client = Client::new(Rule::default(), 3);
    let class = Class::of("GET", "/a");
    let mut run = |count, millis| -> Vec<_> {
        (0..count).map(|_| rush(&mut client, class, millis)).collect()
    };
    let second = run(50_000, [5.0; 3]);
    let samples = second.iter().filter(|(_, is_sample)| *is_sample).count();
    assert!((6000..=6610).contains(&samples), "{samples}");
    run(2500, [100.0, 5.0, 5.0]);
    let to_slow =
        run(10_000, [100.0, 5.0, 5.0]).iter().filter(|(replica, _)| *replica == 0).count();
    assert!(to_slow < 300, "{to_slow}");
    assert!((0..20).all(|n| {
        let new_kind = Class::of("GET", &format!("/{}/a", char::from(b'b' + n)));
        rush(&mut client, new_kind, [5.0; 3]).1
    }));
}

#[test]
fn past_the_rate_limit_an_ejected_replica_is_left_at_once() {
    let mut client = Client::new(Rule::default(), 3);
    let class = Class::of("GET", "/a");
    for _ in 0..1000 {
        rush(&mut client, class, [5.0; 3]);
    }
    client.router.entries[0].state.health.eject(client.now, Failure::Unreachable);
    assert!((0..100).all(|_| rush(&mut client, class, [5.0; 3]).0 != 0));
}
