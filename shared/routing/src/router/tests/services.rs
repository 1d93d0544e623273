//! Keys, zones and warming up.

use super::*;

impl Client {
    fn with_marks(order: &[usize]) -> Self {
        let mut client = Self::new(Rule::default(), 0);
        client.router.set_replicas(order.iter().copied());
        client.router.set_places(|replica| (stable_hash(&[*replica as u8]), false));
        client
    }

    fn start(&mut self, key: u8) -> (Attempt, usize) {
        let key = CacheKey { hash: stable_hash(&[0, key]), miss_factor: 4.0 };
        let request = Request { key: Some(key), ..Request::default() };
        let (attempt, &replica) = self.router.start(self.now, &mut self.rng, &request).unwrap();
        (attempt, replica)
    }

    /// The replica of each of 200 keys, after some rounds in which each takes this many `millis`.
    fn places(&mut self, millis: impl Fn(usize) -> f64) -> Vec<usize> {
        let mut ask = |key| {
            let (attempt, replica) = self.start(key);
            self.now += Duration::from_secs_f64(millis(replica) / 1e3);
            self.router.finish_at_head(&attempt, self.now, &answer(millis(replica), 1.0).unwrap());
            replica
        };
        (0..3).map(|_| Vec::from_iter((0..200).map(&mut ask))).last().unwrap()
    }
}

fn differences(a: &[usize], b: &[usize]) -> usize {
    a.iter().zip(b).filter(|(a, b)| a != b).count()
}

#[test]
fn clients_agree_on_a_keys_replica_and_on_where_a_slow_ones_keys_go() {
    let even = Client::with_marks(&[0, 1, 2, 3]).places(|_| 10.0);
    assert!(differences(&even, &Client::with_marks(&[3, 1, 0, 2]).places(|_| 10.0)) <= 1);
    assert!(
        (0..4).all(|replica| even.iter().filter(|at| **at == replica).count() > 30),
        "{even:?}"
    );
    let without = Client::with_marks(&[1, 2, 3]).places(|_| 10.0);
    let moved =
        even.iter().zip(&without).filter(|(before, after)| **before != 0 && before != after);
    assert!(moved.count() <= 1);
    let slow = Client::with_marks(&[0, 1, 2, 3]).places(|r| if r == 0 { 80.0 } else { 10.0 });
    assert!(differences(&slow, &without) <= 8, "{slow:?}");
}

#[test]
fn a_key_leaves_its_home_once_that_has_a_queue() {
    let mut client = Client::with_marks(&[0, 1, 2]);
    let home = client.places(|_| 10.0)[7];
    let at_once = Vec::from_iter((0..60).map(|_| {
        client.now += Duration::from_millis(2);
        client.start(7).1
    }));
    assert!(at_once[0] == home && at_once.iter().any(|replica| *replica != home), "{at_once:?}");
}

#[test]
fn another_zone_is_used_only_when_ones_own_is_much_slower_or_down() {
    let far_share = |near: Result<Answer, Failure>| {
        let mut client = Client::new(Rule::default(), 2);
        client.router.set_places(|replica| (0, *replica == 1));
        client.run(2000, |replica| if replica == 0 { near } else { answer(10.0, 1.0) })[1]
    };
    // The minimum probability and exploring still send it a little.
    let share = far_share(answer(12.0, 1.0));
    assert!(share < 0.03, "{share}");
    assert!(far_share(answer(100.0, 1.0)) > 0.9 && far_share(Err(Failure::Unreachable)) > 0.9);
}

#[test]
fn a_slow_newcomer_gets_its_share_for_the_warm_up_time_and_no_longer() {
    let mut client = Client::new(Rule::default(), 3);
    client.router.set_warm_up(Duration::from_secs(10));
    let outcome = |replica| answer(if replica == 3 { 50.0 } else { 10.0 }, 1.0);
    client.run(1000, outcome);
    client.router.set_replicas(0..4);
    let [warming, after] = [(); 2].map(|()| client.run(1000, outcome)[3]);
    assert!(warming > 0.18 && after < 0.03, "{warming} {after}");
}
