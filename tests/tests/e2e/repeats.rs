//! A request that is not idempotent reaches an application at most once, through any chain of agents
//! and whatever the application answers.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

use fareway_rig::raw::{Scripted, Wire, header};
use fareway_rig::versions::manifest;
use fareway_rig::{
    Client, Port, Program, Service, client_agent, fixed_pool, mirrors, page, server_agent, until,
};
use futures_util::future::join_all;
use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::SITE;

const CASES: u64 = 150;
const STATUSES: [u16; 10] = [200, 404, 407, 421, 429, 500, 502, 502, 503, 504];
const HEADERS: [&str; 11] = [
    "Proxy-Status: fareway-client; error=connection_refused",
    "Proxy-Status: fareway-server; error=connection_refused; details=\"x\"",
    "Proxy-Status: fareway-server; error=connection_limit_reached",
    "Proxy-Status: fareway-server; error=connection_timeout; request=\"AAAAAAAA\"",
    "Replica-Declined: busy",
    "Replica-Date: Thu, 01 Jan 2026 00:00:00 GMT",
    "Retry-After: 1",
    "Via: 1.1 other",
    "Via: caf\u{e9}",
    "Connection: close",
    "Connection: via, proxy-status",
];

/// How often each order has reached an application.
type Runs = Arc<Mutex<HashMap<u64, u32>>>;

/// An application that takes an order, and then does what the order's number draws. It may call a dead
/// service through one of `agents`, with its own request's headers, and pass the whole answer on.
async fn application(runs: Runs, agents: [SocketAddr; 2], dead: SocketAddr) -> Scripted {
    Scripted::start(move |mut wire| {
        let runs = runs.clone();
        async move {
            let Some(head) = wire.through("\r\n\r\n").await else { return };
            let head = String::from_utf8_lossy(&head).into_owned();
            let Some(order) = header(&head, "x-order").and_then(|order| order.parse().ok()) else {
                wire.send("HTTP/1.1 204 OK\r\nConnection: close\r\n\r\n").await;
                return;
            };
            *runs.lock().entry(order).or_default() += 1;
            let rng = &mut SmallRng::seed_from_u64(order);
            let answer = match rng.random_range(0..8) {
                0 => String::new(),
                1 => "HTTP/1.1 50".into(),
                agent @ (2 | 3) => {
                    let mut call = Wire::connect(agents[agent - 2]).await;
                    let headers = head.split_once("\r\n").unwrap().1;
                    call.send(format!("POST http://{dead}/order HTTP/1.1\r\n{headers}")).await;
                    let (head, body) = call.message().await;
                    head + &String::from_utf8_lossy(&body)
                }
                _ => {
                    let status = STATUSES.choose(rng).unwrap();
                    let count = rng.random_range(1..5);
                    let headers: Vec<_> = HEADERS.sample(rng, count).copied().collect();
                    format!(
                        "HTTP/1.1 {status} X\r\n{}\r\nContent-Length: 0\r\n\r\n",
                        headers.join("\r\n")
                    )
                }
            };
            wire.send(answer).await;
        }
    })
    .await
}

/// Server agents that list each other, one with each of `arguments`.
async fn pool(arguments: impl IntoIterator<Item = String>) -> Vec<Program> {
    let members: Vec<_> = arguments.into_iter().map(|own| (Port::reserve(), own)).collect();
    let list: String =
        members.iter().map(|(port, _)| format!("--replica {} ", port.url())).collect();
    let start =
        async |(port, own): (Port, String)| port.start("server-agent", &(own + " " + &list)).await;
    join_all(members.into_iter().map(start)).await
}

#[tokio::test]
async fn an_order_runs_at_most_once_through_any_chain_whatever_the_application_answers() {
    let (runs, dead) = (Runs::default(), Port::reserve());
    let inner = [client_agent("").await, server_agent(&format!("--backend {}", dead.url())).await];
    let start = |_| application(runs.clone(), [inner[0].address, inner[1].address], dead.address);
    let applications = join_all((0..3).map(start)).await;
    let urls = || applications.iter().map(Scripted::url);
    let backends = || urls().map(|url| format!("--backend {url}"));

    let agents = pool(backends()).await;
    let forwarding = "--plain-clients forward --max-load 0";
    let peers = pool(backends().map(|backend| format!("{backend} {forwarding}"))).await;
    let versions = urls().map(|url| format!("url='{url}' methods='all'")).collect();
    let file = manifest(&[("/", versions)]);
    let mapper = server_agent(&format!("--manifest {}", file.path().display())).await;
    let stacked = pool(agents.iter().map(|agent| format!("--backend {}", agent.url()))).await;
    let learner = client_agent("-k 0").await;
    let bare = mirrors(urls(), "-k 0").await;
    let listed = mirrors(agents.iter().map(Program::url), "-k 0").await;
    let parent = client_agent("").await;
    let child = mirrors(urls(), &format!("-k 0 --parent-proxy {}", parent.url())).await;
    let chains = [
        ("a learned site", &learner, agents[0].url() + "/"),
        ("agents before agents", &learner, stacked[0].url() + "/"),
        ("listed applications", &bare, SITE.into()),
        ("listed agents", &listed, SITE.into()),
        ("a parent proxy", &child, SITE.into()),
        ("peers", &peers[0], "/".into()),
        ("a manifest", &mapper, "/".into()),
    ];
    for ((name, program, site), first) in chains.into_iter().zip((0..).step_by(CASES as usize)) {
        let client = Client::of(program);
        for order in first..first + CASES {
            let method = ["POST", "PATCH"][order as usize % 2];
            client
                .send(method, &format!("{site}order"), &[("x-order", &order.to_string())], "")
                .await;
            assert!(runs.lock().get(&order) <= Some(&1), "{name}, order {order}");
        }
        let run = runs.lock().keys().filter(|order| **order >= first).count() as u64;
        assert!(run > CASES / 2, "{name}: only {run} orders got through");
    }
}

#[tokio::test]
async fn an_order_moves_on_from_a_listed_agent_whose_backend_is_dead() {
    let mut pool = fixed_pool([(); 2].map(|()| (Service::default(), "--health-fall 1000"))).await;
    pool[1].origin.stop().await;
    let proxy = mirrors(pool.iter().map(|replica| replica.url()), "-k 0").await;
    for _ in 0..10 {
        assert_eq!(
            Client::of(&proxy).send("POST", &format!("{SITE}a?b"), &[], "order").await.status,
            200
        );
    }
    assert_eq!(proxy.replica(&pool[1].url()).await["ejected"], "unreachable");
}

#[tokio::test]
async fn no_order_gets_the_answer_of_a_backend_that_fails_its_health_path() {
    let failing = Service::default().answering(|_| page(503, "starting"));
    let checked = "--health-path /health";
    let mut pool = fixed_pool([(Service::default(), checked), (failing, checked)]).await;
    for site in [pool[0].url(), pool[1].url()] {
        let proxy = client_agent("-k 0").await;
        for _ in 0..30 {
            assert_eq!(Client::of(&proxy).send("POST", &site, &[], "order").await.status, 200);
        }
    }

    // With no healthy replica left, a request is tried all the same.
    pool[0].origin.stop().await;
    let is_down = async || Client::direct(pool[0].agent.admin).get("/healthz").await.status == 503;
    until("neither is healthy", is_down).await;
    let proxy = client_agent("").await;
    let answer = Client::of(&proxy).send("POST", &pool[1].url(), &[], "order").await;
    assert_eq!(answer.text(), "starting");
}
