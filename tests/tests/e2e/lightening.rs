//! Lighter versions under load, and what keeps them correct.

use fareway_rig::load::{Traffic, closed_loop, open_loop};
use fareway_rig::versions::{SIZES, VersionedSite, manifest};
use fareway_rig::{
    Client, Origin, Port, Replica, Service, client_agent, ms, page, server_agent, until,
};

const FULL: usize = SIZES[0];

async fn site(arguments: &str) -> VersionedSite {
    VersionedSite::start(Port::reserve(), Service::default(), arguments).await
}

#[tokio::test]
async fn a_spike_gets_a_mix_of_lighter_versions_and_full_ones_return_after_it() {
    let site = site("--bandwidth-cap 1MB/s").await;
    let quiet = async || {
        open_loop(8.0, ms(1000), 1, |_| site.fetch()).await.fraction(|sample| sample.bytes == FULL)
    };
    assert_eq!(quiet().await, 1.0);
    let spike = open_loop(200.0, ms(5000), 1, |_| site.fetch()).await;
    let settled = spike.assert_no_failure().during(2.0..5.0);
    assert!((2_100_000..=3_000_000).contains(&settled.bytes()), "{}", settled.bytes());
    assert!(SIZES[1..].iter().all(|&size| settled.fraction(|sample| sample.bytes == size) > 0.2));
    until("full versions are back", async || quiet().await == 1.0).await;
}

#[tokio::test]
async fn a_light_version_is_marked_and_never_mixed_with_the_full_one() {
    let site = site("").await;
    let ask = async |method, header: (&str, &str)| {
        site.client.send(method, "/p", &[("save-data", "on"), header], "").await
    };
    let full = site.fetch().await;
    let light = ask("GET", ("x", "")).await;
    assert_eq!(
        (full.header("fareway-version"), full.header("etag"), full.header("vary")),
        ("", "\"v1\"", "Save-Data")
    );
    assert_eq!((light.body.len(), light.header("vary")), (SIZES[2], "Save-Data"));
    assert!(light.header("fareway-version").starts_with("light;"));
    assert_eq!((light.header("cache-control"), light.header("last-modified")), ("no-store", ""));

    // Neither version's validator validates the other.
    assert_eq!(ask("GET", ("if-none-match", "\"v1\"")).await.status, 200);
    assert_eq!(
        site.client.get_with("/p", &[("if-none-match", light.header("etag"))]).await.body.len(),
        FULL
    );
    assert_eq!(site.client.get_with("/p", &[("if-none-match", "\"v1\"")]).await.status, 304);
    for (method, header) in
        [("GET", ("range", "bytes=5-")), ("GET", ("if-match", "\"v1\"")), ("POST", ("x", ""))]
    {
        ask(method, header).await;
        assert_eq!(site.origin.last().uri(), "/high/p", "{method} {header:?}");
    }
}

#[tokio::test]
async fn an_unsafe_request_reaches_a_stand_in_only_if_the_manifest_allows_it() {
    let closed = Port::reserve();
    let light = Origin::start(Service::default()).await;
    let files = |more| {
        vec![
            format!("url='{}' load='1'", closed.url()),
            format!("url='{}' load='0' {more}", light.url()),
        ]
    };
    let file = manifest(&[("/strict", files("")), ("/lenient", files("methods='all'"))]);
    let agent = server_agent(&format!("--manifest {}", file.path().display())).await;
    for (method, path, status) in [
        ("GET", "/strict", 200),
        ("POST", "/strict", 502),
        ("DELETE", "/strict", 502),
        ("POST", "/lenient", 200),
    ] {
        assert_eq!(
            Client::of(&agent).send(method, path, &[], "x").await.status,
            status,
            "{method} {path}"
        );
    }
}

#[tokio::test]
async fn a_slow_backend_is_relieved_with_no_cap_set() {
    let slow = Origin::start(Service::limited(4, 40.0)).await;
    let quick = Origin::start(Service::default()).await;
    let file = manifest(&[(
        "/",
        vec![format!("url='{}' load='1'", slow.url()), format!("url='{}' load='0'", quick.url())],
    )]);
    let agent = server_agent(&format!("--manifest {}", file.path().display())).await;
    let client = Client::of(&agent);
    assert_eq!(closed_loop(&client, "/", 10, 2).await.share(&slow), 1.0);
    let spike = open_loop(400.0, ms(3000), 1, |_| client.fetch("/")).await;
    assert!(
        (0.05..0.2).contains(&spike.assert_no_failure().share(&slow)),
        "{}",
        spike.share(&slow)
    );
}

#[tokio::test]
async fn clients_leave_a_fast_replica_that_lightens_for_one_with_room() {
    let tight = Port::reserve();
    let roomy = Port::reserve();
    let list = format!("--replica {} --replica {}", tight.url(), roomy.url());
    let tight =
        VersionedSite::start(tight, Service::default(), &format!("{list} --bandwidth-cap 300kB/s"))
            .await;
    let roomy = VersionedSite::start(roomy, Service::delayed(20), &list).await;
    let proxy = client_agent("").await;
    let mut traffic = Traffic::start(&vec![Client::of(&proxy); 6], &tight.agent.url(), ms(40));
    until("the fast replica lightens", async || {
        tight.agent.status().await["surcharge"].as_f64() > Some(2.0)
    })
    .await;
    traffic.next(200).await;
    let tally = traffic.next(600).await;
    assert!(tally.share(&roomy.origin) > 0.8, "{}", tally.share(&roomy.origin));
    assert!(tally.fraction(|sample| sample.bytes == FULL) > 0.9);
    traffic.stop().await.assert_no_failure();
}

#[tokio::test]
async fn past_the_lightest_version_some_wait_and_the_rest_are_refused() {
    let site = site("--bandwidth-cap 100kB/s").await;
    let answers = futures_util::future::join_all((0..400).map(|_| site.fetch())).await;
    let refused: Vec<_> = answers.iter().filter(|answer| answer.status != 200).collect();
    assert!((1..400).contains(&refused.len()));
    assert!(
        refused.iter().all(|answer| (answer.status, answer.header("retry-after")) == (503, "1")),
        "{refused:?}"
    );
    assert!(site.agent.status().await["events"]["queued"].as_u64() > Some(0));
}

#[tokio::test]
async fn a_backend_with_a_long_queue_gets_no_more() {
    let replica =
        Replica::start(Port::reserve(), Service::limited(2, 100.0), "--queue-time 200ms").await;
    let client = Client::of(&replica.agent);
    let tally = open_loop(300.0, ms(3000), 1, |_| client.fetch("/")).await;
    assert!(tally.fraction(|sample| sample.status == 503) > 0.4);
    assert!(tally.fraction(|sample| sample.status == 200) > 0.2);
}

#[tokio::test]
async fn a_large_body_is_paced_and_arrives_whole() {
    let content: Vec<u8> = (0..2_500_000u32).map(|n| (n % 251) as u8).collect();
    let body = bytes::Bytes::from(content.clone());
    let service = Service::default().answering(move |_| page(200, body.clone()));
    let replica = Replica::start(Port::reserve(), service, "--bandwidth-cap 1MB/s").await;
    let start = std::time::Instant::now();
    assert!(Client::of(&replica.agent).get("/").await.body == content);
    assert!(start.elapsed() > ms(1000), "no machine is slow enough to make this fail");
}
