//! gRPC to a service is balanced call by call.

use std::collections::HashSet;
use std::sync::Arc;

use fareway_proxy::{Body, body};
use fareway_rig::http2::{Http2Client, Http2Options, Http2Server, call, call_answer, channel_body};
use fareway_rig::raw::Wire;
use fareway_rig::{Client, Port, Sidecar, ms, server_agent, until};
use futures_util::future::join_all;
use parking_lot::Mutex;

/// It answers after 5 ms, and a watch with nothing but its head, or not at all.
fn server(name: &'static str) -> Http2Server {
    let watches = Arc::new(Mutex::new(Vec::new()));
    Http2Server::start(Http2Options::default(), move |request| {
        let watches = watches.clone();
        async move {
            match request.uri().path() {
                "/test.Store/Watch" => {
                    let (events, body) = channel_body();
                    watches.lock().push((events, request));
                    call_answer(name).map(|_| body)
                }
                "/test.Store/WatchMutely" => std::future::pending().await,
                "/grpc.health.v1.Health/Check" if name == "serving" => {
                    call_answer(name).map(|_| body::full(&[0, 0, 0, 0, 2, 8, 1][..]))
                }
                _ => {
                    tokio::time::sleep(ms(5)).await;
                    call_answer(name)
                }
            }
        }
    })
}

/// The server of each of these calls, none of which may fail.
async fn servers(channel: &Http2Client, count: usize) -> Vec<String> {
    let mut servers = Vec::new();
    for _ in 0..count {
        let answer = channel.send(call("/test.Store/Get", body::full(&[0; 5][..]))).await;
        assert_eq!(answer.header("grpc-status"), "0", "{answer:?}");
        servers.push(answer.header("x-origin").to_owned());
    }
    servers
}

#[tokio::test]
async fn one_channel_uses_every_server_and_passes_over_those_that_cannot_begin_a_call() {
    let (all, dead) = ([server("a"), server("b"), server("c")], Port::reserve());
    let bare = Vec::from_iter(all.iter().map(Http2Server::url).chain([dead.url()]));
    let agents =
        join_all(bare.iter().map(async |url| server_agent(&format!("--backend {url}")).await))
            .await;
    for urls in [bare.clone(), agents.iter().map(|agent| agent.url()).collect()] {
        let sidecar = Sidecar::start(urls, "-k 0").await;
        let (tunnel, _) = Wire::tunnel(sidecar.proxy.address, "site.test:80").await;
        for channel in [
            Http2Client::connect(sidecar.port.address).await,
            Http2Client::over(tunnel.socket).await,
        ] {
            assert_eq!(HashSet::<String>::from_iter(servers(&channel, 50).await).len(), 3);
        }
        let metrics = Client::of(&sidecar.proxy).get("/metrics").await.text();
        let counted = r#"fareway_site_requests_total{site="http://site.test/",class="2xx"} 100"#;
        assert!(metrics.contains(counted), "{metrics}");
    }
}

#[tokio::test]
async fn watches_do_not_count_as_load() {
    for method in ["/test.Store/Watch", "/test.Store/WatchMutely"] {
        let [watched, other] = [server("watched"), server("other")];
        let list = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&list, watched.url()).unwrap();
        let items = [format!("@{}", list.path().display()), "+warm-up=0s".into()];
        let sidecar = Sidecar::start(items, "").await;
        let channel = Http2Client::connect(sidecar.port.address).await;
        servers(&channel, 20).await;
        let mut watches = tokio::task::JoinSet::new();
        for _ in 0..50 {
            let (channel, (messages, body)) = (channel.clone(), channel_body());
            let watch = call(method, Body::new(body));
            watches.spawn(async move { (messages, channel.start(watch).await) });
        }
        std::fs::write(&list, [watched.url(), other.url()].join("\n")).unwrap();
        until("both are listed", async || sidecar.proxy.replicas().await.len() == 2).await;
        until(method, async || {
            let at_once = join_all((0..4).map(|_| servers(&channel, 50))).await.concat();
            (60..140).contains(&at_once.iter().filter(|server| *server == "watched").count())
        })
        .await;
    }
}

#[tokio::test]
async fn grpcs_own_health_check_can_be_the_health_path() {
    let all = [server("serving"), server("unknown")];
    let check = "+health-path=/grpc.health.v1.Health/Check".to_owned();
    let sidecar = Sidecar::start(all.iter().map(Http2Server::url).chain([check]), "-k 0").await;
    sidecar.proxy.logs("it is not SERVING").await;
    let channel = Http2Client::connect(sidecar.port.address).await;
    assert_eq!(servers(&channel, 30).await, ["serving"; 30]);
}
