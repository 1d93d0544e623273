//! What a rescuer caches, and for whom.

use std::net::SocketAddr;
use std::sync::Arc;

use fareway_formats::address::BaseUrl;
use fareway_proxy::{Connector, Upstreams};
use fareway_rig::raw::{Scripted, Wire, header, ok};
use fareway_rig::{Client, Origin, Program, Service, manager, ms, page, server_agent, until};
use fareway_support::control::{Caller, Message, Token};
use futures_util::future::join_all;
use serde_json::{Value, json};
use tokio::sync::Notify;

use crate::rescue::{member, rescue_status};

/// A site that is being rescued, and stays so.
pub(crate) struct Rescued {
    agent: Program,
    pub(crate) alias: SocketAddr,
}

impl Rescued {
    pub(crate) async fn start(registry: &Program, backend: &str) -> Self {
        // With a capacity so small, any traffic at all is an alarm.
        let arguments = format!(
            "--backend {backend} --community {} --bandwidth-cap 50MB/s --capacity 0.01",
            registry.url()
        );
        let agent = server_agent(&arguments).await;
        let alias = async || {
            Client::of(&agent).get_with("/alarm", &[("cookie", "a")]).await;
            rescue_status(&agent).await["rescuers"][0]["alias"]
                .as_str()
                .and_then(|url| url["http://".len()..].trim_end_matches('/').parse().ok())
        };
        until("it has a rescuer", async || alias().await.is_some()).await;
        Self { alias: alias().await.unwrap(), agent }
    }
}

pub(crate) async fn community(arguments: &str) -> (Program, fareway_rig::Replica) {
    let registry = manager("").await;
    let rescuer =
        member(&registry, Service::default(), &format!("--bandwidth-cap 10GB/s {arguments}")).await;
    (registry, rescuer)
}

/// Answers with the header that the query names, as in `/?cache-control=private`.
fn obliging(body: &'static str) -> Service {
    Service::delayed(30).answering(move |request| {
        let mut response =
            page(if request.headers().contains_key("if-none-match") { 304 } else { 200 }, body);
        response.headers_mut().insert("etag", "\"v1\"".parse().unwrap());
        if let Some((name, value)) = request.uri().query().and_then(|query| query.split_once('=')) {
            response
                .headers_mut()
                .insert(name.parse::<http::HeaderName>().unwrap(), value.parse().unwrap());
        }
        response
    })
}

#[tokio::test]
async fn public_content_is_fetched_once_and_the_rest_stays_with_the_origin() {
    let (registry, _rescuer) = community("").await;
    let origin = Origin::start(obliging("0123456789")).await;
    let site = Rescued::start(&registry, &origin.url()).await;
    let client = Client::direct(site.alias);
    let fetches = |target: &str| origin.seen().iter().filter(|seen| seen.uri() == target).count();

    let answers = join_all((0..20).map(|_| client.get("/page"))).await;
    assert!(answers.iter().all(|answer| answer.body == "0123456789") && fetches("/page") == 1);
    let hit =
        client.get_with("/page", &[("cache-control", "no-cache"), ("range", "bytes=2-4")]).await;
    assert_eq!(
        (hit.status, &*hit.text(), hit.header("content-range")),
        (206, "234", "bytes 2-4/10")
    );
    assert!(
        hit.header("cache-status").starts_with("fareway-rescuer; hit")
            && hit.headers.contains_key("age"),
        "{hit:?}"
    );
    assert_eq!(client.get_with("/page", &[("if-none-match", "W/\"v1\"")]).await.status, 304);
    assert_eq!(client.send("HEAD", "/page", &[], "").await.header("content-length"), "10");
    assert_eq!(fetches("/page"), 1);

    for language in ["en", "fr", "en", "fr"] {
        client.get_with("/?vary=accept-language", &[("accept-language", language)]).await;
    }
    assert_eq!(fetches("/?vary=accept-language"), 2);
    for how in ["fwd=miss", "fwd=stale", "fwd=stale"] {
        let answer = client.get("/?cache-control=no-cache").await;
        assert!(
            answer.body == "0123456789" && answer.header("cache-status").contains(how),
            "{answer:?}"
        );
    }
    assert!(origin.last().headers().contains_key("if-none-match"));

    // The client that caused the fetch gets the response, and nobody else does.
    for target in ["/?cache-control=private", "/?cache-control=no-store"] {
        assert_eq!(client.get(target).await.text(), "0123456789");
    }
    for (method, target, header) in [
        ("GET", "/?cache-control=private", ("x", "y")),
        ("GET", "/?cache-control=no-store", ("x", "y")),
        ("GET", "/?set-cookie=a", ("x", "y")),
        ("GET", "/page?a", ("cookie", "a=1")),
        ("GET", "/page?a", ("authorization", "Basic eDp5")),
        ("POST", "/page?a", ("x", "y")),
    ] {
        let answer = client.send(method, target, &[header], "").await;
        assert_eq!(
            (answer.status, answer.header("location")),
            (307, &*format!("{}{target}&fareway-hop=1", site.agent.url()))
        );
    }
    assert_eq!(fetches("/page?a"), 0);
}

#[tokio::test]
async fn nothing_is_served_across_sites_and_the_cache_keeps_to_its_bounds() {
    let (registry, rescuer) = community("--cache-memory 100kB").await;
    let origins = [Origin::start(obliging("one")).await, Origin::start(obliging("two")).await];
    let sites = [
        Rescued::start(&registry, &origins[0].url()).await,
        Rescued::start(&registry, &origins[1].url()).await,
    ];
    let other_host = sites[1].agent.address.to_string();
    for (site, body) in sites.iter().zip(["one", "two"]) {
        assert_eq!(
            Client::direct(site.alias).get_with("/", &[("host", &other_host)]).await.text(),
            body
        );
    }
    assert_eq!(
        Client::of(&rescuer.agent).get_with("/", &[("host", &other_host)]).await.text(),
        "hello\n"
    );

    origins[0].change(|service| service.distance = ms(0));
    let client = Client::direct(sites[0].alias);
    for n in 0..200 {
        assert_eq!(client.get(&format!("/{n}")).await.text(), "one");
    }
    assert!(
        (50_000..=100_000)
            .contains(&rescue_status(&rescuer.agent).await["cache_memory_bytes"].as_u64().unwrap())
    );
}

#[tokio::test]
async fn readers_stream_from_a_fill_whatever_the_first_one_does_and_a_cut_one_is_not_kept() {
    const HALF: usize = 8_000_000;
    let content: Arc<[u8]> = (0..2 * HALF).map(|n| (n % 251) as u8).collect();
    let go_on = Arc::new(Notify::new());
    let source = content.clone();
    let gate = go_on.clone();
    let fetches = Arc::new(std::sync::Mutex::new(Vec::new()));
    let log = fetches.clone();
    let server = Scripted::start(move |mut wire| {
        let gate = gate.clone();
        let content = source.clone();
        let log = log.clone();
        async move {
            while let Some(path) = wire.head().await.split(' ').nth(1).map(str::to_owned) {
                log.lock().unwrap().push(path.clone());
                if path == "/alarm" {
                    wire.send(ok("")).await;
                    continue;
                }
                wire.send(
                    [
                        format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", 2 * HALF)
                            .as_bytes(),
                        &content[..HALF],
                    ]
                    .concat(),
                )
                .await;
                if path == "/cut" {
                    return;
                }
                gate.notified().await;
                wire.send(&content[HALF..]).await;
            }
        }
    })
    .await;
    let (registry, rescuer) = community("").await;
    let site = Rescued::start(&registry, &server.url()).await;
    let reader = async || {
        let mut wire = Wire::connect(site.alias).await;
        wire.send("GET /big HTTP/1.1\r\nHost: a\r\n\r\n").await;
        assert_eq!(header(&wire.head().await, "content-length"), Some("16000000"));
        wire
    };
    let leaving = reader().await;
    let _stalled = reader().await;
    let mut eager = reader().await;
    drop(leaving);
    assert!(eager.take(HALF).await == content[..HALF]);
    go_on.notify_one();
    assert!(eager.take(HALF).await == content[HALF..]);
    assert_eq!(rescue_status(&rescuer.agent).await["cache_disk_bytes"], 2 * HALF);

    for _ in 0..2 {
        assert_eq!(Client::direct(site.alias).get("/cut").await.status, 0);
    }
    assert_eq!(
        fetches.lock().unwrap().iter().filter(|path| *path != "/alarm").collect::<Vec<_>>(),
        ["/big", "/cut", "/cut"]
    );
}

/// Answers `/N` with N kilobytes.
fn sized() -> Service {
    Service::default().answering(|request| {
        page(200, vec![b'x'; 1000 * request.uri().path()[1..].parse().unwrap_or(0)])
    })
}

#[tokio::test]
async fn large_files_evict_each_other_from_the_disk_and_leave_small_pages_alone() {
    let (registry, rescuer) = community("--cache-disk 1MB").await;
    let origin = Origin::start(sized()).await;
    let site = Rescued::start(&registry, &origin.url()).await;
    let mut outcomes = Vec::new();
    for kilobytes in [1, 400, 401, 402, 1, 402, 400] {
        let answer = Client::direct(site.alias).get(&format!("/{kilobytes}")).await;
        assert_eq!(answer.body.len(), 1000 * kilobytes);
        outcomes.push(answer.header("cache-status").contains("hit"));
    }
    assert_eq!(outcomes, [false, false, false, false, true, true, false]);
    assert_eq!(rescue_status(&rescuer.agent).await["cache_disk_bytes"], 802_000);
}

#[tokio::test]
async fn a_body_that_turns_out_too_large_is_then_left_to_the_origin() {
    let server = Scripted::start(async |mut wire| {
        while let Some(path) = wire.head().await.split(' ').nth(1).map(str::to_owned) {
            let chunks = format!("10000\r\n{}\r\n", "x".repeat(0x10000));
            let chunks = chunks.repeat(if path == "/alarm" { 0 } else { 10 });
            let head = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n";
            wire.send(format!("{head}{chunks}0\r\n\r\n")).await;
        }
    })
    .await;
    let (registry, _rescuer) = community("--cache-disk 1MB").await;
    let site = Rescued::start(&registry, &server.url()).await;
    let client = Client::direct(site.alias);
    assert_eq!([client.get("/big").await.status, client.get("/big").await.status], [0, 307]);
}

#[tokio::test]
async fn one_large_download_neither_ends_the_rescue_nor_slows_the_rescuers_own_site() {
    let registry = manager("").await;
    let origin = Origin::start(sized()).await;
    let rescuer = member(&registry, Service::default(), "--bandwidth-cap 1MB/s").await;
    let site = Rescued::start(&registry, &origin.url()).await;
    let download = tokio::spawn(Client::direct(site.alias).fetch("/2500"));
    until("it has ended", async || {
        assert_eq!(Client::of(&rescuer.agent).get("/").await.status, 200);
        download.is_finished()
    })
    .await;
    assert_eq!(download.await.unwrap().body.len(), 2_500_000);
    assert_eq!(rescuer.agent.status().await["events"]["queued"], 0);
    assert_eq!(rescuer.agent.log().matches("the rescue state has changed").count(), 1);
}

#[derive(serde::Serialize, serde::Deserialize)]
struct Sos(Value);

impl Message for Sos {
    const PATH: &str = "/.well-known/fareway/sos";
    type Reply = Value;
}

#[tokio::test]
async fn a_member_cannot_point_a_rescuer_at_a_third_party_or_take_over_its_site() {
    let (registry, rescuer) = community("--site own.test").await;
    let bystander = Origin::start(Service::default()).await;
    let fellow = member(&registry, Service::default(), "--bandwidth-cap 1MB/s").await;
    let url: BaseUrl = rescuer.url().parse().unwrap();
    let mut caller = Caller::new(url, Token::default(), Upstreams::new(Connector::default()));
    for (origin, site, refusal) in [
        (bystander.url(), "a.test", "no valid seal"),
        (fellow.url(), "a.test", "did not ask"),
        (fellow.url(), "OWN.test", "its own replicas"),
    ] {
        let error = caller
            .call(&Sos(
                json!({"pact": 1, "origin": origin, "site": site, "wanted": 1e6, "interval": 1}),
            ))
            .await
            .unwrap_err();
        assert!(error.to_string().contains(refusal), "{error}");
    }
    assert_eq!(rescue_status(&rescuer.agent).await["state"], "normal");
}
