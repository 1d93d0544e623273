//! Response times at three unequal servers, under three sets of weights.

use fareway_rig::load::{Tally, open_loop};
use fareway_rig::{Client, Service, fixed_pool, ms, server_agent, until};
use futures_util::future::join_all;

use crate::report::table;

const CAPACITIES: [f64; 3] = [120.0, 200.0, 340.0];
const RATE: f64 = 340.0;

pub(crate) async fn run() {
    table(
        "Servers that can do 120, 200 and 340 a second, offered 340 in all",
        "weights | mean ms at each | slowest over fastest | mean ms",
    );
    let row = async |(name, weights): (&str, [u32; 3])| {
        let service = |capacity| Service { exponential: true, ..Service::limited(4, capacity) };
        let pool = fixed_pool(
            CAPACITIES
                .into_iter()
                .zip(weights)
                .map(|(c, weight)| (service(c), format!("--capacity {weight}"))),
        )
        .await;
        let list: String =
            pool.iter().map(|replica| format!("--replica {} ", replica.url())).collect();
        let dispatcher = server_agent(&format!("--plain-clients forward {list}")).await;
        until("all are known", async || dispatcher.status().await["peers"][2]["usable"] == true)
            .await;
        let client = Client::of(&dispatcher);
        let tally = open_loop(RATE, ms(30_000), 1, |_| client.fetch("/")).await;
        let at = |address: String| {
            Tally(tally.0.iter().filter(|sample| sample.origin == address).cloned().collect())
                .mean_ms()
        };
        let means: Vec<f64> =
            pool.iter().map(|replica| at(replica.origin.address().to_string())).collect();
        let spread = means.iter().copied().fold(0.0, f64::max)
            / means.iter().copied().fold(f64::INFINITY, f64::min);
        format!(
            "| {name} | {:.0} / {:.0} / {:.0} | {spread:.1} | {:.0} |",
            means[0],
            means[1],
            means[2],
            tally.assert_no_failure().mean_ms()
        )
    };
    let weights = [
        ("equal", [1, 1, 1]),
        ("by drop rate, 9:11:13", [9, 11, 13]),
        ("by capacity, 6:10:17", [6, 10, 17]),
    ];
    println!("{}", join_all(weights.map(row)).await.join("\n"));
}
