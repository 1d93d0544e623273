//! Processor time for each request.

use std::fs;

use fareway_rig::rivals::{Kind, Rival};
use fareway_rig::{Process, client_agent, mirrors};

use crate::builds;
use crate::report::{in_turns, median, plot, rounds, table};
use crate::wrk::{Load, Origins, PROXY_CORE, cpu_for_each, latency};

/// Headers as a plain client might send them.
const HEADERS: &str = "wrk.headers['User-Agent'] = 'wrk'; wrk.headers['Accept'] = '*/*'";
/// A date that no list is newer than, as a client agent that is up to date would send.
const ROUTED: &str = "wrk.headers['Replica-Date'] = 'Fri, 01 Jan 2100 00:00:00 GMT'";

/// Makes wrk's script for a path.
type Script = fn(&str) -> String;

fn plain(path: &str) -> String {
    format!("{HEADERS}; wrk.path = '{path}'")
}

fn routed(path: &str) -> String {
    format!("{}; {ROUTED}", plain(path))
}

fn through_proxy(path: &str) -> String {
    format!("{HEADERS}; wrk.headers['Host'] = 'site.test'; wrk.path = 'http://site.test{path}'")
}

/// For each load, the medians over the rounds of its CPU time and of its ratio to `base` in the round.
async fn costs(loads: &[Load<'_>], rounds: u64, base: impl Fn(&[f64]) -> f64) -> Vec<(f64, f64)> {
    let mut all = Vec::new();
    for _ in 0..rounds {
        all.push(cpu_for_each(loads).await);
    }
    let medians = |n: usize| {
        (
            median(all.iter().map(|round| round[n])),
            median(all.iter().map(|round| round[n] / base(round))),
        )
    };
    (0..loads.len()).map(medians).collect()
}

pub(crate) async fn run() {
    let origins = Origins::start().await;
    let list = origins.urls().map(|url| format!("--replica {url} ")).concat();
    let mut agents = Vec::new();
    for build in builds::all() {
        let proxy = build
            .start("client-agent", &format!("--site site.test={}", origins.urls().join(",")))
            .await;
        let agent =
            build.start("server-agent", &format!("--backend {} {list}", origins.urls()[0])).await;
        agents.push((build.label, proxy, agent));
    }
    let mut rivals = Vec::new();
    for kind in Kind::ALL {
        rivals.push(Rival::balancing(kind, 1, &origins.addresses()).await);
    }
    let mut contenders: Vec<(String, &Process, _, Script)> = Vec::new();
    for (kind, rival) in Kind::ALL.iter().zip(&rivals) {
        contenders.push((kind.name().into(), &rival.process, rival.ports[0].address, plain));
    }
    for (label, proxy, agent) in &agents {
        contenders.push((format!("client agent{label}"), proxy, proxy.address, through_proxy));
        contenders.push((format!("server agent, routed{label}"), agent, agent.address, routed));
        contenders.push((format!("server agent, plain{label}"), agent, agent.address, plain));
    }
    for (_, process, ..) in &contenders {
        process.pin_to(PROXY_CORE).await;
    }
    let load = |index: usize, path: &str| {
        let (_, proxy, address, script) = contenders[index];
        Load { proxy, address, script: script(path) }
    };
    let loads = |path| (0..contenders.len()).map(|index| load(index, path)).collect::<Vec<_>>();
    let best = |round: &[f64]| round[0].min(round[1]);
    // One round's ratio scatters by about 0.05, as much as the differences that matter here.
    let small = costs(&loads("/page"), 4 * rounds(), best).await;
    let large = costs(&loads("/big"), rounds(), best).await;
    let added = in_turns(contenders.len(), async |index, _| {
        let Load { address, script, .. } = load(index, "/page");
        [latency(address, &script).await - latency(origins.addresses()[0], HEADERS).await]
    })
    .await;
    table(
        "CPU for each request, in µs, and its ratio to the better of HAProxy and nginx",
        "proxy | 4 kB | 1 MB | added latency at one connection",
    );
    let names: Vec<&str> = contenders.iter().map(|(name, ..)| name.as_str()).collect();
    for (n, name) in names.iter().enumerate() {
        let [small, large] =
            [small[n], large[n]].map(|(cpu, ratio)| format!("{cpu:.1} ({ratio:.2})"));
        println!("| {name} | {small} | {large} | {:.0} |", added[n][0]);
    }
    let group = |(name, costs): (&str, Vec<(f64, f64)>)| {
        (name.to_owned(), costs.iter().map(|(cpu, _)| *cpu).collect())
    };
    // The chart has the build under test, and then the rivals.
    let order = [3, 4, 5, 0, 1, 2];
    let groups = [("4 kB", small), ("1 MB", large)]
        .map(|(name, costs)| (name, order.map(|n| costs[n]).into()));
    plot("cost", "CPU for each request in µs", &order.map(|n| names[n]), &groups.map(group));
}

/// The client agent's cost as its lists and its directory grow, and as workers share them.
pub(crate) async fn scaling() {
    let origins = Origins::start().await;
    let directory = tempfile::tempdir().unwrap();
    let urls = origins.urls();
    let many_replicas: String = (0..1000).map(|n| format!("{}/r{n}\n", urls[n % 3])).collect();
    let many_sites: String =
        (0..100_000).map(|n| format!("'s{n}.test' = '{}'\n", urls.join(","))).collect();
    let [replicas, sites] = ["replicas.txt", "sites.toml"].map(|name| directory.path().join(name));
    fs::write(&replicas, many_replicas).unwrap();
    fs::write(&sites, format!("[site]\n{many_sites}")).unwrap();
    let any_site = format!(
        "{HEADERS}; function request() local host = 's' .. math.random(0, 99999) .. '.test'
         return 'GET http://' .. host .. '/page HTTP/1.1\\r\\nHost: ' .. host .. '\\r\\nUser-Agent: wrk\\r\\nAccept: */*\\r\\n\\r\\n' end"
    );
    let cases = [
        ("one site, 3 replicas", mirrors(urls.clone(), "").await, through_proxy("/page")),
        (
            "one site, 1,000 replicas",
            mirrors([format!("@{}", replicas.display())], "").await,
            through_proxy("/page"),
        ),
        (
            "100,000 sites, all in use",
            client_agent(&format!("--config {}", sites.display())).await,
            any_site,
        ),
        ("one site, two workers", mirrors(urls, "--threads 2").await, through_proxy("/page")),
    ];
    for (_, proxy, _) in &cases[..3] {
        proxy.pin_to(PROXY_CORE).await;
    }
    let loads = cases.each_ref().map(|(_, proxy, script)| Load {
        proxy,
        address: proxy.address,
        script: script.clone(),
    });
    let results = costs(&loads, rounds(), |round| round[0]).await;
    table("The client agent's CPU for each request", "case | µs | ratio | resident MB");
    for ((name, proxy, _), (cpu, ratio)) in cases.iter().zip(&results) {
        println!("| {name} | {cpu:.1} | {ratio:.2} | {:.0} |", proxy.resident_megabytes());
    }
}
