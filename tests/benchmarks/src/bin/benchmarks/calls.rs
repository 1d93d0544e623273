//! gRPC on unequal servers, against Envoy's least request.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use fareway_proxy::body;
use fareway_rig::http2::{Http2Client, Http2Options, Http2Server, call, call_answer};
use fareway_rig::load::open_loop;
use fareway_rig::rivals::Rival;
use fareway_rig::{Sidecar, server_agent};
use fareway_simulator::arguments::option;
use futures_util::future::join_all;
use parking_lot::Mutex;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand_distr::{Distribution, Exp1};
use tokio::sync::Semaphore;

use crate::report::{in_turns, table};

/// Each server's mean seconds for a call. Together they can take 550 a second.
const MEANS: [f64; 4] = [0.02, 0.02, 0.04, 0.08];
const WORKERS: usize = 4;
const RATE: f64 = 350.0;
const CLIENTS: usize = 4;
const WARM_UP: f64 = 3.0;

fn server(mean: f64) -> Http2Server {
    let state =
        Arc::new((Semaphore::new(WORKERS), Mutex::new(SmallRng::seed_from_u64(mean.to_bits()))));
    Http2Server::start(Http2Options::default(), move |request| {
        let state = state.clone();
        async move {
            drop(body::collect(request.into_body(), 100).await);
            let _worker = state.0.acquire().await;
            let scale: f64 = Exp1.sample(&mut *state.1.lock());
            tokio::time::sleep(Duration::from_secs_f64(mean * scale)).await;
            call_answer(mean)
        }
    })
}

async fn measure(ports: impl Iterator<Item = SocketAddr>, seed: u64) -> [f64; 2] {
    let channels = join_all(ports.map(Http2Client::connect)).await;
    let seconds = WARM_UP + option("seconds", 10) as f64;
    let tally = open_loop(RATE, Duration::from_secs_f64(seconds), seed, |n| {
        let channel = channels[n % CLIENTS].clone();
        async move {
            let answer = channel.send(call("/test.Store/Get", body::full(&[0; 5][..]))).await;
            assert_eq!(answer.header("grpc-status"), "0", "{answer:?}");
            answer
        }
    });
    let tally = tally.await.during(WARM_UP..seconds);
    [tally.mean_ms(), tally.quantile_ms(0.99)]
}

pub(crate) async fn run() {
    let names = ["Envoy", "client agents", "with server agents too"];
    let results = in_turns(names.len(), async |index, round| {
        let servers = MEANS.map(server);
        if index == 0 {
            let envoy =
                Rival::envoy_for_grpc(CLIENTS, &servers.each_ref().map(|s| s.port.address)).await;
            return measure(envoy.ports.iter().map(|port| port.address), round).await;
        }
        let agent = async |s: &Http2Server| server_agent(&format!("--backend {}", s.url())).await;
        let agents = join_all(servers.iter().filter(|_| index == 2).map(agent)).await;
        let urls =
            (0..MEANS.len()).map(|n| agents.get(n).map_or(servers[n].url(), |agent| agent.url()));
        let sidecars = join_all((0..CLIENTS).map(|_| Sidecar::start(urls.clone(), ""))).await;
        measure(sidecars.iter().map(|sidecar| sidecar.port.address), round).await
    })
    .await;
    table("gRPC on unequal servers, in ms", "through | mean | p99 | mean to Envoy's");
    for (name, [mean, p99]) in names.iter().zip(&results) {
        println!("| {name} | {mean:.1} | {p99:.0} | {:.2} |", mean / results[0][0]);
    }
}
