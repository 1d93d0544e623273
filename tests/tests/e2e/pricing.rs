//! The manager's prices, with real clients following them.

use std::fs;

use fareway_tests::load::Traffic;
use fareway_tests::{Client, Port, Program, Replica, Service, client_agent, manager, ms, until};
use futures_util::future::join_all;

async fn discount(manager: &Program, replica: &Replica) -> f64 {
    manager.replica(&replica.url()).await["discount"].as_f64().unwrap()
}

#[tokio::test]
async fn shares_reach_their_targets_and_the_manager_can_die_and_return() {
    const INTERVAL: u64 = 300;
    let (ports, targets) = ([(); 3].map(|()| Port::reserve()), [0.2, 0.3, 0.5]);
    let flags: String = ports
        .iter()
        .zip(targets)
        .map(|(port, t)| format!("--target {}={t} ", port.url()))
        .collect();
    let mut manager = manager(&format!("--interval {INTERVAL}ms --state-dir state {flags}")).await;
    let joining = ports
        .into_iter()
        .zip([5, 20, 80])
        .map(|(port, ms)| Replica::join(port, Service::delayed(ms), &manager, ""));
    let pool = join_all(joining).await;
    let proxies = join_all((0..5).map(|_| client_agent(""))).await;
    let users: Vec<Client> = proxies.iter().cycle().take(60).map(Client::of).collect();
    let mut traffic = Traffic::start(&users, &pool[0].url(), ms(100));
    let assert_on_target = async |traffic: &mut Traffic, points: f64| {
        let tally = traffic.next(2500).await;
        let shares: Vec<f64> = pool.iter().map(|replica| tally.share(&replica.origin)).collect();
        assert!(
            shares
                .iter()
                .zip(targets)
                .all(|(share, target)| (share - target).abs() < points / 100.0),
            "{shares:?}"
        );
    };
    // The claim is about a number of intervals, so here time itself is the condition.
    tokio::time::sleep(ms(25 * INTERVAL)).await;
    assert_on_target(&mut traffic, 3.0).await;

    let before = discount(&manager, &pool[0]).await;
    manager.kill();
    assert_on_target(&mut traffic, 5.0).await;
    manager.restart("").await;
    assert_eq!(manager.replicas().await.len(), 3);
    for _ in 0..10 {
        traffic.next(100).await;
        assert!((discount(&manager, &pool[0]).await / before).ln().abs() < 0.5);
    }
    for replica in &pool {
        assert!(replica.agent.log().matches("the replica list has changed").count() <= 3);
        replica.lists(3).await;
    }
    traffic.stop().await.assert_no_failure();
}

#[tokio::test]
async fn with_no_targets_a_price_rises_only_past_the_ceiling() {
    let manager = manager("--interval 100ms").await;
    let near =
        Replica::join(Port::reserve(), Service::delayed(2), &manager, "--capacity 100").await;
    let far =
        Replica::join(Port::reserve(), Service::delayed(20), &manager, "--capacity 1000").await;
    let proxy = client_agent("").await;
    let mut quiet = Traffic::start(&[Client::of(&proxy)], &near.url(), ms(25));
    assert!(quiet.next(60).await.share(&near.origin) > 0.9);
    assert_eq!(discount(&manager, &near).await, 1.0);

    let mut crowd = Traffic::start(&vec![Client::of(&proxy); 8], &near.url(), ms(30));
    until("the crowd is moved", async || crowd.next(200).await.share(&far.origin) > 0.5).await;
    assert!(discount(&manager, &near).await > 1.0);
    assert_eq!(discount(&manager, &far).await, 1.0);
    crowd.stop().await.assert_no_failure();
    until("the price is back at 1", async || discount(&manager, &near).await == 1.0).await;
}

#[tokio::test]
async fn one_manager_keeps_sites_apart() {
    let manager = manager("").await;
    let join = async |site| {
        Replica::join(Port::reserve(), Service::default(), &manager, &format!("--site {site}"))
            .await
    };
    let (one, _two, other) = (join("a.test").await, join("A.test:80").await, join("b.test").await);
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
