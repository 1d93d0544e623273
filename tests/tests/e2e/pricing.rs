//! The manager's prices, with real clients following them.

use std::fs;

use fareway_rig::load::Traffic;
use fareway_rig::{
    Client, Port, PricedSite, Program, Replica, Service, client_agent, manager, ms, until,
};
use fareway_simulator::prices::TARGETS;
use futures_util::future::join_all;

async fn price(manager: &Program, replica: &Replica) -> f64 {
    manager.replica(&replica.url()).await["discount"].as_f64().unwrap()
}

async fn advertised(replica: &Replica) -> f64 {
    replica.agent.status().await["discount"].as_f64().unwrap()
}

#[tokio::test]
async fn shares_hold_their_targets_while_delays_wander_and_then_follow_new_ones() {
    let site = PricedSite::start("--interval 400ms", [2.0, 6.0, 6.0, 6.0, 16.0]).await;
    // At most 200 requests a second, so 1,000 take at least 12 intervals.
    // Were the users all to ask at once, they would queue for this machine's processors, and clients
    // rightly avoid a queue whatever the targets.
    let mut traffic = Traffic::staggered(&site.users(40), &site.pool[0].url(), ms(200));
    let checks = async {
        for targets in [TARGETS, [0.6, 0.3, 0.1]] {
            site.set_targets(targets).await;
            traffic.next(1000).await;
            for _ in 0..3 {
                // Prices that stood still would miss by 25 points or more.
                let miss = site.miss(&traffic.next(500).await, targets);
                let status = site.manager.status().await;
                assert!(miss < 8.0, "{miss}: {}", status["sites"]);
            }
        }
    };
    tokio::select! {
        () = checks => {}
        () = site.wander(2.0, 1) => {}
    }
    traffic.stop().await.assert_no_failure();
}

#[tokio::test]
async fn the_tolerance_reaches_clients_in_hints_and_in_the_document() {
    let site = PricedSite::start("--interval 100ms --tolerance 250ms", [6.0; 5]).await;
    let client = Client::of(&site.pool[0].agent);
    until("the hint has it", async || {
        let answer = client.get_with("/", &[("replica-date", crate::EPOCH)]).await;
        answer.header("replica-load").ends_with("tolerance=250000")
    })
    .await;
    assert!(client.get("/.well-known/replicas").await.text().contains(r#""tolerance":0.25"#));
    assert_eq!(site.manager.status().await["sites"][0]["tolerance_seconds"], 0.25);
}

#[tokio::test]
async fn the_manager_can_die_and_return() {
    let mut site = PricedSite::start("--interval 400ms", [6.0; 5]).await;
    let users = site.users(120);
    let mut traffic = Traffic::start(&users, &site.pool[0].url(), ms(370));
    traffic.next(1500).await;

    let PricedSite { manager, pool, .. } = &mut site;
    let last_given = advertised(&pool[2]).await;
    manager.kill();
    traffic.next(500).await;
    traffic.stop().await.assert_no_failure();
    let few = Traffic::start(&users[..5], &pool[0].url(), ms(100));
    until("an agent short of its target lowers its own price", async || {
        advertised(&pool[2]).await < 0.75 * last_given
    })
    .await;
    few.stop().await.assert_no_failure();

    // With no traffic, only a step already under way can move a price.
    let held = join_all(pool.iter().map(advertised)).await;
    manager.restart("").await;
    assert_eq!(manager.replicas().await.len(), 3);
    for (replica, held) in pool.iter().zip(held) {
        until("the agent reports again", async || {
            replica.agent.status().await["manager_trouble"].is_null()
        })
        .await;
        let resumed = price(manager, replica).await;
        assert!((resumed / held).ln().abs() < 0.35, "from {held} to {resumed}");
        assert!(replica.agent.log().matches("the replica list has changed").count() <= 3);
        replica.lists(3).await;
    }
}

#[tokio::test]
async fn with_no_targets_a_price_rises_only_past_the_ceiling() {
    let manager = manager("--interval 100ms").await;
    // Both the delays and the rates are far enough apart that a busy machine cannot swap them:
    // the near one's ceiling is 32 a second, the quiet user makes 10 and the spike up to 200.
    let near =
        Replica::join(Port::reserve(), Service::delayed(20), &manager, "--capacity 40").await;
    let far =
        Replica::join(Port::reserve(), Service::delayed(150), &manager, "--capacity 1000").await;
    near.lists(2).await;
    let proxy = client_agent("").await;
    let mut quiet = Traffic::start(&[Client::of(&proxy)], &near.url(), ms(100));
    until("the near one is the favourite", async || quiet.next(20).await.share(&near.origin) > 0.8)
        .await;
    assert_eq!(price(&manager, &near).await, 1.0);

    let mut spike = Traffic::start(&vec![Client::of(&proxy); 40], &near.url(), ms(200));
    until("the spike is moved", async || spike.next(200).await.share(&far.origin) > 0.5).await;
    until("the near one is more expensive", async || price(&manager, &near).await > 1.0).await;
    assert_eq!(price(&manager, &far).await, 1.0);
    spike.stop().await.assert_no_failure();
    until("the price is back at 1", async || price(&manager, &near).await == 1.0).await;
}

#[tokio::test]
async fn one_manager_keeps_sites_apart() {
    let manager = manager("").await;
    let join = async |site| {
        Replica::join(Port::reserve(), Service::default(), &manager, &format!("--site {site}"))
            .await
    };
    let one = join("a.test").await;
    let _two = join("A.test:80").await;
    let other = join("b.test").await;
    one.lists(2).await;
    other.lists(1).await;
}

#[tokio::test]
async fn format_1_of_the_state_file_opens_whole() {
    let mut manager = manager("--state-dir .").await;
    manager.kill();
    fs::write(manager.home.path().join("pools.json"), include_str!("../../samples/pools-v1.json"))
        .unwrap();
    manager.restart("").await;
    assert_eq!(manager.status().await["sites"][0]["list_date"], 1_767_000_000);
    assert_eq!(manager.status().await["drained"][0], "http://c.test/");
    assert_eq!(manager.status().await["community"][0]["free"], 5e5);
    assert_eq!(manager.status().await["sites"][0]["balance"], "shares");
    assert_eq!(manager.replica("http://a.test:8080").await["discount"], 2.0);
    assert_eq!(manager.replica("http://b.test:8888/mirror").await["discount"], 0.5);
}
