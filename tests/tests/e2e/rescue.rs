//! A traffic spike at one site, and the other sites that help.

use std::time::Instant;

use fareway_rig::load::{Traffic, open_loop};
use fareway_rig::raw::Wire;
use fareway_rig::{
    Client, Port, Program, Replica, Service, client_agent, manager, ms, page, server_agent,
    token_flag, until,
};
use futures_util::future::join_all;
use serde_json::Value;

use crate::EPOCH;

/// Short, so that 30 calm intervals pass soon.
const QUICK: &str = "--rescue-interval 200ms";

pub(crate) fn pages() -> Service {
    Service::default().answering(|_| page(200, vec![b'x'; 6000]))
}

pub(crate) async fn rescue_status(agent: &Program) -> Value {
    agent.status().await["rescue"].take()
}

/// A member of the registry's community, with a site of its own.
pub(crate) async fn member(registry: &Program, service: Service, arguments: &str) -> Replica {
    let member = Replica::start(
        Port::reserve(),
        service,
        &format!("--community {} {arguments}", registry.url()),
    )
    .await;
    member.agent.logs("registered with the community").await;
    member
}

async fn spike(origin: &Replica, seconds: u64) -> fareway_rig::load::Tally {
    open_loop(170.0, ms(1000 * seconds), 1, |n| {
        Client::follow(format!("{}/{}", origin.url(), n % 10))
    })
    .await
}

#[tokio::test]
async fn a_spike_is_served_within_the_cap_through_a_rescuers_death_and_all_return_to_normal() {
    let mut registry = manager("").await;
    let mut large =
        member(&registry, Service::default(), &format!("--bandwidth-cap 8MB/s {QUICK}")).await;
    let small =
        member(&registry, Service::default(), &format!("--bandwidth-cap 4MB/s {QUICK}")).await;
    let origin = member(&registry, pages(), &format!("--bandwidth-cap 100kB/s {QUICK}")).await;
    registry.kill();
    let sent = async || origin.agent.status().await["bytes_sent"].as_u64().unwrap();
    spike(&origin, 2).await;
    let start = Instant::now();
    let before = sent().await;
    assert_eq!(spike(&origin, 3).await.assert_no_failure().bytes() % 6000, 0);
    assert!(((sent().await - before) as f64) < 100_000.0 * start.elapsed().as_secs_f64());
    // A pause here bunches the spike, which rightly drafts the small one too. That no more are
    // drafted than are needed is shown in virtual time.
    assert_eq!(rescue_status(&large.agent).await["state"], "rescue");
    assert_eq!(
        Client::of(&large.agent).get("/").await.text(),
        "hello\n",
        "its own site is untouched"
    );

    large.agent.kill();
    until("it has healed", async || spike(&origin, 1).await.failures().is_empty()).await;
    let alias =
        rescue_status(&small.agent).await["origins"][0]["alias"].as_str().unwrap().to_owned();
    for agent in [&origin.agent, &small.agent] {
        until("it is normal again", async || rescue_status(agent).await["state"] == "normal").await;
    }
    let late = Client::follow(format!("{alias}late?q")).await;
    assert_eq!((late.body.len(), &*origin.origin.last().uri().to_string()), (6000, "/late?q"));
}

#[tokio::test]
async fn client_agents_go_straight_to_a_rescuer_but_never_with_credentials() {
    let registry = manager("").await;
    let rescuer =
        member(&registry, Service::default(), &format!("--bandwidth-cap 8MB/s {QUICK}")).await;
    let origin = member(&registry, pages(), &format!("--bandwidth-cap 100kB/s {QUICK}")).await;
    let proxy = client_agent("").await;
    let mut traffic = Traffic::start(&vec![Client::of(&proxy); 10], &origin.url(), ms(40));
    until("the rescuer is listed", async || {
        proxy.replicas().await.iter().any(|replica| replica["rescuer"] == true)
    })
    .await;
    traffic.next(500).await;
    let before = origin.origin.requests();
    traffic.next(500).await.assert_no_failure();
    assert!(origin.origin.requests() - before < 40, "{}", origin.origin.requests() - before);
    assert_eq!(origin.agent.status().await["events"]["redirected"], 0);
    traffic.stop().await;

    let asked_of_rescuer = async || proxy.replicas().await[1]["requests"].take();
    let before = asked_of_rescuer().await;
    for (method, header) in
        [("GET", ("cookie", "a=1")), ("GET", ("authorization", "Basic eDp5")), ("POST", ("x", "y"))]
    {
        assert_eq!(Client::of(&proxy).send(method, &origin.url(), &[header], "").await.status, 200);
        assert!(origin.origin.last().headers().contains_key(header.0));
    }
    assert_eq!((asked_of_rescuer().await, rescuer.origin.requests()), (before, 0));
}

#[tokio::test]
async fn a_slow_backend_calls_for_help_too() {
    let registry = manager("").await;
    let _rescuer =
        member(&registry, Service::default(), &format!("--bandwidth-cap 8MB/s {QUICK}")).await;
    let origin =
        member(&registry, Service::limited(2, 60.0), &format!("--bandwidth-cap 100MB/s {QUICK}"))
            .await;
    until("the spike is served", async || {
        spike(&origin, 1).await.failures().is_empty()
            && origin.agent.status().await["events"]["redirected"].as_u64() > Some(100)
    })
    .await;
}

#[tokio::test]
async fn many_connections_call_for_help_through_whichever_registry_knows_a_rescuer() {
    let empty = manager("").await;
    let registry = manager("").await;
    let dead = Port::reserve();
    let _rescuer = member(&registry, Service::default(), "--bandwidth-cap 8MB/s").await;
    let others = format!("--community {} --community {}", dead.url(), registry.url());
    let flags = format!("{others} --bandwidth-cap 100MB/s --max-connections 20 {QUICK}");
    let origin = member(&empty, Service::default(), &flags).await;
    assert_eq!(rescue_status(&origin.agent).await["state"], "normal");
    let _held = join_all((0..12).map(|_| Wire::connect(origin.agent.address))).await;
    origin.agent.logs("the rescuers have changed").await;
}

#[tokio::test]
async fn only_the_rescued_sites_plain_public_pages_are_led_to_a_rescuer() {
    let registry = manager("").await;
    let _rescuer = member(&registry, Service::default(), "--bandwidth-cap 8MB/s").await;
    // With a capacity so small, any traffic at all is an alarm, and nearly all of it is shed.
    let flags = "--site a.test --bandwidth-cap 1MB/s --capacity 0.01 --trust-forwarded 127.0.0.1";
    let origin = member(&registry, Service::default(), flags).await;
    let client = Client::of(&origin.agent);
    let is_redirected = async |target, host, header| {
        client.get_with(target, &[("host", host), header]).await.status == 307
    };
    let none = ("x", "y");
    until("it redirects", async || is_redirected("/", "a.test", none).await).await;
    for _ in 0..20 {
        assert!(!is_redirected("/", "b.test", none).await);
        assert!(!is_redirected("/.well-known/replicas", "a.test", none).await);
        assert!(!is_redirected("/", "a.test", ("x-forwarded-proto", "https")).await);
        assert!(!is_redirected("/", "a.test", ("fareway-rescue", "1")).await);
    }
    for (host, is_listed) in [("a.test", true), ("b.test", false)] {
        let answer = client.get_with("/", &[("host", host), ("replica-date", EPOCH)]).await;
        assert_eq!(
            answer.header("replica-addresses").contains(";rescuer"),
            is_listed,
            "{answer:?}"
        );
    }
}

#[tokio::test]
async fn the_communitys_token_opens_the_registry_and_no_pool() {
    let (_pool, pool) = token_flag("token-file", "the-sites-own-long-token");
    let (file, community) = token_flag("community-token-file", "the-communitys-long-token");
    let registry = manager(&format!("{pool} {community}")).await;
    let joined =
        member(&registry, Service::default(), &format!("--bandwidth-cap 1MB/s {community}")).await;
    let backend = format!("--backend {}", joined.origin.url());
    let intruder = server_agent(&format!(
        "{backend} --manager {} --token-file {}",
        registry.url(),
        file.path().display()
    ))
    .await;
    let outsider =
        server_agent(&format!("{backend} --community {} --bandwidth-cap 1MB/s", registry.url()))
            .await;
    intruder.logs("does not accept our token").await;
    outsider.logs("needs a token").await;
    let status = registry.status().await;
    assert_eq!(
        (status["community"].as_array().unwrap().len(), status["sites"].as_array().unwrap().len()),
        (1, 0)
    );
    for message in ["sos", "rate", "shutdown"] {
        let route = format!("/.well-known/fareway/{message}");
        assert_eq!(Client::of(&joined.agent).send("POST", &route, &[], "{}").await.status, 403);
    }
}
