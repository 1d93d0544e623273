//! The strict claims about shares, in virtual time.

use fareway_routing::Rule;
use fareway_simulator::prices::{Congestion, Follower, Market};
use fareway_simulator::{Contender, Rival, Scenario, run};

/// Five clients that make 250 requests a second, to replicas 5, 20 and 40 ms away.
fn near() -> Market {
    Market { rate: 250.0, delays: vec![vec![0.005, 0.020, 0.040]], ..Market::default() }
}

#[test]
fn prices_settle_for_any_k_and_with_a_late_price() {
    for (k, lag, most) in [(1.0, 0, 12), (6.0, 0, 6), (16.0, 0, 6), (6.0, 1, 8), (6.0, 4, 15)] {
        let history = Market { lag, ..Market::default().with_k(k) }.run(60, 1);
        let settled = history.settled_by();
        let swing = history.swing();
        assert!(
            settled.is_some_and(|n| n <= most) && swing < 3.0,
            "k = {k}, lag {lag}: {settled:?}, {swing}"
        );
    }
}

#[test]
fn the_manager_finds_the_clients_k_and_its_own_lag() {
    for (k, lag) in [(2.0, 0), (16.0, 0), (6.0, 4)] {
        let history = Market { lag, ..Market::default().with_k(k) }.run(25, 1);
        let found = history.0.last().unwrap().estimate;
        assert!((found.0 / k).ln().abs() < 0.4 && (found.1 - lag as f64).abs() < 1.0, "{found:?}");
    }
}

#[test]
fn shares_reach_their_targets_within_ten_intervals_and_new_ones_too() {
    for (seed, first, second) in [
        (1, [2.0, 3.0, 5.0], [6.0, 3.0, 1.0]),
        (2, [0.0, 1.0, 1.0], [3.0, 1.0, 1.0]),
        (3, [1.0, 1.0, 18.0], [1.0, 0.0, 1.0]),
    ] {
        let market =
            Market { targets: first.into(), new_targets: Some((30, second.into())), ..near() };
        let history = market.run(50, seed);
        let settled = [history.settled_by(), history.since(30).settled_by()];
        assert!(settled.iter().all(|n| n.is_some_and(|n| n <= 10)), "{first:?}: {settled:?}");
    }
}

#[test]
fn delays_that_wander_leave_every_three_seconds_near_the_targets() {
    for has_hints in [false, true] {
        let market = Market { congestion: Congestion::Separate(0.01), has_hints, ..near() };
        let miss = market.run(70, 1).since(10).worst_miss(3);
        assert!(miss < 8.0, "{miss}");
        let untold = Market { tolerance: Some(0.0), ..market }.run(70, 1).since(10).worst_miss(3);
        assert!(untold > 16.0, "{untold}");
    }
    for (k, most) in [(6.0, 4.0), (16.0, 6.0)] {
        let market = Market { congestion: Congestion::Common(0.01), ..Market::default().with_k(k) };
        let swing = market.run(80, 1).swing();
        assert!(swing < most, "k = {k}: {swing}");
    }
}

#[test]
fn the_tolerance_falls_in_a_calm_and_rises_when_delays_wander_far() {
    let last = |congestion| Market { congestion, ..near() }.run(120, 1).0.pop().unwrap().tolerance;
    assert!(last(Congestion::None) < 0.15 && last(Congestion::Separate(0.1)) > 0.4);
}

#[test]
fn ten_requests_a_second_are_enough_to_steer_by() {
    let swing = Market { rate: 10.0, clients: 1, ..Market::default() }.run(400, 1).swing();
    assert!(swing < 4.0, "{swing}");
}

#[test]
fn clients_of_every_k_and_of_the_first_release_share_a_site() {
    let old = Follower::FIRST_RELEASE;
    let [two, six, sixteen] = [2.0, 6.0, 16.0].map(Follower::with_k);
    for followers in [vec![old], vec![old, six, two, old, sixteen], vec![six, six, six, six, old]] {
        let history = Market { followers, ..near() }.run(60, 1);
        let settled = history.settled_by();
        assert!(settled.is_some_and(|n| n <= 12) && history.swing() < 4.0, "{settled:?}");
    }
}

#[test]
fn clients_that_seldom_ask_do_not_wind_prices_up() {
    let market = Market { clients: 2000, has_hints: true, ..near() };
    let miss = market.run(90, 1).since(40).worst_miss(5);
    assert!(miss < 6.0, "{miss}");
}

#[test]
fn steered_clients_still_avoid_queues_whatever_their_requests_cost() {
    for scenario in [Scenario::unequal(), Scenario::mixed(8)] {
        let rival = run(&scenario, Contender::plain(Rival::LeastConnections), 30_000, 1);
        let steered = Scenario { is_steered: true, ..scenario };
        let ours = run(&steered, Contender::fareway(Rule::default()), 30_000, 1);
        assert!(ours.miss < 3.0 && ours.mean < 0.85 * rival.mean, "{ours:?} {rival:?}");
    }
}
