//! `cargo simulate [rivals] [scale] [drawn] [tuning] [prices] [placement] [steered]`: tables from the
//! simulator.

mod prices;

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use fareway_routing::{Estimator, Rule};
use fareway_simulator::arguments::option;
use fareway_simulator::{Contender, Outcome, Rival, Scenario, run};

const REQUESTS: usize = 30_000;
/// The most requests that a rival gets. None needs long to learn, and an overload is slow to run.
const RIVAL_REQUESTS: usize = 60_000;
/// A queue that grows for ever has no mean to speak of: past this many times the all-seeing
/// chooser's, a mean is shown as an overload.
const OVERLOAD: f64 = 30.0;
const RIVALS: [Rival; 5] = [
    Rival::RoundRobin,
    Rival::ByCapacity,
    Rival::LeastConnections,
    Rival::PeakEwma,
    Rival::Prequal,
];

fn main() {
    let parts: [(&str, fn()); _] = [
        ("rivals", rivals),
        ("scale", scale),
        ("drawn", drawn),
        ("tuning", tuning),
        ("prices", prices::settling),
        ("placement", prices::placement),
        ("steered", prices::steered),
    ];
    fareway_simulator::arguments::chosen(parts).into_iter().for_each(|part| part());
}

/// Maps the items on every core.
fn in_parallel<T: Sync, R: Send>(items: &[T], work: impl Fn(&T) -> R + Sync) -> Vec<R> {
    let next = AtomicUsize::new(0);
    let worker = || {
        let indices = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
        indices.map_while(|index| Some((index, work(items.get(index)?)))).collect::<Vec<_>>()
    };
    let mut results: Vec<(usize, R)> = std::thread::scope(|scope| {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let workers: Vec<_> = (0..cores).map(|_| scope.spawn(worker)).collect();
        workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect()
    });
    results.sort_by_key(|(index, _)| *index);
    results.into_iter().map(|(_, result)| result).collect()
}

/// Each rival is shown at its better: as it ships, or with its requests handed back as Fareway's.
fn compare(scenarios: &[(Scenario, usize)]) {
    println!(
        "\n| mean / p99 ms | round robin | by capacity | least conn. | peak EWMA | Prequal | window | Fareway | all-seeing | to best rival | to all-seeing | handed back | extra requests |"
    );
    println!("|{}", "---|".repeat(13));
    let row = |(scenario, requests): &(Scenario, usize)| {
        let ours = run(scenario, Contender::fareway(Rule::default()), *requests, 1);
        let run = |contender| run(scenario, contender, RIVAL_REQUESTS.min(*requests), 1);
        let at_its_better = |rival| {
            let equipped = scenario.has_agents.then(|| run(Contender::equipped(rival)));
            let plain = run(Contender::plain(rival));
            equipped.filter(|equipped| equipped.mean < plain.mean).unwrap_or(plain)
        };
        let rivals = RIVALS.map(at_its_better);
        let paper =
            run(Contender::fareway(Rule { estimator: Estimator::Window(20), ..Rule::default() }));
        let ideal = run(Contender::plain(Rival::AllSeeing));
        let cell = |outcome: &Outcome| match outcome.mean > OVERLOAD * ideal.mean {
            true => " overloads |".into(),
            false => format!(" {:.0} / {:.0} |", outcome.mean, outcome.p99),
        };
        format!(
            "| {}{} |{} {:.2} | {:.2} | {:.2} | {:.1}% |",
            scenario.name,
            if scenario.has_agents { "" } else { " (no agents)" },
            rivals.iter().chain([&paper, &ours, &ideal]).map(cell).collect::<String>(),
            ours.mean / rivals.iter().map(|rival| rival.mean).fold(f64::INFINITY, f64::min),
            ours.mean / ideal.mean,
            ours.handed_back,
            100.0 * ours.extra(),
        )
    };
    in_parallel(scenarios, row).iter().for_each(|row| println!("{row}"));
}

fn rivals() {
    compare(
        &Scenario::small().into_iter().map(|scenario| (scenario, REQUESTS)).collect::<Vec<_>>(),
    );
}

fn scale() {
    compare(&[
        (Scenario::fleet("1,000 servers, 100 clients", 1000, 100, 0.6), 500_000),
        (Scenario::fleet("100 servers, 10,000 clients", 100, 10_000, 0.6), 1_500_000),
        (Scenario::fleet("10 servers, 100,000 clients", 10, 100_000, 0.6), 3_000_000),
    ]);
}

/// The half of the drawn scenarios that is for reporting, or with `--tuning=1` the other. Once a
/// reported one has led to a change, `--from=N` moves on to scenarios that nobody has seen.
fn drawn() {
    let from = option("from", 40_000);
    let parity = 1 - option("tuning", 0).min(1);
    let numbers = from..from + option("scenarios", 400);
    let numbers: Vec<u64> = numbers.filter(|number| number % 2 == parity).collect();
    let results = in_parallel(&numbers, |&number| {
        let scenario = Scenario { probes_cost: true, ..Scenario::drawn(number) };
        let contenders = [
            Contender::fareway(Rule::default()),
            Contender::plain(Rival::LeastConnections),
            Contender::equipped(Rival::LeastConnections),
            Contender::plain(Rival::Prequal),
            Contender::plain(Rival::AllSeeing),
        ];
        (number, scenario.has_agents, contenders.map(|c| run(&scenario, c, REQUESTS, 1)))
    });
    println!(
        "\n| server agents | scenarios | against | median, mean / p99 | over 1.05 | worst mean | its number |"
    );
    println!("|{}", "---|".repeat(7));
    let rivals = ["least connections", "the same, handed back", "Prequal", "all-seeing"];
    for (agents, has_agents) in [("with", true), ("without", false)] {
        for (rival, name) in (1..).zip(rivals).filter(|(rival, _)| has_agents || *rival != 2) {
            let sorted = |figure: fn(&Outcome) -> f64| {
                let alike = results.iter().filter(|result| result.1 == has_agents);
                let mut ratios: Vec<(f64, u64)> = alike
                    .map(|(number, _, all)| (figure(&all[0]) / figure(&all[rival]), *number))
                    .collect();
                ratios.sort_by(|a, b| a.0.total_cmp(&b.0));
                ratios
            };
            let means = sorted(|outcome| outcome.mean);
            let p99s = sorted(|outcome| outcome.p99);
            let count = means.len();
            let over = means.iter().filter(|(ratio, _)| *ratio > 1.05).count();
            let (worst, number) = means[count - 1];
            let mean = means[count / 2].0;
            let p99 = p99s[count / 2].0;
            println!(
                "| {agents} | {count} | {name} | {mean:.2} / {p99:.2} | {over} | {worst:.2} | {number} |"
            );
        }
    }
    let bare = results.iter().filter(|(_, has_agents, _)| !has_agents);
    let mut extras: Vec<_> =
        bare.map(|(number, _, all)| (100.0 * all[0].extra(), number)).collect();
    extras.sort_by(|a, b| a.0.total_cmp(&b.0));
    let (median, (most, number)) = (extras[extras.len() / 2].0, extras[extras.len() - 1]);
    println!(
        "\nExtra requests with no agents: median {median:.1}%, most {most:.1}% (in {number})."
    );
}

fn tuning() {
    let scenarios = Scenario::small();
    let means = |contender| in_parallel(&scenarios, |s| run(s, contender, REQUESTS / 2, 2).mean);
    let ideal = means(Contender::plain(Rival::AllSeeing));
    println!("\n| setting | mean over all-seeing: geometric mean | worst |\n|---|---|---|");
    let row = |name: String, contender: Contender| {
        let ratios: Vec<f64> = means(contender).iter().zip(&ideal).map(|(a, b)| a / b).collect();
        let mean = (ratios.iter().map(|ratio| ratio.ln()).sum::<f64>() / ratios.len() as f64).exp();
        println!("| {name} | {mean:.3} | {:.2} |", ratios.into_iter().fold(0.0, f64::max));
    };
    for k in [2.0, 4.0, 6.0, 8.0, 12.0] {
        row(format!("k = {k}"), Contender::fareway(Rule { k, ..Rule::default() }));
    }
    for floor in [0.0, 0.002, 0.01] {
        let rule = Rule { min_probability: Some(floor), ..Rule::default() };
        row(format!("minimum probability {floor}"), Contender::fareway(rule));
    }
    let usual = Contender::fareway(Rule::default());
    row("nothing handed back".into(), Contender { hands_back: false, ..usual });
    row("+hedge".into(), Contender { hedges: true, ..usual });
}
