//! Small seeded runs of the simulator, which guard the tuning of the router.

use fareway_routing::Rule;
use fareway_simulator::{
    Contender, Discipline, Kind, Outcome, Rival, Scenario, ServerSpec, Spread, Traffic, run,
};

fn fareway(scenario: &Scenario, requests: usize) -> Outcome {
    run(scenario, Contender::fareway(Rule::default()), requests, 1)
}

#[track_caller]
fn assert_ratios(scenario: Scenario, rival: Rival, mean: f64, p99: f64) {
    let ours = fareway(&scenario, 20_000);
    let theirs = run(&scenario, Contender::plain(rival), 20_000, 1);
    assert!(
        ours.mean < mean * theirs.mean && ours.p99 < p99 * theirs.p99 && ours.copies == 0.0,
        "{}, agents {}: {ours:?} {theirs:?}",
        scenario.name,
        scenario.has_agents
    );
}

#[test]
fn the_router_beats_least_connections_by_the_margins_aimed_for() {
    for (scenario, mean, p99) in [
        (Scenario::mirrors(), 0.3, 0.5),
        (Scenario::unequal(), 0.75, 0.65),
        (Scenario::roving_slowdown(), 0.8, 0.6),
        (Scenario::posts(8), 0.4, 0.8),
    ] {
        assert_ratios(scenario, Rival::LeastConnections, mean, p99);
    }
}

#[test]
fn it_does_so_on_mixed_costs_streams_and_shared_processors_with_agents_or_none() {
    for (scenario, mean, p99) in [
        (Scenario::mixed(8), 0.85, 1.0),
        (Scenario::streams(8), 0.85, 0.85),
        (Scenario::batching(8), 0.9, 0.85),
        (Scenario::sharing(8), 0.75, 0.85),
    ] {
        assert_ratios(scenario.clone(), Rival::LeastConnections, mean, p99);
        assert_ratios(scenario.bare(), Rival::LeastConnections, 1.0, 1.0);
    }
}

#[test]
fn it_does_so_when_one_path_hides_the_costs() {
    let traffic = Scenario::mixed(8).traffic.behind_one_path();
    assert_ratios(Scenario { traffic, ..Scenario::mixed(8) }, Rival::LeastConnections, 0.87, 1.1);
}

#[test]
fn long_polls_drive_nobody_away_from_the_nearest_replica() {
    let mut scenario = Scenario::posts(2);
    scenario.traffic = Traffic::uniform().with_long_polls(0.3, 8.0);
    for has_agents in [false, true] {
        assert_ratios(Scenario { has_agents, ..scenario.clone() }, Rival::AllSeeing, 1.5, 10.0);
    }
}

#[test]
fn streams_of_many_seconds_are_balanced_with_health_checks_among_them() {
    for base in [Scenario::streams(4), Scenario::batching(4)] {
        let mut scenario = base.stretched("long streams and health checks", 40.0);
        scenario.traffic = scenario.traffic.with_trifles(0.2);
        scenario.rate /= 0.8;
        assert_ratios(scenario.clone(), Rival::LeastConnections, 1.0, 1.0);
        assert_ratios(scenario.bare(), Rival::LeastConnections, 1.0, 1.0);
    }
}

#[test]
fn a_server_that_gets_only_expensive_requests_does_not_misjudge_itself() {
    assert_ratios(Scenario::drawn(153), Rival::LeastConnections, 1.1, 1.5);
}

#[test]
fn clients_that_make_seven_requests_come_near_the_all_seeing_chooser() {
    let scenario = Scenario { visit: Some(7), ..Scenario::fleet("visits", 10, 500, 0.6) };
    assert_ratios(scenario, Rival::AllSeeing, 1.25, 2.5);
}

#[test]
fn a_frozen_replica_costs_a_get_under_a_second() {
    let frozen = Scenario { frozen: 20.0..40.0, ..Scenario::mirrors() };
    let quick = Scenario { frozen: 20.0..40.0, rate: 100.0, ..Scenario::fleet("fleet", 4, 3, 0.0) };
    for scenario in [frozen, quick.clone().bare(), quick] {
        let outcome = fareway(&scenario, 6000);
        assert!(outcome.copies > 0.0 && outcome.slowest < 1000.0, "{}: {outcome:?}", scenario.name);
    }
}

#[test]
fn rivals_can_have_their_requests_handed_back_and_copied_too() {
    let least = Contender::plain(Rival::LeastConnections);
    let run = |contender| run(&Scenario::roving_slowdown(), contender, 5000, 1);
    let plain = run(least);
    let equipped = run(Contender::equipped(Rival::LeastConnections));
    assert!(plain.handed_back == 0.0 && equipped.handed_back > 0.0 && equipped.mean < plain.mean);
    assert!(plain.copies == 0.0 && run(Contender { hedges: true, ..least }).copies > 0.0);
}

#[test]
fn probes_that_cost_as_much_as_pages_stay_within_three_percent_and_do_no_harm() {
    assert_ratios(Scenario::costly_probes(8), Rival::LeastConnections, 1.05, 1.1);
    // Short runs, since every client must start with no budget and no knowledge.
    for (clients, requests) in [(1, 350), (8, 350), (40, 400), (300, 1000)] {
        for (speed, spread) in [(0.1, 1.0), (1.0, 0.4), (1.0, 0.8), (4.0, 0.3)] {
            let mut scenario = Scenario::costly_probes(clients).stretched("pages", speed);
            scenario.traffic.0[0].spread = Spread::LogNormal(spread);
            scenario.rate *= 0.7;
            let outcome = fareway(&scenario, requests);
            assert!(outcome.extra() <= 0.03, "{clients} {speed} {spread}: {outcome:?}");
        }
    }
}

#[test]
fn the_budget_for_probes_holds_in_overload() {
    for base in [Scenario::costly_probes(8), Scenario::equal(8), Scenario::mixed(8)] {
        for load in [1.3, 2.0, 4.0] {
            let scenario = Scenario { probes_cost: true, rate: base.rate * load, ..base.clone() };
            let outcome = fareway(&scenario.bare(), 4000);
            assert!(outcome.extra() <= 0.03, "{} at {load}: {outcome:?}", base.name);
        }
    }
}

#[test]
fn equal_servers_with_room_share_one_clients_requests_evenly() {
    // Chance alone misses by 2 points, and a client that keeps to the first roomy server by 12.
    let server = ServerSpec {
        distance: 0.0003,
        service: 0.025,
        workers: 1000,
        discipline: Discipline::Queue,
    };
    let traffic = Traffic(vec![Kind { spread: Spread::LogNormal(0.2), ..Kind::PAGE }]);
    let scenario =
        Scenario { rate: 180.0, ..Scenario::new("roomy", vec![server; 4], traffic, 1, 0.0) };
    for scenario in [scenario.clone(), scenario.bare()] {
        let miss = |seed| run(&scenario, Contender::fareway(Rule::default()), 1000, seed).miss;
        let mean = (1..=10).map(miss).sum::<f64>() / 10.0;
        assert!(mean < 4.0, "agents {}: {mean}", scenario.has_agents);
    }
}

#[test]
fn pages_of_two_seconds_are_not_taken_for_distance() {
    let scenario = Scenario { probes_cost: true, ..Scenario::drawn(6584) };
    let least = run(&scenario, Contender::plain(Rival::LeastConnections), 12_000, 1).mean;
    assert!(fareway(&scenario, 12_000).mean < 1.3 * least);
}
