//! A backend past its capacity, and slow clients.

use std::time::Duration;

use bytes::Bytes;
use fareway_rig::load::{Tally, open_loop};
use fareway_rig::raw::Wire;
use fareway_rig::rivals::Rival;
use fareway_rig::{Client, Origin, Port, Process, Program, Service, ms, page, server_agent};
use fareway_simulator::arguments::option;
use tokio::time::sleep;

use crate::report::{in_turns, table};

/// Requests a second that the backend can do, on this many workers.
const CAPACITY: f64 = 100.0;
const WORKERS: usize = 4;
/// Seconds of calm before the spike of twelve times capacity, and of that spike.
const CALM: f64 = 3.0;
const MANY: f64 = 30.0;
const CONTENDERS: [&str; 2] = ["Fareway", "HAProxy"];
/// The time within which an answer is still of use.
const IN_TIME: Duration = ms(1500);

pub(crate) async fn run() {
    from_cold().await;
    spike().await;
}

enum Front {
    Fareway(Program),
    HaProxy(Rival),
}

impl Front {
    /// HAProxy is told the backend's workers, and both are told which path is vital.
    async fn start(contender: usize, origin: &Origin) -> Self {
        if contender == 0 {
            return Self::Fareway(
                server_agent(&format!("--backend {} --shed-last /vital", origin.url())).await,
            );
        }
        let port = Port::reserve();
        let section = format!(
            "listen site\n  mode http\n  bind {}\n  timeout queue 500ms\n  http-reuse always\n  \
             http-request set-priority-class int(-1) if {{ path_beg /vital }}\n  \
             server s {} maxconn {}\n",
            port.address,
            origin.address(),
            2 * WORKERS
        );
        Self::HaProxy(Rival::haproxy(&section, vec![port]).await)
    }

    fn client(&self) -> Client {
        match self {
            Self::Fareway(agent) => Client::of(agent),
            Self::HaProxy(rival) => Client::direct(rival.ports[0].address),
        }
    }
}

async fn backend() -> Origin {
    Origin::start(Service { exponential: true, ..Service::limited(WORKERS, CAPACITY) }).await
}

fn count_served(tally: &Tally, within: Duration) -> f64 {
    tally.0.iter().filter(|sample| sample.status == 200 && sample.latency <= within).count() as f64
}

fn slowest_refusal(tally: &Tally) -> f64 {
    tally.failures().iter().map(|sample| sample.latency.as_secs_f64()).fold(0.0, f64::max)
}

async fn from_cold() {
    table(
        "300 requests a second for 10 s, from cold, at a backend that can do 100",
        "proxy | served within 1.5 s, a second from the third on | slowest refusal, s",
    );
    let measure = async |contender, round| {
        let origin = backend().await;
        let front = Front::start(contender, &origin).await;
        let client = front.client();
        let tally = open_loop(3.0 * CAPACITY, ms(10_000), round, |_| client.fetch("/")).await;
        [count_served(&tally.during(3.0..10.0), IN_TIME) / 7.0, slowest_refusal(&tally)]
    };
    for (name, [served, refusal]) in CONTENDERS.iter().zip(in_turns(2, measure).await) {
        println!("| {name} | {served:.0} | {refusal:.1} |");
    }
}

async fn spike() {
    table(
        "A traffic spike of 12 times capacity for 30 s, with 30 vital requests a second",
        "proxy | vital served, % | their median / longest ms | goodput, % of capacity | the same within 1.5 s | the same from the tenth second",
    );
    let measure = async |contender, round| {
        let origin = backend().await;
        let front = Front::start(contender, &origin).await;
        let client = front.client();
        let seconds = Duration::from_secs_f64;
        let spike = async {
            open_loop(30.0, seconds(CALM), round + 10, |_| client.fetch("/"))
                .await
                .assert_no_failure();
            open_loop(12.0 * CAPACITY - 30.0, seconds(MANY), round + 20, |_| client.fetch("/"))
                .await
        };
        let vital = open_loop(30.0, seconds(CALM + MANY), round, |_| client.fetch("/vital"));
        let (vital, spike) = tokio::join!(vital, spike);
        let goodput = |from: f64, within| {
            let served = count_served(&spike.during(from..MANY), within)
                + count_served(&vital.during(CALM + from..CALM + MANY), within);
            served / (MANY - from) / CAPACITY * 100.0
        };
        let in_spike = vital.during(CALM..CALM + MANY);
        [
            in_spike.fraction(|sample| sample.status == 200) * 100.0,
            in_spike.quantile_ms(0.5),
            in_spike.quantile_ms(1.0),
            goodput(0.0, Duration::MAX),
            goodput(0.0, IN_TIME),
            goodput(10.0, IN_TIME),
        ]
    };
    for (name, [vital, median, longest, all, in_time, later]) in
        CONTENDERS.iter().zip(in_turns(2, measure).await)
    {
        println!(
            "| {name} | {vital:.1} | {median:.0} / {longest:.0} | {all:.0} | {in_time:.0} | {later:.0} |"
        );
    }
}

/// Each client's connection and its backend's take a descriptor, here and in the agent.
pub(crate) async fn slow_clients() {
    let count = option("clients", 10_000) as usize;
    table(
        &format!("The server agent's resident MB with {count} slow clients"),
        "clients | after 5 s | after 20 s | ms for another client's page",
    );
    let form = "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 200000\r\n\r\n";
    let get = |path| format!("GET {path} HTTP/1.1\r\nHost: a\r\n\r\n");
    for (name, request, count) in [
        ("that trickle a form", form.to_owned(), count),
        ("that read 100 kB slowly", get("/100000"), count),
        ("that read 10 MB slowly, half as many", get("/10000000"), count / 2),
    ] {
        let content = Bytes::from(vec![b'x'; 10_000_000]);
        let sized = move |seen: &fareway_rig::Seen| {
            page(200, content.slice(..seen.uri().path()[1..].parse().unwrap_or(10)))
        };
        let origin = Origin::start(Service::default().answering(sized)).await;
        let agent = server_agent(&format!("--backend {} --threads 2", origin.url())).await;
        let mut wires = Vec::new();
        for number in 0..count {
            wires.push_mut(Wire::connect_narrowly(agent.address).await).send(&request).await;
            if number % 50 == 0 {
                sleep(ms(50)).await;
            }
        }
        let early = trickle(&mut wires, request == form, 5, &agent).await;
        let late = trickle(&mut wires, request == form, 15, &agent).await;
        let start = std::time::Instant::now();
        assert_eq!(Client::of(&agent).get("/").await.status, 200);
        println!(
            "| {name} | {early:.0} | {late:.0} | {:.0} |",
            start.elapsed().as_secs_f64() * 1e3
        );
    }
}

/// Has each client send or read a little once a second, and returns the agent's resident MB.
async fn trickle(wires: &mut [Wire], is_sending: bool, seconds: u32, agent: &Process) -> f64 {
    for _ in 0..seconds {
        for wire in wires.iter_mut() {
            if is_sending {
                assert!(wire.send([b'x'; 20]).await);
            } else {
                let _ = wire.socket.try_read(&mut [0; 1000]);
            }
        }
        sleep(ms(1000)).await;
    }
    agent.resident_megabytes()
}
