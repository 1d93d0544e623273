//! Requests whose replica fails.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use fareway_rig::load::{Traffic, closed_loop};
use fareway_rig::raw::Scripted;
use fareway_rig::{
    Client, Origin, Port, Replica, Service, client_agent, fixed_pool, manager, mirrors, ms, page,
    until,
};

use crate::SITE;

#[tokio::test]
async fn replicas_join_and_are_killed_under_load_with_no_failed_request() {
    let manager = manager("").await;
    let join = async || Replica::join(Port::reserve(), Service::delayed(10), &manager, "").await;
    let mut pool = vec![join().await, join().await, join().await];
    let proxy = client_agent("").await;
    let mut traffic = Traffic::start(&vec![Client::of(&proxy); 16], &pool[0].url(), ms(0));
    traffic.next(300).await;

    pool.push(join().await);
    until("the newcomer has its share", async || {
        traffic.next(300).await.share(&pool[3].origin) > 0.15
    })
    .await;
    // The first is the logical address.
    for victim in [0, 1, 2] {
        pool[victim].agent.kill();
        traffic.next(300).await;
    }
    until("the client's list has shrunk", async || proxy.replicas().await.len() == 1).await;
    pool[0].agent.restart("").await;
    until("a restarted one is used", async || traffic.next(300).await.share(&pool[0].origin) > 0.2)
        .await;
    traffic.stop().await.assert_no_failure();
}

#[tokio::test]
async fn a_post_whose_replica_cannot_take_it_reaches_another_whole() {
    let closed = Port::reserve();
    let good = Origin::start(Service::default()).await;
    let body: Vec<u8> = (0..3_000_000u32).map(|n| (n % 251) as u8).collect();
    let proxy = mirrors([closed.url(), good.url()], "").await;
    for _ in 0..3 {
        assert_eq!(Client::of(&proxy).send("POST", SITE, &[], body.clone()).await.status, 200);
        assert!(good.last().body() == &body);
    }
    assert_eq!(proxy.replica(&closed.url()).await["ejected"], "unreachable");
}

#[tokio::test]
async fn a_post_moves_on_when_an_agent_says_that_its_backend_is_down() {
    let mut pool = fixed_pool([(Service::default(), ""), (Service::default(), "")]).await;
    let proxy = client_agent("-k 0").await;
    let site = pool[0].url();
    Client::of(&proxy).get(&site).await;
    pool[1].origin.stop().await;
    for _ in 0..10 {
        assert_eq!(Client::of(&proxy).send("POST", &site, &[], "order").await.status, 200);
        assert_eq!(pool[0].origin.last().body(), "order");
    }
    assert!(proxy.replica(&pool[1].url()).await["requests"].as_u64() > Some(0));
}

#[tokio::test]
async fn a_request_that_may_have_been_acted_on_is_repeated_only_if_idempotent() {
    let received = Arc::new(AtomicUsize::new(0));
    let counter = received.clone();
    let crashing = Scripted::start(move |mut wire| {
        let counter = counter.clone();
        async move {
            wire.message().await;
            counter.fetch_add(1, Relaxed);
        }
    })
    .await;
    let good = Origin::start(Service::default()).await;
    for (method, failures) in [("PUT", 0), ("POST", 1)] {
        // Each of two new replicas is tried at once, so exactly one request meets the bad one.
        let proxy = mirrors([crashing.url(), good.url()], "").await;
        let client = Client::of(&proxy);
        let mut failed = Vec::new();
        let before = (received.load(Relaxed), good.requests());
        while received.load(Relaxed) == before.0 {
            let answer = client.send(method, SITE, &[], "once").await;
            failed.extend((answer.status != 200).then_some(answer));
        }
        assert_eq!(failed.len(), failures, "{method}: {failed:?}");
        for answer in failed {
            assert!(
                answer.header("proxy-status").contains("error=connection_terminated"),
                "{answer:?}"
            );
            assert!(good.requests() - before.1 <= 1);
        }
    }
    assert!(good.seen().iter().all(|request| request.body() == "once"));
}

#[tokio::test]
async fn retries_keep_to_their_budget_when_every_replica_fails() {
    let failing = || Origin::start(Service::default().answering(|_| page(503, "busy")));
    let origins = [failing().await, failing().await, failing().await];
    let proxy = mirrors(origins.iter().map(Origin::url), "--hedge-budget 0").await;
    let tally = closed_loop(&Client::of(&proxy), SITE, 500, 2).await;
    assert_eq!(tally.fraction(|sample| sample.status == 503 && sample.origin == "busy"), 1.0);
    let attempts: usize = origins.iter().map(Origin::requests).sum();
    assert!((550..=630).contains(&attempts), "{attempts}");
}

#[tokio::test]
async fn an_error_of_the_proxys_own_says_what_failed() {
    let closed = Port::reserve();
    let proxy = client_agent("--response-timeout 200ms").await;
    let silent = Origin::start(Service::delayed(60_000)).await;
    let garbled = Scripted::start(async |mut wire| {
        wire.send("SSH-2.0\r\n\r\n").await;
        wire.rest().await;
    })
    .await;
    for (url, status, kind) in [
        (closed.url(), 502, "connection_refused"),
        (silent.url(), 504, "http_response_timeout"),
        (garbled.url(), 502, "http_protocol_error"),
    ] {
        let answer = Client::of(&proxy).get(&url).await;
        assert_eq!(answer.status, status, "{answer:?}");
        assert!(
            answer.header("proxy-status").starts_with(&format!("fareway-client; error={kind}")),
            "{answer:?}"
        );
        assert!(answer.text().contains(&url["http://".len()..]), "{answer:?}");
    }
}
