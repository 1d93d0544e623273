//! What goes into T, one mechanism at a time.

use super::*;
use crate::predictive::Estimate;

/// A server agent's word that a request takes this long alone, among `busy` others in a queue for
/// `slots` workers. With none, it has proven no limit and suspects one worker.
fn hint(millis: f64, busy: u32, slots: Option<u32>) -> Option<LoadHint> {
    let (service, room) = (millis / 1e3, slots.unwrap_or(1));
    let step = service / f64::from(room);
    let outlook =
        Outlook { cost: Some(service), wait: 0.0, step, room, shares: false, waits: false };
    Some(LoadHint {
        spent: service,
        service,
        busy,
        usual: busy,
        slots,
        outlook: Some(outlook),
        tolerance: 0.0,
    })
}

fn request(path: &str) -> Request {
    Request { class: Class::of("GET", path), can_move: true, ..Request::default() }
}

impl Client {
    fn of(replicas: usize) -> Self {
        Self::new(Rule::default(), replicas)
    }

    fn send(&mut self, path: &str, replica: usize) -> Attempt {
        let only_there = |other: &usize| (*other == replica).then_some(MayHandBack::IfBusy);
        self.router
            .start_among(self.now, &mut self.rng, &request(path), only_there, true)
            .unwrap()
            .0
    }

    fn ask(&mut self, path: &str, replica: usize, millis: f64, hint: Option<LoadHint>) {
        let attempt = self.send(path, replica);
        self.now += Duration::from_secs_f64(millis / 1e3);
        let answer = Answer { seconds: Some(millis / 1e3), price: None, hint };
        self.router.finish_at_head(&attempt, self.now, &answer);
    }

    /// Lets time and draws pass with no news of any replica.
    fn skip(&mut self, millis: u64, draws: u64) {
        self.now += Duration::from_millis(millis);
        self.router.common.draws += draws;
    }

    fn estimate(&mut self, path: &str, replica: usize) -> Estimate {
        let router = &mut self.router;
        let cost = router.common.cost_to_draw_by(request(path).class);
        router.renewal.expire();
        router.renew(self.now, &mut self.rng, cost);
        let (basis, state) = (router.basis(cost), &router.entries[replica].state);
        state.estimate(self.now, &basis, state.measured(self.now, &basis))
    }

    fn millis(&mut self, replica: usize) -> f64 {
        1e3 * self.estimate("/", replica).time
    }
}

#[test]
fn bad_news_fades_and_more_slowly_once_it_has_been_confirmed() {
    let mut client = Client::of(1);
    (0..30).for_each(|_| client.ask("/", 0, 4.0, None));
    let mut after_a_second = |answers| {
        (0..answers).for_each(|_| client.ask("/", 0, 100.0, None));
        assert!(client.millis(0) > 80.0);
        client.skip(1000, 1000);
        client.millis(0)
    };
    let [first, _, confirmed] = [3, 1, 1].map(&mut after_a_second);
    assert!(first < 10.0 && confirmed > 2.0 * first, "{first} {confirmed}");
}

#[test]
fn one_first_answer_is_not_held_against_a_replica_for_long() {
    let mut client = Client::of(2);
    (0..30).for_each(|_| client.ask("/", 0, 4.0, None));
    client.ask("/", 1, 5.0, None);
    let first = client.millis(1);
    client.skip(1000, 1000);
    assert!(client.millis(1) < 0.9 * first, "{first} {}", client.millis(1));
}

#[test]
fn a_replicas_report_that_it_is_slow_is_forgotten_over_many_draws() {
    let mut client = Client::of(2);
    for replica in [0, 0, 0, 1] {
        let millis = [10.0, 1000.0][replica];
        client.ask("/", replica, millis, hint(millis, 0, Some(4)));
    }
    assert!(client.millis(1) > 900.0);
    client.skip(0, 2000);
    assert!(client.millis(1) < 200.0, "{}", client.millis(1));
}

#[test]
fn an_overdue_answer_raises_the_time_before_it_comes() {
    let mut client = Client::of(1);
    (0..10).for_each(|_| client.ask("/", 0, 10.0, hint(10.0, 0, Some(4))));
    client.send("/", 0);
    client.skip(500, 0);
    assert!(client.millis(0) > 500.0);
}

/// One replica whose queue is full of other clients' requests, and whose reports cost 100 pages.
fn queueing(slots: Option<u32>) -> Client {
    let mut client = Client::of(1);
    for number in 0..200 {
        let (path, millis) = if number % 20 == 1 { ("/report", 200.0) } else { ("/", 2.0) };
        let typical = hint(12.0, 8, slots).unwrap();
        let outlook =
            typical.outlook.map(|outlook| Outlook { cost: Some(millis / 1e3), ..outlook });
        client.ask(path, 0, millis, Some(LoadHint { spent: millis / 1e3, outlook, ..typical }));
    }
    client
}

#[test]
fn a_queue_weighs_less_for_an_expensive_request_and_more_if_it_is_our_own() {
    let mut client = queueing(Some(2));
    let [page, report] = ["/", "/report"].map(|path| client.estimate(path, 0).wait_weight);
    assert!(page > 4.0 && report < 1.0, "{page} {report}");
    let mut alone = Client::of(1);
    (0..8).for_each(|_| _ = alone.send("/", 0));
    (0..50).for_each(|_| alone.ask("/", 0, 10.0, hint(10.0, 8, Some(2))));
    assert!(alone.estimate("/", 0).wait_weight > 1.5 * page);
}

#[test]
fn with_a_tolerance_every_request_is_typical_and_a_suspected_queue_counts_once() {
    let [mut proven, mut suspected] = [Some(2), None].map(queueing);
    proven.router.set_tolerance(0.3);
    suspected.router.set_tolerance(0.3);
    assert_eq!(proven.estimate("/", 0).time, proven.estimate("/report", 0).time);
    assert!(proven.estimate("/", 0).wait_weight > 4.0);
    assert_eq!(suspected.estimate("/", 0).wait_weight, 1.0);
}

#[test]
fn with_a_tolerance_a_report_is_handed_back_as_a_page_would_be() {
    let patience = |path| {
        let mut client = queueing(Some(2));
        client.router.set_replicas(0..2);
        client.ask("/", 1, 2.0, hint(2.0, 0, Some(2)));
        client.router.set_tolerance(0.3);
        client.send(path, 0).patience.unwrap()
    };
    assert_eq!(patience("/"), patience("/report"));
}

#[test]
fn with_a_tolerance_draws_scatter_far_less_than_by_chance() {
    let mut client = Client::of(2);
    client.router.set_tolerance(0.3);
    client.run(200, |_| answer(1.0, 1.0));
    let misses = (0..20).map(|_| (client.run(100, |_| answer(1.0, 1.0))[0] - 0.5).abs());
    assert!(misses.fold(0.0, f64::max) < 0.045);
}

#[test]
fn when_one_price_moves_the_other_replicas_are_asked_for_theirs() {
    let mut client = Client::new(Rule { min_probability: Some(0.0), ..Rule::default() }, 2);
    client.run(200, |replica| answer(10.0, [1.0, 50.0][replica]));
    assert!(client.run(100, |replica| answer(10.0, [2.0, 0.5][replica]))[1] > 0.9);
}

#[test]
fn a_replica_that_has_shown_no_limit_is_given_the_room_of_its_equals() {
    let mut client = Client::of(2);
    client.ask("/", 0, 10.0, hint(10.0, 0, Some(15)));
    client.ask("/", 1, 10.0, hint(10.0, 0, None));
    (0..3).for_each(|_| _ = client.send("/", 1));
    assert_eq!(client.estimate("/", 1).forecast.wait, 0.0);
    // Its agent suspects a wait of 30 ms, and must not hand the request back for that.
    assert!(client.send("/", 1).patience.unwrap() > 0.008);
}
