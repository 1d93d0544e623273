//! Four nginx caches, none of which can hold a third of the files, against HAProxy's consistent hash.

use std::net::SocketAddr;
use std::time::Duration;

use fareway_rig::load::open_loop;
use fareway_rig::rivals::Rival;
use fareway_rig::{Client, DelayLine, Nginx, Origin, Port, Service, Sidecar, ms};
use fareway_simulator::arguments::option;
use futures_util::future::join_all;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::report::{in_turns, table};

const FILES: u32 = 600;
const RATE: f64 = 200.0;
const CLIENTS: usize = 4;
const WARM_UP: f64 = 12.0;
/// Milliseconds: what a miss adds, and what a cache takes.
const MISS: u64 = 40;
const HIT: u64 = 4;

/// `count` balancers by a consistent hash of what `balance` names, with bounded loads.
pub(crate) async fn hashing_haproxy(balance: &str, count: usize, servers: &[SocketAddr]) -> Rival {
    let ports = Vec::from_iter((0..count).map(|_| Port::reserve()));
    let servers: String =
        servers.iter().enumerate().map(|(n, at)| format!("  server s{n} {at}\n")).collect();
    let rules = format!(
        "mode http\n  balance {balance}\n  hash-type consistent\n  hash-balance-factor 150\n  http-reuse always"
    );
    let section = |(n, port): (usize, &Port)| {
        format!("listen b{n}\n  bind {}\n  {rules}\n{servers}", port.address)
    };
    Rival::haproxy(&ports.iter().enumerate().map(section).collect::<String>(), ports).await
}

/// The mean time in ms, and the percentage of misses. `options` are Fareway's, or `None` for HAProxy.
async fn measure(options: Option<&str>, slowness: u64, seed: u64) -> [f64; 2] {
    let origin = Origin::start(Service::delayed(MISS)).await;
    // nginx makes room in a full zone of keys by itself. The smallest has about 190.
    let zone = "proxy_cache_path cache keys_zone=files:32k; error_log /dev/null;";
    let rules = format!(
        "location / {{ proxy_pass {}; proxy_cache files; proxy_cache_valid 1h; }}",
        origin.url()
    );
    let caches = join_all((0..4).map(|_| Nginx::start_with(zone, "", &rules))).await;
    let line =
        |(cache, times): (&Nginx, u64)| DelayLine::start(cache.port.address, ms(HIT * times));
    let lines = Vec::from_iter(caches.iter().zip([slowness, 1, 1, 1]).map(line));
    let haproxy =
        hashing_haproxy("uri", CLIENTS, &Vec::from_iter(lines.iter().map(|l| l.port.address)))
            .await;
    let items = lines.iter().map(|line| line.port.url()).chain(options.map(String::from));
    let sidecars = join_all((0..CLIENTS).map(|_| Sidecar::start(items.clone(), ""))).await;
    let port = |n: usize| if options.is_some() { &sidecars[n].port } else { &haproxy.ports[n] };
    let clients = Vec::from_iter((0..CLIENTS).map(|n| Client::direct(port(n).address)));
    let mut rng = SmallRng::seed_from_u64(seed);
    let mut play = async |seconds: f64| {
        let ask = |n: usize| {
            clients[n % CLIENTS].fetch(&format!("/files/{}", rng.random_range(0..FILES)))
        };
        open_loop(RATE, Duration::from_secs_f64(seconds), seed, ask).await
    };
    play(WARM_UP).await;
    let before = origin.requests();
    let tally = play(option("seconds", 10) as f64).await;
    let misses = (origin.requests() - before) as f64;
    [tally.assert_no_failure().mean_ms(), 100.0 * misses / tally.0.len() as f64]
}

pub(crate) async fn run() {
    let slownesses = [1, 8];
    // They need little processor time, and run side by side.
    let results = in_turns(slownesses.len(), async |index, round| {
        let contenders = [None, Some(""), Some("+affinity=path")];
        let all =
            join_all(contenders.map(|options| measure(options, slownesses[index], round))).await;
        <[f64; 6]>::try_from(all.concat()).unwrap()
    })
    .await;
    table(
        "Mean time in ms, and misses",
        "one cache is slower by | HAProxy | Fareway | with affinity | to HAProxy",
    );
    for (slowness, figures) in slownesses.iter().zip(results) {
        let cells =
            Vec::from_iter(figures.chunks(2).map(|one| format!("{:.1}, {:.0}%", one[0], one[1])));
        println!("| {slowness} | {} | {:.2} |", cells.join(" | "), figures[4] / figures[0]);
    }
}
