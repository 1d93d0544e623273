//! WebSeAl's four experiments, with its estimator and with the default.
//!
//! The paper used ten real mirrors, whose times it does not give. These are mocks at the distances
//! of the simulator's ten.

use std::time::Duration;

use fareway_rig::load::{Tally, closed_loop};
use fareway_rig::{Client, Origin, Port, Replica, Service, client_agent, manager, mirrors, page};
use fareway_simulator::Scenario;
use futures_util::future::join_all;

use crate::report::{in_turns, table};

const ESTIMATORS: [&str; 2] = ["window", "predictive"];
const SITE: &str = "http://site.test/";
/// The paper's file, and its client's threads.
const FILE: [u8; 4253] = [b'x'; _];
const THREADS: usize = 5;
/// The paper's closest mirror took this many times as long in its second experiment as in its first.
const SLOWDOWN: f64 = 1295.3 / 266.9;

pub(crate) async fn run() {
    let figures = [
        "1: total time over that of the closest alone, %",
        "1: at the closest, %",
        "2: total time over that of the closest alone, %",
        "2: at the closest, %",
        "3: at the closest before its load, %",
        "3: during it, %",
        "3: after it, %",
        "3: at the second closest during it, %",
        "4: requests at the first server",
        "4: at the second",
        "4: at the one that leaves",
        "4: at the one that joins",
    ];
    let results = in_turns::<12>(ESTIMATORS.len(), async |contender, _| {
        let flag = format!("--estimator {}", ESTIMATORS[contender]);
        let all = [
            &against_the_closest(&flag, 1.0).await[..],
            &against_the_closest(&flag, SLOWDOWN).await,
            &passing_load(&flag).await,
            &changing_pool(&flag).await,
        ];
        all.concat().try_into().unwrap()
    })
    .await;
    table("WebSeAl's experiments", "experiment | window | predictive");
    for (index, name) in figures.iter().enumerate() {
        println!("| {name} | {:.1} | {:.1} |", results[0][index], results[1][index]);
    }
}

fn service(distance: f64, work: f64) -> Service {
    let distance = Duration::from_secs_f64(distance);
    let work = Duration::from_secs_f64(work);
    Service { distance, work, exponential: true, ..Service::default() }
        .answering(|_| page(200, &FILE[..]))
}

/// The closest comes first.
async fn ten_mirrors() -> Vec<Origin> {
    let servers = Scenario::mirrors().servers;
    join_all(servers.iter().map(|spec| Origin::start(service(spec.distance, spec.service)))).await
}

fn slow_down(mirror: &Origin, factor: f64) {
    mirror.change(|service| {
        service.distance = service.distance.mul_f64(factor);
        service.work = service.work.mul_f64(factor);
    });
}

async fn fetch(client: &Client, target: &str, count: usize) -> Tally {
    let tally = closed_loop(client, target, count, THREADS).await;
    tally.assert_no_failure();
    tally
}

async fn against_the_closest(flag: &str, slowdown: f64) -> [f64; 2] {
    let all = ten_mirrors().await;
    slow_down(&all[0], slowdown);
    let direct = fetch(&Client::direct(all[0].address()), "/", 1000).await;
    let proxy = mirrors(all.iter().map(Origin::url), flag).await;
    let routed = fetch(&Client::of(&proxy), SITE, 1000).await;
    [routed.mean_ms() / direct.mean_ms() - 1.0, routed.share(&all[0])].map(|part| 100.0 * part)
}

async fn passing_load(flag: &str) -> [f64; 4] {
    let all = ten_mirrors().await;
    let proxy = mirrors(all.iter().map(Origin::url), flag).await;
    let client = Client::of(&proxy);
    let before = fetch(&client, SITE, 300).await;
    slow_down(&all[0], SLOWDOWN);
    let during = fetch(&client, SITE, 300).await;
    slow_down(&all[0], 1.0 / SLOWDOWN);
    let after = fetch(&client, SITE, 400).await;
    [(&before, 0), (&during, 0), (&after, 0), (&during, 1)]
        .map(|(tally, mirror)| 100.0 * tally.share(&all[mirror]))
}

async fn changing_pool(flag: &str) -> [f64; 4] {
    let manager = manager("").await;
    let join = async || Replica::join(Port::reserve(), service(0.02, 0.005), &manager, "").await;
    let mut pool = vec![join().await, join().await, join().await];
    join_all(pool.iter().map(|replica| replica.lists(3))).await;
    let proxy = client_agent(flag).await;
    let client = Client::of(&proxy);
    let site = pool[0].url();
    fetch(&client, &site, 300).await;
    pool.push(join().await);
    pool[0].lists(4).await;
    fetch(&client, &site, 400).await;
    pool[2].agent.stop().await;
    fetch(&client, &site, 300).await;
    [0, 1, 2, 3].map(|index| pool[index].origin.requests() as f64)
}
