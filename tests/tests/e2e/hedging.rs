//! Late requests, and frozen replicas.

use fareway_tests::load::{Traffic, closed_loop};
use fareway_tests::{Client, Origin, Service, client_agent, fixed_pool, mirrors, ms, until};
use rustix::process::Signal;

use crate::SITE;

#[tokio::test]
async fn a_frozen_replica_holds_up_nobody_and_gets_its_traffic_back_when_it_thaws() {
    let pool = fixed_pool([2, 20].map(|delay| (Service::delayed(delay), ""))).await;
    let proxy = client_agent("").await;
    // More users than the budget has hedges saved up for.
    let mut traffic = Traffic::start(&vec![Client::of(&proxy); 30], &pool[0].url(), ms(50));
    until("the near replica is the favourite", async || {
        traffic.next(200).await.share(&pool[0].origin) > 0.8
    })
    .await;
    pool[0].agent.signal(Signal::STOP);
    until("it is ejected", async || proxy.replica(&pool[0].url()).await["ejected"] == "silent")
        .await;
    // This returns only once every request has been answered, which the frozen replica cannot do.
    traffic.stop().await.assert_no_failure();

    pool[0].agent.signal(Signal::CONT);
    let mut traffic = Traffic::start(&vec![Client::of(&proxy); 5], &pool[0].url(), ms(20));
    until("its traffic is back", async || traffic.next(100).await.share(&pool[0].origin) > 0.8)
        .await;
}

#[tokio::test]
async fn hedges_keep_to_their_budget_and_never_copy_a_post() {
    let origins =
        [Origin::start(Service::default()).await, Origin::start(Service::default()).await];
    let proxy = mirrors(origins.iter().map(Origin::url), "--hedge-budget 0.02 -k 0").await;
    let (client, attempts) =
        (Client::of(&proxy), || origins.iter().map(Origin::requests).sum::<usize>());
    closed_loop(&client, SITE, 100, 1).await;
    let before = attempts();
    origins[0].change(|service| service.distance = ms(200));
    futures_util::future::join_all((0..60).map(|_| client.get(SITE))).await;
    assert!((65..=72).contains(&(attempts() - before)), "{}", attempts() - before);

    origins.iter().for_each(|origin| origin.change(|service| service.distance = ms(1500)));
    assert_eq!(client.send("POST", SITE, &[], "").await.status, 200);
    assert_eq!(
        origins.iter().flat_map(Origin::seen).filter(|request| request.method() == "POST").count(),
        1
    );
}
