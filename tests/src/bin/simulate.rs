//! `cargo simulate [rivals] [scale] [tuning] [prices]`: tables from the simulator.

use fareway_shared::routing::{Estimator, Rule};
use fareway_tests::sim::prices::Market;
use fareway_tests::sim::{Method, Scenario, run};

const REQUESTS: usize = 100_000;
const HEDGE_SHARE: f32 = 0.1;

fn main() {
    let parts: [(&str, fn()); 4] =
        [("rivals", rivals), ("scale", scale), ("tuning", tuning), ("prices", prices)];
    fareway_tests::chosen(parts).into_iter().for_each(|part| part());
}

fn compare(scenarios: &[(Scenario, usize)]) {
    let paper = Rule { estimator: Estimator::Window(20), ..Rule::default() };
    let rivals = [
        Method::RoundRobin,
        Method::LeastConnections,
        Method::PeakEwma,
        Method::Fareway(paper, 0.0),
    ];
    println!(
        "\n| mean / p99 ms | round robin | least conn. | peak EWMA | window | Fareway | all-seeing | to best rival | to all-seeing |"
    );
    println!("|---|---|---|---|---|---|---|---|---|");
    for (scenario, requests) in scenarios {
        let methods = rivals
            .into_iter()
            .chain([Method::Fareway(Rule::default(), HEDGE_SHARE), Method::AllSeeing]);
        let outcomes: Vec<_> = methods.map(|method| run(scenario, method, *requests, 1)).collect();
        // A queue that grows for ever has no mean to speak of.
        let cell = |o: &fareway_tests::sim::Outcome| {
            if o.mean > 30.0 * outcomes[5].mean {
                " overloads |".into()
            } else {
                format!(" {:.0} / {:.0} |", o.mean, o.p99)
            }
        };
        let (ours, best) =
            (outcomes[4].mean, outcomes[..4].iter().map(|o| o.mean).fold(f64::INFINITY, f64::min));
        let cells: String = outcomes.iter().map(cell).collect();
        println!(
            "| {} |{cells} {:.2} | {:.2} |",
            scenario.name,
            ours / best,
            ours / outcomes[5].mean
        );
    }
}

fn rivals() {
    compare(
        &Scenario::small().into_iter().map(|scenario| (scenario, REQUESTS)).collect::<Vec<_>>(),
    );
}

fn scale() {
    compare(&[
        (Scenario::fleet("1,000 servers, 100 clients", 1000, 100, 0.6), 1_500_000),
        (Scenario::fleet("100 servers, 10,000 clients", 100, 10_000, 0.6), 1_500_000),
        (Scenario::fleet("10 servers, 100,000 clients", 10, 100_000, 0.6), 3_000_000),
    ]);
}

fn tuning() {
    let scenarios = Scenario::small();
    let ideal: Vec<f64> = scenarios
        .iter()
        .map(|scenario| run(scenario, Method::AllSeeing, REQUESTS / 2, 2).mean)
        .collect();
    println!("\n| setting | mean over all-seeing: geometric mean | worst |\n|---|---|---|");
    let row = |name: String, rule: Rule, hedges: f32| {
        let ratio = |(scenario, ideal): (&Scenario, &f64)| {
            run(scenario, Method::Fareway(rule, hedges), REQUESTS / 2, 2).mean / ideal
        };
        let ratios: Vec<f64> = scenarios.iter().zip(&ideal).map(ratio).collect();
        let mean = (ratios.iter().map(|ratio| ratio.ln()).sum::<f64>() / ratios.len() as f64).exp();
        println!("| {name} | {mean:.3} | {:.2} |", ratios.into_iter().fold(0.0, f64::max));
    };
    for k in [2.0, 4.0, 6.0, 8.0, 12.0] {
        row(format!("k = {k}"), Rule { k, ..Rule::default() }, HEDGE_SHARE);
    }
    for floor in [0.0, 0.002, 0.01] {
        row(
            format!("minimum probability {floor}"),
            Rule { min_probability: Some(floor), ..Rule::default() },
            HEDGE_SHARE,
        );
    }
    row("no hedging".into(), Rule::default(), 0.0);
}

fn prices() {
    let usual = Market::default();
    let markets = [
        ("10 requests/s", Market { rate: 10.0, clients: 1, ..usual }),
        ("100 requests/s", Market { rate: 100.0, ..usual }),
        ("10,000 requests/s, 200 clients", Market { rate: 1e4, clients: 200, ..usual }),
        ("1,000,000 requests/s, 1,000 clients", Market { rate: 1e6, clients: 1000, ..usual }),
        ("prices 1 interval late", Market { lag: 1, ..usual }),
        ("prices 4 intervals late", Market { lag: 4, ..usual }),
        ("delays that wander by 10 ms", Market { congestion: 0.01, ..usual }),
        ("θ = 0.25", Market { theta: 0.25, ..usual }),
        ("θ = 0.5", usual),
        ("θ = 1", Market { theta: 1.0, ..usual }),
    ];
    println!(
        "\n| intervals to settle / later swing in points | k = 1 | k = 2 | k = 6 | k = 16 |\n|---|---|---|---|---|"
    );
    for (name, market) in markets {
        let cell = |k| {
            let history = Market { k, ..market }.run(if market.rate > 1e3 { 120 } else { 400 }, 1);
            format!(
                " {} / {:.1} |",
                history.settled_by().map_or("never".into(), |n| n.to_string()),
                history.swing()
            )
        };
        println!("| {name} |{}", [1.0, 2.0, 6.0, 16.0].map(cell).concat());
    }
}
