//! `cargo soak [--seconds=N] [--seed=N]`: kills, freezes and restarts replicas and the manager
//! under load. It fails on a failed GET, a corrupt body, a POST delivered twice, or growing memory.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bytes::Bytes;
use fareway_rig::load::open_loop;
use fareway_rig::{
    Answer, Client, Port, Program, Replica, Seen, Service, client_agent, manager, ms, page,
};
use fareway_simulator::arguments::option;
use http::Response;
use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rustix::process::Signal;
use tokio::time::sleep;

const RATE: f64 = 300.0;
const SMALL: usize = 4253;
const LARGE: usize = 1_000_000;

/// What all the web servers have in common.
struct Store {
    content: Bytes,
    orders: Mutex<HashSet<Bytes>>,
    repeated_orders: AtomicUsize,
}

impl Store {
    fn serve(&self, request: &Seen) -> Response<Bytes> {
        if request.method() == "POST" {
            let is_new = self.orders.lock().insert(request.body().clone());
            self.repeated_orders.fetch_add(usize::from(!is_new), Relaxed);
            return page(200, "");
        }
        let size = if request.uri().path() == "/large" { LARGE } else { SMALL };
        let range = request.headers().get("range").and_then(|range| {
            range.to_str().ok()?.strip_prefix("bytes=")?.split('-').next()?.parse().ok()
        });
        let mut response = page(
            if range.is_some() { 206 } else { 200 },
            self.content.slice(range.unwrap_or(0)..size),
        );
        response.headers_mut().insert("etag", "\"v1\"".parse().unwrap());
        if let Some(from) = range {
            response.headers_mut().insert(
                "content-range",
                format!("bytes {from}-{}/{size}", size - 1).parse().unwrap(),
            );
        }
        response
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let duration = Duration::from_secs(option("seconds", 120));
    let seed = option("seed", 1);
    let mut rng = SmallRng::seed_from_u64(seed);
    let content = (0..LARGE).map(|_| rng.random()).collect();
    let store = Arc::new(Store { content, orders: Mutex::default(), repeated_orders: 0.into() });
    let mut manager = manager("--balance shares --state-dir state").await;
    let mut pool = Vec::new();
    for delay in [2, 5, 10, 20] {
        let store = store.clone();
        let service = Service { bandwidth: Some(2e7), ..Service::delayed(delay) }
            .answering(move |request| store.serve(request));
        pool.push(Replica::join(Port::reserve(), service, &manager, "").await);
    }
    pool[0].lists(pool.len()).await;
    let proxy = client_agent("--threads 2").await;
    let site = pool[0].url();
    let client = Client::of(&proxy);
    client.get(&site).await;

    let lost_posts = Arc::new(AtomicUsize::new(0));
    let load = open_loop(RATE, duration, seed, |number| {
        request(client.clone(), site.clone(), number, store.clone(), lost_posts.clone())
    });
    let memory = async {
        let mut samples = Vec::new();
        for _ in 0..4 {
            sleep(duration / 4).await;
            samples.push(proxy.resident_megabytes());
        }
        samples
    };
    let (tally, memory, faults) =
        tokio::join!(load, memory, wreak_havoc(&mut pool, &mut manager, duration, &mut rng));

    let repeated = store.repeated_orders.load(Relaxed);
    println!(
        "{} requests through {faults} faults; the slowest GET took {:.0} ms",
        tally.0.len(),
        slowest_get(&tally)
    );
    println!(
        "failed or corrupt GETs: {}; POSTs delivered twice: {repeated}; POSTs reported lost: {lost_posts:?}",
        tally.failures().len()
    );
    println!("the client agent's resident MB at each quarter: {memory:.1?}");
    tally.assert_no_failure();
    assert_eq!(repeated, 0);
    assert!(memory[3] < 1.3 * memory[1] + 5.0, "memory has grown");
}

fn slowest_get(tally: &fareway_rig::load::Tally) -> f64 {
    let gets = tally.0.iter().filter(|sample| sample.bytes > 0);
    gets.map(|sample| sample.latency.as_secs_f64() * 1e3).fold(0.0, f64::max)
}

/// A POST may fail, as long as it says so; a GET must bring exactly the content.
async fn request(
    client: Client,
    site: String,
    number: usize,
    store: Arc<Store>,
    lost_posts: Arc<AtomicUsize>,
) -> Answer {
    if number % 10 == 1 {
        let answer = client.send("POST", &site, &[], number.to_string()).await;
        lost_posts.fetch_add(usize::from(answer.status != 200), Relaxed);
        return Answer { status: 200, ..Answer::default() };
    }
    let (path, size) = if number.is_multiple_of(30) { ("large", LARGE) } else { ("small", SMALL) };
    match client.get(&format!("{site}/{path}")).await {
        answer if answer.status != 200 || answer.body == store.content[..size] => answer,
        _ => Answer { body: "a corrupt body".into(), ..Answer::default() },
    }
}

/// Strikes one or two processes at a time, so that a replica always lives. Returns how many.
async fn wreak_havoc(
    pool: &mut [Replica],
    manager: &mut Program,
    duration: Duration,
    rng: &mut SmallRng,
) -> usize {
    let start = Instant::now();
    let mut faults = 0;
    let mut programs: Vec<&mut Program> =
        pool.iter_mut().map(|replica| &mut replica.agent).chain([manager]).collect();
    while start.elapsed() < duration {
        let victims: HashSet<usize> = (0..2).map(|_| rng.random_range(0..programs.len())).collect();
        let signal = [Signal::KILL, Signal::STOP, Signal::TERM][rng.random_range(0..3)];
        victims.iter().for_each(|&victim| programs[victim].signal(signal));
        sleep(ms(rng.random_range(500..4000))).await;
        for &victim in &victims {
            match signal {
                Signal::STOP => programs[victim].signal(Signal::CONT),
                _ => programs[victim].restart("").await,
            }
        }
        faults += victims.len();
        sleep(ms(1000)).await;
    }
    faults
}
