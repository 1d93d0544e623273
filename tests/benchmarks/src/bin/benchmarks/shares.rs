//! How soon prices bring shares to their targets, and how near they hold them.

use fareway_rig::PricedSite;
use fareway_simulator::prices::TARGETS;

use crate::report::{rounds, table};

const RATE: f64 = 250.0;
const NEW_TARGETS: [f64; 3] = [0.6, 0.3, 0.1];
/// Shares have reached their targets once they are within this many points for 3 s.
const REACHED: f64 = 5.0;
/// The seconds that they are given for that.
const GRACE: usize = 10;

pub(crate) async fn run() {
    table(
        "Seconds to reach targets, and from the tenth on the worst miss in any 3 s, in points",
        "delays | k | round | from the start | after set-target | manager killed, half the load | failed",
    );
    let cases = [
        ("steady", 0.0, [6.0; 5]),
        ("wandering slowly", 1.0, [6.0; 5]),
        ("wandering fast", 5.0, [6.0; 5]),
        ("wandering slowly", 1.0, [1.0, 2.0, 6.0, 6.0, 16.0]),
    ];
    for (name, step, ks) in cases {
        for round in 1..=rounds() {
            let mut site = PricedSite::start("", ks).await;
            let first = site.visit(RATE, 40.0, step, round).await;
            site.set_targets(NEW_TARGETS).await;
            let second = site.visit(RATE, 20.0, step, round + 100).await;
            site.manager.kill();
            let alone = site.visit(RATE / 2.0, 15.0, step, round + 200).await;
            println!(
                "| {name} | {ks:?} | {round} | {} | {} | {:.1} | {} |",
                summary(&site.misses(&first, TARGETS)),
                summary(&site.misses(&second, NEW_TARGETS)),
                site.miss(&alone, NEW_TARGETS),
                [first, second, alone].iter().map(|tally| tally.failures().len()).sum::<usize>(),
            );
        }
    }
}

fn summary(misses: &[f64]) -> String {
    let reached = misses.iter().position(|miss| *miss < REACHED);
    let worst = misses[GRACE..].iter().copied().fold(0.0, f64::max);
    format!("{}, {worst:.1}", reached.map_or("never".into(), |seconds| format!("{seconds} s")))
}
