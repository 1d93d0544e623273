//! Where requests go.
//!
//! Exact shares are tested on seeded draws, beside the router. These tests show that settings,
//! prices and times reach it, by contrasts that a busy machine's delays cannot blur.

use fareway_rig::load::{Traffic, closed_loop};
use fareway_rig::raw::{Scripted, Wire};
use fareway_rig::{Client, Origin, Service, client_agent, fixed_pool, mirrors, ms, until};

use crate::SITE;

/// The share of the more expensive of two replicas, whose price is 256 times the other's.
async fn expensive_share(arguments: &str) -> f64 {
    let pool =
        fixed_pool([1, 256].map(|w| (Service::delayed(40), format!("--discount {w}")))).await;
    let proxy = client_agent(arguments).await;
    let tally = closed_loop(&Client::of(&proxy), &pool[0].url(), 1000, 20).await;
    tally.assert_no_failure().share(&pool[1].origin)
}

#[tokio::test]
async fn prices_count_as_much_as_k_says() {
    // The rule gives 0.5, 0.2 and 0.004. At k = 0.25, times that seem twice apart move 0.2 by 0.03.
    for (k, estimator, range) in [
        (0.0, "predictive", 0.4..0.6),
        (0.25, "predictive", 0.09..0.35),
        (0.25, "window", 0.09..0.35),
        (1.0, "predictive", 0.0..0.06),
    ] {
        let share = expensive_share(&format!("-k {k} --estimator {estimator}")).await;
        assert!(range.contains(&share), "k = {k}, {estimator}: {share}");
    }
}

#[tokio::test]
async fn the_minimum_probability_holds_at_large_k() {
    // Chance moves this by 0.013. With no minimum it would be 0.002.
    let share = expensive_share("-k 1000 --min-probability 0.2").await;
    assert!((0.12..0.28).contains(&share), "{share}");
}

#[tokio::test]
async fn the_fast_replica_gets_nearly_everything() {
    let pool = fixed_pool([400, 5, 400].map(|delay| (Service::delayed(delay), ""))).await;
    for estimator in ["predictive", "window"] {
        let proxy = client_agent(&format!("--estimator {estimator}")).await;
        let tally = closed_loop(&Client::of(&proxy), &pool[0].url(), 500, 5).await;
        let share = tally.assert_no_failure().share(&pool[1].origin);
        assert!(share > 0.8, "{estimator}: {share}");
    }
}

#[tokio::test]
async fn posts_go_to_the_nearest_mirror_too() {
    let [near, far] = [5, 300].map(|delay| Origin::start(Service::delayed(delay)));
    let (near, far) = tokio::join!(near, far);
    let proxy = mirrors([near.url(), far.url()], "").await;
    for _ in 0..100 {
        assert_eq!(Client::of(&proxy).send("POST", SITE, &[], "form").await.status, 200);
    }
    assert!(far.requests() < 20, "{}", far.requests());
}

#[tokio::test]
async fn a_stream_is_in_flight_at_both_agents_until_its_body_ends() {
    let backend = Scripted::start(async |mut wire: Wire| {
        while let Some(head) = wire.through("\r\n\r\n").await {
            let answer = match head.starts_with(b"GET /stream") {
                true => "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n",
                false => "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n",
            };
            wire.send(answer).await;
        }
    })
    .await;
    let agent = fareway_rig::server_agent(&format!("--backend {}", backend.url())).await;
    let proxy = mirrors([agent.url()], "").await;
    let counts = async || {
        let answer = Client::of(&agent).get_with("/", &[("replica-date", crate::EPOCH)]).await;
        let busy = answer.header("replica-load").split(", ").find_map(|p| p.strip_prefix("busy="));
        let in_flight = proxy.replica(&agent.url()).await["in_flight"].as_u64();
        (busy.and_then(|count| count.parse().ok()), in_flight)
    };
    let mut stream = Wire::connect(proxy.address).await;
    stream.send("GET http://site.test/stream HTTP/1.1\r\nHost: site.test\r\n\r\n").await;
    stream.head().await;
    assert_eq!(counts().await, (Some(1), Some(1)));
    drop(stream);
    until("it counts no more", async || counts().await == (Some(0), Some(0))).await;
}

#[tokio::test]
async fn traffic_leaves_a_replica_that_slows_and_returns_when_it_recovers() {
    let pool = fixed_pool([5, 60, 120].map(|delay| (Service::delayed(delay), ""))).await;
    let proxy = client_agent("").await;
    let mut traffic = Traffic::start(&vec![Client::of(&proxy); 5], &pool[0].url(), ms(0));
    let nearest = &pool[0].origin;
    until("it is the favourite", async || traffic.next(200).await.share(nearest) > 0.9).await;
    nearest.change(|service| service.distance = ms(400));
    until("it is shunned", async || traffic.next(200).await.share(nearest) < 0.1).await;
    nearest.change(|service| service.distance = ms(5));
    until("the traffic is back", async || traffic.next(200).await.share(nearest) > 0.9).await;
    traffic.stop().await.assert_no_failure();
}

#[tokio::test]
async fn a_names_addresses_are_replicas_that_are_asked_by_that_name() {
    let origin = Origin::start(Service::default()).await;
    let name = format!("localhost:{}", origin.address().port());
    let proxy = mirrors([format!("dns:http://{name}/base")], "").await;
    until("it is looked up", async || {
        !proxy.replica(&format!("{}/base", origin.url())).await.is_null()
    })
    .await;
    closed_loop(&Client::of(&proxy), "http://site.test/a", 5, 1).await.assert_no_failure();
    assert_eq!(
        (&*origin.last().uri().to_string(), &origin.last().headers()["host"]),
        ("/base/a", &name.parse().unwrap())
    );
}

#[tokio::test]
async fn a_mirror_that_fails_quickly_is_not_taken_for_a_fast_one() {
    let broken = Origin::start(Service::default().answering(|_| fareway_rig::page(503, ""))).await;
    let good = Origin::start(Service::delayed(10)).await;
    let proxy = mirrors([broken.url(), good.url()], "").await;
    closed_loop(&Client::of(&proxy), SITE, 500, 5).await.assert_no_failure();
    assert!(broken.requests() < 25, "{}", broken.requests());
    assert_eq!(proxy.replica(&broken.url()).await["ejected"], "error-status");
}

#[tokio::test]
async fn a_price_is_read_although_the_backend_is_a_cache() {
    let cached = |_: &fareway_rig::Seen| {
        let aged = fareway_rig::files::with_header(fareway_rig::page(200, "hello"), "age", "7");
        fareway_rig::files::with_header(aged, "x-cache", "HIT")
    };
    let pool = fareway_rig::fixed_pool(
        [(); 2].map(|()| (Service::default().answering(cached), "--discount 4")),
    )
    .await;
    let proxy = client_agent("-k 0").await;
    until("both prices are known", async || {
        let answer = Client::of(&proxy).get(&pool[0].url()).await;
        assert!(answer.headers.keys().all(|name| !name.as_str().starts_with("replica-")));
        proxy.replicas().await.iter().filter(|replica| replica["discount"] == 4.0).count() == 2
    })
    .await;
}
