//! Where requests go.

use fareway_tests::load::{Traffic, closed_loop, open_loop};
use fareway_tests::{
    Client, Origin, Replica, Service, client_agent, fixed_pool, mirrors, ms, until,
};

use crate::SITE;

/// Three replicas with the factors 1, 2 and 4, far enough away to seem equal on a busy machine.
async fn priced_pool() -> Vec<Replica> {
    fixed_pool([1, 2, 4].map(|w| (Service::delayed(120), format!("--discount {w}")))).await
}

async fn shares(pool: &[Replica], arguments: &str) -> Vec<f64> {
    let proxy = client_agent(arguments).await;
    let (client, site) = (Client::of(&proxy), pool[0].url());
    // Users who wait for equal delays would fall into step, and queue at the cheapest replica.
    let tally = open_loop(400.0, ms(7500), 1, |_| client.fetch(&site)).await.during(1.0..7.5);
    pool.iter().map(|replica| tally.assert_no_failure().share(&replica.origin)).collect()
}

#[tokio::test]
async fn shares_match_the_rule() {
    let pool = priced_pool().await;
    for (k, estimator) in [(0, "predictive"), (1, "predictive"), (2, "predictive"), (2, "window")] {
        let weights = [1.0, 2.0, 4.0].map(|w: f64| w.powi(-k));
        let shares = shares(&pool, &format!("-k {k} --estimator {estimator}")).await;
        for (share, weight) in shares.iter().zip(weights) {
            let expected = weight / weights.iter().sum::<f64>();
            assert!((share - expected).abs() < 0.04, "k = {k}, {estimator}: {shares:?}");
        }
    }
}

#[tokio::test]
async fn the_minimum_probability_holds_at_large_k() {
    let shares = shares(&priced_pool().await, "-k 1000 --min-probability 0.1").await;
    assert!(shares[1..].iter().all(|share| (share - 0.1).abs() < 0.025), "{shares:?}");
}

#[tokio::test]
async fn the_fast_replica_gets_nearly_everything() {
    let pool = fixed_pool([60, 5, 60].map(|delay| (Service::delayed(delay), ""))).await;
    for estimator in ["predictive", "window"] {
        let proxy = client_agent(&format!("--estimator {estimator}")).await;
        let tally = closed_loop(&Client::of(&proxy), &pool[0].url(), 1000, 5).await;
        let share = tally.assert_no_failure().share(&pool[1].origin);
        assert!(share > 0.954, "{estimator}: {share}");
    }
}

#[tokio::test]
async fn traffic_leaves_a_replica_that_slows_and_returns_when_it_recovers() {
    let pool = fixed_pool([5, 30, 60].map(|delay| (Service::delayed(delay), ""))).await;
    let proxy = client_agent("").await;
    let mut traffic = Traffic::start(&vec![Client::of(&proxy); 5], &pool[0].url(), ms(0));
    let nearest = &pool[0].origin;
    assert!(traffic.next(300).await.share(nearest) > 0.9);
    nearest.change(|service| service.distance = ms(150));
    traffic.next(50).await;
    assert!(traffic.next(250).await.share(nearest) < 0.116);
    nearest.change(|service| service.distance = ms(5));
    until("the traffic is back", async || traffic.next(200).await.share(nearest) > 0.932).await;
    traffic.stop().await.assert_no_failure();
}

#[tokio::test]
async fn a_mirror_that_fails_quickly_is_not_taken_for_a_fast_one() {
    let broken =
        Origin::start(Service::default().answering(|_| fareway_tests::page(503, ""))).await;
    let good = Origin::start(Service::delayed(10)).await;
    let proxy = mirrors([broken.url(), good.url()], "").await;
    closed_loop(&Client::of(&proxy), SITE, 500, 5).await.assert_no_failure();
    assert!(broken.requests() < 25, "{}", broken.requests());
    assert_eq!(proxy.replica(&broken.url()).await["ejected"], "error-status");
}
