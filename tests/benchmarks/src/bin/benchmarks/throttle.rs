//! Lighter versions: a traffic spike at a capped link, a slow backend, and the thesis' tests IV to IX.

use std::time::Duration;

use fareway_rig::load::{Tally, Traffic, open_loop};
use fareway_rig::versions::{SIZES, VersionedSite, manifest};
use fareway_rig::{Client, Origin, Port, Program, Service, ms, server_agent};
use futures_util::future::join_all;
use tempfile::NamedTempFile;
use tokio::time::sleep;

use crate::report::table;

const POLICIES: [&str; 2] = ["classic", "adaptive"];
const USERS: [usize; 5] = [5, 15, 25, 35, 50];
/// The thesis ranks by bandwidth alone in tests IV and V, and by neither weight in VI and VII. Only
/// `classic` reads these.
const BY_BANDWIDTH: &str = "--load-weight 0";
const BY_HOST: &str = "--load-weight 0 --bandwidth-weight 0";
/// Seconds left for `classic` to settle, and then measured.
const SETTLE: u64 = 14;
const MEASURE: u64 = 10;

pub(crate) async fn run() {
    spike().await;
    slow_backend().await;
    bandwidth_versions().await;
    hosts().await;
    load_versions().await;
    large_manifest().await;
}

fn percentages(fractions: impl IntoIterator<Item = f64>) -> String {
    fractions
        .into_iter()
        .map(|fraction| format!("{:.0}", fraction * 100.0))
        .collect::<Vec<_>>()
        .join(" / ")
}

/// An agent that maps `/` to each origin with its attributes.
async fn agent_over(files: &[(&Origin, &str)], arguments: &str) -> (Program, NamedTempFile) {
    let file = manifest(&[(
        "/",
        files.iter().map(|(origin, more)| format!("url='{}' {more}", origin.url())).collect(),
    )]);
    (server_agent(&format!("--manifest {} {arguments}", file.path().display())).await, file)
}

/// What `users` get, once things have settled, if each asks at most once in `pace`.
async fn settled(agent: &Program, users: usize, pace: Duration) -> Tally {
    let mut traffic = Vec::new();
    for _ in 0..users {
        traffic.push(Traffic::start(&[Client::of(agent)], "/page", pace));
        sleep(pace / users as u32).await;
    }
    sleep(Duration::from_secs(SETTLE)).await;
    traffic.iter_mut().for_each(|user| drop(user.take()));
    sleep(Duration::from_secs(MEASURE)).await;
    Tally(traffic.iter_mut().flat_map(|user| user.take().0).collect())
}

async fn spike() {
    table(
        "A jump from 8 to 200 requests a second, with versions of 40, 10 and 1 kB and a 1 MB/s cap",
        "policy | full before | bodies from the third second, % of the cap | failed | seconds until all are full again",
    );
    let row = async |policy| {
        let site = VersionedSite::start(
            Port::reserve(),
            Service::default(),
            &format!("--bandwidth-cap 1MB/s --policy {policy} {BY_BANDWIDTH}"),
        )
        .await;
        let before = open_loop(8.0, ms(5000), 1, |_| site.fetch())
            .await
            .fraction(|sample| sample.bytes == SIZES[0]);
        let spike = open_loop(200.0, ms(20_000), 2, |_| site.fetch()).await;
        let after = open_loop(8.0, ms(20_000), 3, |_| site.fetch()).await;
        let output: Vec<usize> = (2..20)
            .map(|s| spike.during(f64::from(s)..f64::from(s + 1)).bytes() / 10_000)
            .collect();
        let last_light =
            after.0.iter().filter(|sample| sample.bytes != SIZES[0]).map(|sample| sample.due).max();
        let least = output.iter().min().unwrap();
        let most = output.iter().max().unwrap();
        let failed = spike.failures().len();
        let back = last_light.unwrap_or_default().as_secs_f64();
        format!("| {policy} | {:.0}% | {least} to {most} | {failed} | {back:.1} |", before * 100.0)
    };
    println!("{}", join_all(POLICIES.map(row)).await.join("\n"));
}

async fn slow_backend() {
    table(
        "400 requests a second at a backend that can do 40, from cold, with no cap",
        "manifest | answered within 1 s | full versions",
    );
    for (name, count) in [("full version only", 1), ("with a static stand-in", 2)] {
        let slow = Origin::start(Service { exponential: true, ..Service::limited(4, 40.0) }).await;
        let quick = Origin::start(Service::default()).await;
        let (agent, _file) =
            agent_over(&[(&slow, "load='1'"), (&quick, "load='0'")][..count], "").await;
        let client = Client::of(&agent);
        let tally = open_loop(400.0, ms(15_000), 1, |_| client.fetch("/")).await;
        let in_time = tally.fraction(|sample| sample.status == 200 && sample.latency <= ms(1000));
        println!("| {name} | {:.1}% | {:.1}% |", in_time * 100.0, tally.share(&slow) * 100.0);
    }
}

async fn bandwidth_versions() {
    table(
        "Tests IV and V: % of full / medium / light versions (and % of a 500 kB/s cap), each user asking every 2 s",
        &format!("users | {}", POLICIES.join(" | ")),
    );
    let cell = async |users, policy| {
        let site = VersionedSite::start(
            Port::reserve(),
            Service::default(),
            &format!("--bandwidth-cap 500kB/s --policy {policy} {BY_BANDWIDTH}"),
        )
        .await;
        let tally = settled(&site.agent, users, ms(2000)).await;
        let mix = percentages(SIZES.map(|size| tally.fraction(|sample| sample.bytes == size)));
        format!(" {mix} ({:.0}) |", tally.bytes() as f64 / MEASURE as f64 / 5000.0)
    };
    let row = async |users| {
        format!(
            "| {users} |{}",
            join_all(POLICIES.map(|policy| cell(users, policy))).await.concat()
        )
    };
    println!("{}", join_all([5, 15, 25, 35, 50, 150].map(row)).await.join("\n"));
}

async fn hosts() {
    table(
        "Tests VI and VII: % of requests at each of five hosts, with 30 users",
        "policy | equal hosts | the first two ten times slower",
    );
    let cell = async |policy, slowness: u64| {
        let service = |n| Service {
            exponential: true,
            ..Service::limited(8, 200.0 / if n < 2 { slowness } else { 1 } as f64)
        };
        let origins = join_all((0..5).map(|n| Origin::start(service(n)))).await;
        let files: Vec<_> =
            origins.iter().map(|origin| (origin, "average='40' stdev='40'")).collect();
        let (agent, _file) = agent_over(&files, &format!("--policy {policy} {BY_HOST}")).await;
        let tally = settled(&agent, 30, ms(150)).await;
        format!(" {} |", percentages(origins.iter().map(|origin| tally.share(origin))))
    };
    let row = async |policy| {
        format!(
            "| {policy} |{}",
            join_all([1, 10].map(|slowness| cell(policy, slowness))).await.concat()
        )
    };
    println!(
        "{}",
        join_all(["classic", "least-connections", "adaptive"].map(row)).await.join("\n")
    );
}

async fn load_versions() {
    table(
        "Tests VIII and IX: requests a second at a mean time (and % of heavy / medium / static), each user asking every 250 ms",
        "users | heavy version only | classic | adaptive",
    );
    let cell = async |users, (versions, policy): (usize, &str)| {
        let origins = join_all(
            [Service::limited(4, 25.0), Service::limited(4, 100.0), Service::default()]
                .map(Origin::start),
        )
        .await;
        let weights = [
            "load='1' average='160' stdev='40'",
            "load='0.5' average='40' stdev='10'",
            "load='0' average='1' stdev='5'",
        ];
        let files: Vec<_> = origins.iter().zip(weights).take(versions).collect();
        let (agent, _file) =
            agent_over(&files, &format!("--policy {policy} --queue-time 10s")).await;
        let tally = settled(&agent, users, ms(250)).await;
        let mix = percentages(origins.iter().map(|origin| tally.share(origin)));
        format!(
            " {:.0} at {:.0} ms ({mix}) |",
            tally.0.len() as f64 / MEASURE as f64,
            tally.mean_ms()
        )
    };
    let columns = [(1, "adaptive"), (3, "classic"), (3, "adaptive")];
    let row = async |users| {
        format!("| {users} |{}", join_all(columns.map(|column| cell(users, column))).await.concat())
    };
    println!("{}", join_all(USERS.map(row)).await.join("\n"));
}

async fn large_manifest() {
    table(
        "A manifest with two versions of each path",
        "paths | seconds to start | µs of CPU for each request",
    );
    let origins = crate::wrk::Origins::start().await;
    for count in [10, 100_000] {
        let paths: Vec<String> =
            (0..count).map(|n| format!("/section{}/page{n}", n % 100)).collect();
        let versions = |path: &str| {
            [1, 0].map(|b| format!("url='{}/v{b}{path}' bandwidth='{b}'", origins.urls()[0])).into()
        };
        let file =
            manifest(&paths.iter().map(|path| (path.as_str(), versions(path))).collect::<Vec<_>>());
        let start = std::time::Instant::now();
        let agent = server_agent(&format!("--manifest {}", file.path().display())).await;
        let seconds = start.elapsed().as_secs_f64();
        agent.pin_to(crate::wrk::PROXY_CORE).await;
        let script = format!(
            "function request() local n = math.random(0, {count} - 1) return wrk.format(nil, '/section' .. n % 100 .. '/page' .. n) end"
        );
        let load = crate::wrk::Load { proxy: &agent, address: agent.address, script };
        let cpu = crate::wrk::cpu_for_each(&[load]).await[0];
        println!("| {count} | {seconds:.2} | {cpu:.1} |");
    }
}
