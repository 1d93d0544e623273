//! How well prices steer shares, and what that costs in latency.

use fareway_routing::Rule;
use fareway_simulator::assignment::least_mean_delay;
use fareway_simulator::prices::{Congestion, Follower, History, Market};
use fareway_simulator::{Contender, Rival, Scenario, run};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::{REQUESTS, in_parallel};

/// The constants were chosen on seeds below these.
const SEEDS: [u64; 5] = [101, 102, 103, 104, 105];

pub(crate) fn settling() {
    let usual = Market::default;
    let near = vec![vec![0.005, 0.020, 0.040]];
    let markets = [
        ("10 requests/s", Market { rate: 10.0, clients: 1, ..usual() }),
        ("100 requests/s", Market { rate: 100.0, ..usual() }),
        ("1,000 requests/s", usual()),
        ("prices 4 intervals late", Market { lag: 4, ..usual() }),
        ("shares of bytes, with sizes that scatter widely", Market { sizes: Some(1.5), ..usual() }),
        ("θ = 0.25", Market { theta: 0.25, ..usual() }),
        ("θ = 1", Market { theta: 1.0, ..usual() }),
        (
            "10 ms of wander, on all paths alike",
            Market { congestion: Congestion::Common(0.01), ..usual() },
        ),
        (
            "10 ms of wander, on each path",
            Market { congestion: Congestion::Separate(0.01), delays: near, ..usual() },
        ),
        (
            "2,000 clients that each ask every 8 s",
            Market { rate: 250.0, clients: 2000, has_hints: true, ..usual() },
        ),
    ];
    let old = Follower::FIRST_RELEASE;
    let [one, two, six, sixteen] = [1.0, 2.0, 6.0, 16.0].map(Follower::with_k);
    let spikes = [
        vec![one],
        vec![two],
        vec![six],
        vec![sixteen],
        vec![old],
        vec![old, six, two, old, sixteen],
    ];
    println!("\nIntervals to settle / later swing in points: the worst of five seeds.");
    println!(
        "\n| | k = 1 | k = 2 | k = 6 | k = 16 | first release | mixed |\n|{}",
        "---|".repeat(7)
    );
    for (name, market) in markets {
        let cell = |followers: &Vec<Follower>| {
            let market = Market { followers: followers.clone(), ..market.clone() };
            let intervals = if market.rate < 1e3 { 400 } else { 200 };
            let runs = SEEDS.map(|seed| market.run(intervals, seed));
            let settled: Option<Vec<usize>> = runs.iter().map(History::settled_by).collect();
            let slowest = settled.and_then(|all| all.into_iter().max());
            let swing = runs.iter().map(History::swing).fold(0.0, f64::max);
            format!(" {} / {swing:.1} |", slowest.map_or("never".into(), |n| n.to_string()))
        };
        println!("| {name} |{}", in_parallel(&spikes, cell).concat());
    }
}

/// 1,000 clients and 20 replicas at hosts drawn from a table of round trips, with targets of 1, 2
/// and 3 in turn.
fn placed(round_trips: &[Vec<f64>], seed: u64) -> Market {
    let rng = &mut SmallRng::seed_from_u64(seed);
    let replicas = rand::seq::index::sample(rng, round_trips.len(), 20).into_vec();
    let place = |_| {
        let row = &round_trips[rng.random_range(0..round_trips.len())];
        replicas.iter().map(|host| (row[*host] + 5.0) / 1e3).collect()
    };
    Market {
        clients: 1000,
        delays: (0..1000).map(place).collect(),
        has_hints: true,
        targets: (0..20).map(|replica| f64::from(1 + replica % 3)).collect(),
        rate: 2000.0,
        ..Market::default()
    }
}

pub(crate) fn placement() {
    let Some(round_trips) = fareway_simulator::arguments::round_trips() else {
        return println!("\nPlacement is left out: it needs --round-trips=FILE.");
    };
    println!(
        "\nMean ms (to the best assignment), and swing in points, in the last 100 of 400 intervals."
    );
    println!(
        "\n| seed | nearest | best assignment | by weight | default | no tolerance | 300 ms | first release |\n|{}",
        "---|".repeat(8)
    );
    for seed in &SEEDS[..3] {
        let market = placed(&round_trips, *seed);
        let mean_ms = |of: &dyn Fn(&Vec<f64>) -> f64| {
            1e3 * market.delays.iter().map(of).sum::<f64>() / market.delays.len() as f64
        };
        let nearest = mean_ms(&|row| row.iter().copied().fold(f64::INFINITY, f64::min));
        let by_weight = mean_ms(&|row| row.iter().zip(&market.targets).map(|(a, b)| a * b).sum())
            / market.targets.iter().sum::<f64>();
        let best = 1e3 * least_mean_delay(&market.delays, &market.targets);
        let variants = [
            market.clone(),
            Market { tolerance: Some(0.0), ..market.clone() },
            Market { tolerance: Some(0.3), ..market.clone() },
            Market { followers: vec![Follower::FIRST_RELEASE], ..market.clone() },
        ];
        let cell = |market: &Market| {
            let late = market.run(400, *seed).since(300);
            format!(" {:.0} ({:.2}), {:.1} |", late.mean_ms(), late.mean_ms() / best, late.swing())
        };
        let cells = in_parallel(&variants, cell).concat();
        println!("| {seed} | {nearest:.0} | {best:.0} | {by_weight:.0} |{cells}");
    }
}

/// Servers with queues, whose shares should follow their capacities.
pub(crate) fn steered() {
    println!(
        "\n| mean / p99 ms, and worst miss in points | no targets | steered | round robin by capacity |"
    );
    println!("|{}", "---|".repeat(4));
    let scenarios =
        [Scenario::unequal(), Scenario::mixed(8), Scenario::streams(8), Scenario::sharing(8)];
    let row = |scenario: &Scenario| {
        let steered = Scenario { is_steered: true, ..scenario.clone() };
        let fareway = Contender::fareway(Rule::default());
        let by_capacity = Contender::plain(Rival::ByCapacity);
        let cells = [(scenario, fareway), (&steered, fareway), (scenario, by_capacity)]
            .map(|(scenario, contender)| run(scenario, contender, REQUESTS, SEEDS[0]))
            .map(|outcome| {
                format!(" {:.0} / {:.0}, {:.1} |", outcome.mean, outcome.p99, outcome.miss)
            });
        format!("| {} |{}", scenario.name, cells.concat())
    };
    in_parallel(&scenarios, row).iter().for_each(|row| println!("{row}"));
}
