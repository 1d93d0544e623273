//! The packet-rewriting paper's experiment: three equal servers, with users spread 4:1:1, each of
//! whom thinks for a while between requests and opens a new connection for each.

use std::time::Duration;

use fareway_rig::load::{Sample, Tally};
use fareway_rig::network::Network;
use fareway_rig::{Client, Service, page, token_flag};
use fareway_simulator::arguments::option;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use crate::report::{in_turns, table};

const USERS: u64 = 1500;
const THINKING: f64 = 1.35;
const CAPACITY: f64 = 400.0;
const WARM_UP: u64 = 6;
const MODES: [(&str, &str); 5] = [
    ("no balancing", ""),
    ("stateless", "--plain-clients packets --peer-choice hash --max-load 0"),
    ("forward", "--plain-clients forward"),
    ("redirect", "--plain-clients redirect"),
    ("packets", "--plain-clients packets"),
];

async fn user(number: u64, seed: u64, start: Instant, length: Duration) -> Vec<Sample> {
    let mut rng = SmallRng::seed_from_u64(seed * USERS + number);
    let mut samples = Vec::new();
    let home = Network::url([1, 1, 1, 1, 2, 3][number as usize % 6]);
    loop {
        let thought = Duration::from_secs_f64(THINKING * rng.sample::<f64, _>(rand_distr::Exp1));
        if start.elapsed() + thought > length {
            return samples;
        }
        sleep(thought).await;
        let due = Instant::now();
        samples.push(Sample::new(start, due, &Client::follow(format!("{home}/")).await));
    }
}

/// The mean delay in ms, the imbalance index, requests a second, and failures.
async fn measure(arguments: &str, seed: u64) -> [f64; 4] {
    let network = Network::new(3);
    let (_file, token) = token_flag("token-file", "a-token-of-sufficient-length");
    let list = [1, 2, 3].map(|host| format!("--replica {} ", Network::url(host))).concat();
    let mut pool = Vec::new();
    for host in 1..=3 {
        let service = Service { exponential: true, ..Service::limited(8, CAPACITY) }
            .answering(|_| page(200, vec![b'x'; 4253]));
        pool.push(
            network
                .replica(host, service, &format!("{list} {token} --interface eth0 {arguments}"))
                .await,
        );
    }
    let start = Instant::now();
    let seconds = WARM_UP + option("seconds", 20);
    let users: JoinSet<_> =
        (0..USERS).map(|number| user(number, seed, start, Duration::from_secs(seconds))).collect();
    let all = Tally(users.join_all().await.concat());

    let served = |(second, address): (u64, String)| {
        all.0
            .iter()
            .filter(|sample| {
                (sample.due + sample.latency).as_secs() == second && sample.origin == address
            })
            .count() as f64
    };
    let cells = (WARM_UP..seconds).flat_map(|second| {
        pool.iter().map(move |replica| (second, replica.origin.address().to_string()))
    });
    let mut loads: Vec<f64> = cells.map(served).collect();
    loads.sort_by(f64::total_cmp);
    let mean = loads.iter().sum::<f64>() / loads.len() as f64;
    let spread = loads[loads.len() * 9 / 10] - loads[loads.len() / 10];
    [
        all.during(WARM_UP as f64..seconds as f64).mean_ms(),
        1.0 + spread / 2.0 / mean,
        3.0 * mean,
        all.failures().len() as f64,
    ]
}

pub(crate) async fn run() {
    let results =
        in_turns(MODES.len(), async |mode, round| measure(MODES[mode].1, round).await).await;
    table(
        "Three servers that can do 400 a second, and 1,500 users spread 4:1:1",
        "mode | mean ms | to no balancing | imbalance index | requests a second | failed",
    );
    for ((name, _), [mean, imbalance, rate, failed]) in MODES.iter().zip(&results) {
        println!(
            "| {name} | {mean:.0} | {:.2} | {imbalance:.2} | {rate:.0} | {failed} |",
            mean / results[0][0]
        );
    }
}
