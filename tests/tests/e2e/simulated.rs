//! Small seeded runs of the simulator, which guard the tuning of the router and the prices.

use fareway_shared::routing::Rule;
use fareway_tests::sim::prices::Market;
use fareway_tests::sim::{Method, Scenario, run};

#[test]
fn the_router_beats_least_connections_by_the_margins_aimed_for() {
    for (scenario, mean, p99) in [
        (Scenario::mirrors(), 0.3, 0.5),
        (Scenario::unequal(), 0.75, 0.65),
        (Scenario::roving_slowdown(), 0.8, 0.6),
    ] {
        let [ours, theirs] = [Method::Fareway(Rule::default(), 0.1), Method::LeastConnections]
            .map(|method| run(&scenario, method, 20_000, 1));
        assert!(
            ours.mean < mean * theirs.mean && ours.p99 < p99 * theirs.p99,
            "{}: {ours:?} {theirs:?}",
            scenario.name
        );
    }
}

#[test]
fn prices_settle_for_any_k_and_with_a_late_price() {
    for (k, lag) in [(1.0, 0), (6.0, 0), (16.0, 0), (6.0, 1)] {
        let history = Market { k, lag, ..Market::default() }.run(80, 1);
        assert!(
            history.settled_by().is_some_and(|n| n <= 25) && history.swing() < 5.0,
            "k = {k}, lag {lag}: {}",
            history.swing()
        );
    }
}
