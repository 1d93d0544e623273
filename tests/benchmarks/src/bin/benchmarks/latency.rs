//! What users wait for: open-loop arrivals, with latency counted from when a request was due.

use std::any::Any;
use std::time::{Duration, Instant};

use bytes::Bytes;
use fareway_rig::load::{Tally, closed_loop, open_loop};
use fareway_rig::rivals::{Kind, Rival};
use fareway_rig::{Client, Origin, Port, Service, client_agent, mirrors, page};
use fareway_simulator::arguments::option;
use fareway_simulator::{Scenario, ServerSpec};
use futures_util::future::join_all;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tokio::time::sleep;

use crate::report::{in_turns, median, plot, table};

const CONTENDERS: [&str; 4] = ["Fareway", "HAProxy", "nginx", "Squid"];
const WARM_UP: f64 = 4.0;

#[derive(Clone, Copy, PartialEq)]
enum Twist {
    None,
    /// The first server answers 503 at once.
    Failing,
    /// One request in ten is for a megabyte, and the nearest mirror has a tenth of the bandwidth.
    MixedSizes,
}

fn cases() -> Vec<(Scenario, Twist)> {
    let at = |millis: f64| ServerSpec { distance: millis / 1e3, ..Scenario::mirrors().servers[0] };
    let mirrors = |name, distances: [f64; 4], rate| Scenario {
        name,
        servers: distances.map(at).into(),
        rate,
        ..Scenario::mirrors()
    };
    vec![
        (Scenario::mirrors(), Twist::None),
        (Scenario::unequal(), Twist::None),
        (Scenario::roving_slowdown(), Twist::None),
        (mirrors("one of four answers 503", [20.0; 4], 100.0), Twist::Failing),
        (mirrors("mixed sizes", [10.0, 40.0, 80.0, 150.0], 50.0), Twist::MixedSizes),
    ]
}

/// Fresh servers, and one contender's balancers before them.
struct Site {
    origins: Vec<Origin>,
    clients: Vec<Client>,
    /// What goes before a path in a request's target.
    base: String,
    _processes: Box<dyn Any>,
}

impl Site {
    async fn start(scenario: &Scenario, twist: Twist, contender: usize) -> Self {
        let start = |(index, spec)| Origin::start(service(index, spec, twist));
        let origins = join_all(scenario.servers.iter().enumerate().map(start)).await;
        if contender > 0 {
            let addresses: Vec<_> = origins.iter().map(Origin::address).collect();
            let rival =
                Rival::balancing(Kind::ALL[contender - 1], scenario.clients, &addresses).await;
            let clients = rival.ports.iter().map(|port| Client::direct(port.address)).collect();
            return Self { origins, clients, base: String::new(), _processes: Box::new(rival) };
        }
        if !scenario.has_agents {
            let proxy = mirrors(origins.iter().map(Origin::url), "").await;
            return Self {
                origins,
                clients: vec![Client::of(&proxy)],
                base: "http://site.test".into(),
                _processes: Box::new(proxy),
            };
        }
        let ports: Vec<Port> = origins.iter().map(|_| Port::reserve()).collect();
        let list: String = ports.iter().map(|port| format!("--replica {} ", port.url())).collect();
        let mut agents = Vec::new();
        for (port, origin) in ports.into_iter().zip(&origins) {
            agents.push(
                port.start("server-agent", &format!("--backend {} {list}", origin.url())).await,
            );
        }
        let proxies = join_all((0..scenario.clients).map(|_| client_agent(""))).await;
        let clients = proxies.iter().map(Client::of).collect();
        let base = agents[0].url();
        Self { origins, clients, base, _processes: Box::new((agents, proxies)) }
    }

    async fn rove(&self, scenario: &Scenario) {
        let start = Instant::now();
        loop {
            for (index, (origin, spec)) in self.origins.iter().zip(&scenario.servers).enumerate() {
                let work = spec.service * scenario.slowness(index, start.elapsed().as_secs_f64());
                origin.change(|service| service.work = Duration::from_secs_f64(work));
            }
            sleep(Duration::from_millis(20)).await;
        }
    }
}

fn service(index: usize, spec: &ServerSpec, twist: Twist) -> Service {
    if twist == Twist::Failing && index == 0 {
        return Service::default().answering(|_| page(503, ""));
    }
    let small = Bytes::from(vec![b'x'; 4253]);
    let large = Bytes::from(vec![b'x'; 1_000_000]);
    let service = Service {
        work: Duration::from_secs_f64(spec.service),
        exponential: true,
        workers: spec.workers,
        distance: Duration::from_secs_f64(spec.distance),
        bandwidth: (twist == Twist::MixedSizes).then_some(if index == 0 { 2e6 } else { 2e7 }),
        ..Service::default()
    };
    service.answering(move |request| {
        page(200, if request.uri().path().ends_with(".bin") { &large } else { &small }.clone())
    })
}

/// The requests after the warm-up, and for each of all how many more the servers saw.
async fn measure(scenario: &Scenario, twist: Twist, contender: usize, round: u64) -> (Tally, f64) {
    let site = Site::start(scenario, twist, contender).await;
    let mut rng = SmallRng::seed_from_u64(round);
    let seconds = WARM_UP + option("seconds", 24) as f64;
    let load = open_loop(scenario.rate, Duration::from_secs_f64(seconds), round, |number| {
        let is_large = twist == Twist::MixedSizes && rng.random_bool(0.1);
        let path =
            if is_large { format!("/files/{number}.bin") } else { format!("/pages/{number}.html") };
        site.clients[rng.random_range(0..site.clients.len())].fetch(&format!("{}{path}", site.base))
    });
    let tally = tokio::select! {
        tally = load => tally,
        () = site.rove(scenario), if scenario.slowdown.is_some() => unreachable!(),
    };
    let seen = site.origins.iter().map(|origin| origin.requests() + origin.probes()).sum::<usize>();
    (tally.during(WARM_UP..seconds), seen as f64 / tally.0.len() as f64 - 1.0)
}

/// The scenarios run side by side, since each needs little of the processor.
pub(crate) async fn run() {
    let cases = cases();
    let results = join_all(cases.iter().map(|(scenario, twist)| {
        in_turns(CONTENDERS.len(), async |contender, round| {
            let (tally, extra) = measure(scenario, *twist, contender, round).await;
            [tally.mean_ms(), tally.quantile_ms(0.99), tally.failures().len() as f64, extra]
        })
    }))
    .await;
    table(
        "Latency in ms, mean / p99",
        &format!("scenario | {} | Fareway to HAProxy | its extra requests", CONTENDERS.join(" | ")),
    );
    for ((scenario, _), figures) in cases.iter().zip(&results) {
        let cell = |[mean, p99, failed, _]: &[f64; 4]| {
            format!(
                " {mean:.0} / {p99:.0}{} |",
                if *failed > 0.0 { format!(", {failed} failed") } else { String::new() }
            )
        };
        let cells = figures.iter().map(cell).collect::<String>();
        let [ours, theirs] = [figures[0], figures[1]];
        println!(
            "| {} |{cells} {:.2} / {:.2} | {:.1}% |",
            scenario.name,
            ours[0] / theirs[0],
            ours[1] / theirs[1],
            100.0 * ours[3]
        );
    }
    let means = |((scenario, _), figures): (&(Scenario, Twist), &Vec<[f64; 4]>)| {
        (scenario.name.to_owned(), figures[..3].iter().map(|figures| figures[0]).collect())
    };
    plot(
        "latency",
        "Mean latency in ms",
        &CONTENDERS,
        &cases.iter().zip(&results).map(means).collect::<Vec<_>>(),
    );
}

/// A browser's page of 30 parts on 6 connections, once a minute, from the ten mirrors.
pub(crate) async fn bursts() {
    let scenario = Scenario::mirrors();
    let sites = join_all(
        (0..CONTENDERS.len()).map(|contender| Site::start(&scenario, Twist::None, contender)),
    )
    .await;
    let mut times = vec![Vec::new(); sites.len()];
    let mut minutes = tokio::time::interval(Duration::from_secs(60));
    for _ in 0..=crate::report::rounds() {
        minutes.tick().await;
        for (site, times) in sites.iter().zip(&mut times) {
            let client = site.clients[0].clone().without_keep_alive();
            let start = Instant::now();
            closed_loop(&client, &format!("{}/page", site.base), 30, 6).await.assert_no_failure();
            times.push(start.elapsed().as_secs_f64() * 1e3);
        }
    }
    table(
        "A burst once a minute: ms for the whole page",
        &format!("burst | {} | Fareway to HAProxy", CONTENDERS.join(" | ")),
    );
    for (name, range) in [("the first", 0..1), ("later ones", 1..times[0].len())] {
        let medians: Vec<f64> =
            times.iter().map(|times| median(times[range.clone()].iter().copied())).collect();
        let cells: String = medians.iter().map(|time| format!(" {time:.0} |")).collect();
        println!("| {name} |{cells} {:.2} |", medians[0] / medians[1]);
    }
}
