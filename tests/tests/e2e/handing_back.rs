//! Requests that a server agent gives back unbegun: when it is busy, and when its backend stalls.

use fareway_rig::load::closed_loop;
use fareway_rig::{Answer, Client, Port, Replica, Service, client_agent, fixed_pool, ms, until};
use tokio::task::JoinSet;

use crate::EPOCH;

async fn handed_back(replica: &Replica) -> u64 {
    replica.agent.status().await["events"]["handed_back"].as_u64().unwrap()
}

/// Stops the replica's backend answering, and returns a request that it holds.
async fn stall(replica: &Replica) -> JoinSet<Answer> {
    replica.origin.change(|service| service.distance = ms(600_000));
    let held = JoinSet::from_iter([Client::of(&replica.agent).fetch("/held")]);
    until("its agent finds out", async || {
        replica.agent.status().await["backend"]["stalled"] == true
    })
    .await;
    held
}

#[tokio::test]
async fn a_request_goes_back_only_if_it_offers_to_and_would_wait_past_its_patience() {
    let replica = Replica::start(Port::reserve(), Service::default(), "").await;
    let client = Client::of(&replica.agent);
    client.get("/?work=50").await;
    let _held: JoinSet<_> = (0..2).map(|_| client.fetch("/?work=600000")).collect();
    until("it is busy", async || replica.origin.requests() == 3).await;
    let offer = |micros| [("replica-date", EPOCH), ("replica-patience", micros)];

    let answer = client.send("POST", "/", &offer("0"), "order").await;
    assert_eq!(answer.status, 421, "{answer:?}");
    assert!(
        !answer.header("replica-declined").is_empty()
            && answer.header("replica-load").contains("busy=2")
    );
    assert_eq!((replica.origin.requests(), handed_back(&replica).await), (3, 1));
    assert_eq!(replica.agent.status().await["surcharge"], 1.0);

    // A pause of this machine can look like a stall for a moment.
    until("a patient one is served", async || {
        client.get_with("/", &offer("60000000")).await.status == 200
    })
    .await;
    assert!(!replica.origin.last().headers().contains_key("replica-patience"));
    assert_eq!(client.get("/").await.status, 200);
}

#[tokio::test]
async fn a_stalled_backend_draws_nothing_new_keeps_what_it_holds_and_is_used_again_after() {
    let pool = fixed_pool([(); 2].map(|()| (Service::default(), ""))).await;
    let proxy = client_agent("-k 0").await;
    let site = pool[0].url();
    let client = Client::of(&proxy);
    closed_loop(&client, &site, 40, 1).await.assert_no_failure();

    let mut held = stall(&pool[1]).await;
    let before = pool[1].origin.requests();
    for number in 0..40 {
        let order = format!("order {number}");
        assert_eq!(client.send("POST", &site, &[], order.clone()).await.status, 200);
        assert_eq!(pool[0].origin.last().body(), &order);
    }
    assert_eq!((pool[1].origin.requests(), handed_back(&pool[1]).await), (before, 1));
    assert!(held.try_join_next().is_none());

    pool[1].origin.change(|service| service.distance = ms(0));
    until("it is used again", async || {
        closed_loop(&client, &site, 20, 1).await.assert_no_failure().share(&pool[1].origin) > 0.0
    })
    .await;
}

#[tokio::test]
async fn a_confirmation_does_not_wait_on_the_stalled_backend_at_the_sites_own_address() {
    let pool = fixed_pool([(); 2].map(|()| (Service::default(), ""))).await;
    let proxy = client_agent("-k 0 --confirm-every 100ms").await;
    let site = pool[0].url();
    closed_loop(&Client::of(&proxy), &site, 40, 1).await.assert_no_failure();
    let _held = stall(&pool[0]).await;
    until("confirmations have come back", async || {
        assert_eq!(Client::of(&proxy).get(&site).await.status, 200);
        handed_back(&pool[0]).await > 3
    })
    .await;
}

#[tokio::test]
async fn a_session_stays_with_a_replica_whose_workers_are_busy() {
    let service = Service { workers: 1, ..Service::default() };
    let pool = fixed_pool([(); 2].map(|()| (service.clone(), "--sticky"))).await;
    let proxy = client_agent("-k 0").await;
    let site = pool[0].url();
    let client = Client::of(&proxy);
    client.get_with(&site, &[("cookie", "session=1")]).await;
    let report = tokio::spawn(client.fetch(&format!("{site}/?work=4000")));
    until("it is silent", async || proxy.replica(&site).await["ejected"] == "silent").await;
    assert_eq!((client.get(&site).await.status, report.await.unwrap().status), (200, 200));
    assert_eq!(pool[1].origin.requests(), 0);
}
