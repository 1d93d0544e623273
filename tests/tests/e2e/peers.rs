//! Plain clients, passed from a busy agent to its peers.

use fareway_rig::load::{Traffic, closed_loop};
use fareway_rig::{
    Client, Program, Replica, Service, fixed_pool, ms, server_agent, token_flag, until,
};

use crate::EPOCH;

pub(crate) async fn knows_peers(agent: &Program, count: usize) {
    let usable = async || {
        agent.status().await["peers"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|peer| peer["usable"] == true)
            .count()
    };
    until(&format!("{count} peers are usable"), async || usable().await == count).await;
}

async fn pair(arguments: &str) -> Vec<Replica> {
    let pool = fixed_pool([(); 2].map(|()| (Service::default(), arguments))).await;
    knows_peers(&pool[0].agent, 1).await;
    knows_peers(&pool[1].agent, 1).await;
    pool
}

#[tokio::test]
async fn a_request_is_forwarded_once_with_its_clients_address_and_never_one_that_was_routed() {
    let pool = pair("--plain-clients forward --max-load 0 --trust-forwarded 127.0.0.1").await;
    let client = Client::of(&pool[0].agent);
    let answer = client
        .send("POST", "/a?b", &[("x-forwarded-for", "192.0.2.7"), ("host", "www.test")], "data")
        .await;
    assert!(
        answer.status == 200
            && answer.headers.keys().all(|name| !name.as_str().starts_with("replica-")),
        "{answer:?}"
    );
    let seen = pool[1].origin.last();
    assert_eq!((&*seen.uri().to_string(), &seen.body()[..]), ("/a?b", &b"data"[..]));
    assert_eq!(
        ["x-forwarded-for", "host"].map(|name| &seen.headers()[name]),
        ["192.0.2.7, 127.0.0.1", "www.test"]
    );
    assert!(!seen.headers().contains_key("fareway-peer"));
    client.get_with("/", &[("replica-date", EPOCH)]).await;
    assert_eq!((pool[0].origin.requests(), pool[1].origin.requests()), (1, 1));
}

#[tokio::test]
async fn by_default_an_agent_keeps_its_clients_until_its_backend_queues_and_survives_its_peers() {
    let mut pool =
        fixed_pool([(); 3].map(|()| (Service::limited(4, 200.0), "--plain-clients forward"))).await;
    knows_peers(&pool[0].agent, 2).await;
    let client = Client::of(&pool[0].agent);
    assert_eq!(closed_loop(&client, "/", 60, 2).await.share(&pool[0].origin), 1.0);
    let mut traffic = Traffic::start(&vec![client; 12], "/", ms(0));
    until("the peers take a good part", async || {
        traffic.next(300).await.share(&pool[0].origin) < 0.5
    })
    .await;
    pool[1].agent.kill();
    pool[2].origin.stop().await;
    knows_peers(&pool[0].agent, 0).await;
    traffic.next(100).await;
    traffic.stop().await.assert_no_failure();
}

#[tokio::test]
async fn a_redirect_never_loops_or_leads_to_a_dead_peer() {
    let mut pool = pair("--plain-clients redirect --max-load 0").await;
    let client = Client::of(&pool[0].agent);
    let page = format!("{}/a?b", pool[0].url());
    let answer = client.get("/a?b").await;
    assert_eq!(
        (answer.status, answer.header("location")),
        (307, &*format!("{}/a?b&fareway-hop=1", pool[1].url()))
    );
    assert_eq!(Client::follow(page.clone()).await.status, 200);
    assert_eq!(pool[1].origin.last().uri(), "/a?b");
    assert_eq!(client.get_with("/", &[("cookie", "session=1")]).await.status, 200);

    pool[1].agent.kill();
    // Its silence would take seconds to tell.
    pool[0].agent.logs("the connection to a peer has closed").await;
    assert_eq!(Client::follow(page).await.status, 200);
}

#[tokio::test]
async fn an_agent_with_no_backend_deals_requests_by_capacity() {
    let pool = fixed_pool(
        [120, 200, 340].map(|capacity| (Service::default(), format!("--capacity {capacity}"))),
    )
    .await;
    let list: String = pool.iter().map(|replica| format!("--replica {} ", replica.url())).collect();
    let dispatcher = server_agent(&format!("--plain-clients redirect {list}")).await;
    knows_peers(&dispatcher, 3).await;
    for _ in 0..33 {
        assert_eq!(Client::follow(format!("{}/", dispatcher.url())).await.status, 200);
    }
    assert_eq!(
        pool.iter().map(|replica| replica.origin.requests()).collect::<Vec<_>>(),
        [6, 10, 17]
    );
    drop(pool);
    until("it has nobody", async || Client::of(&dispatcher).get("/").await.status == 503).await;
}

#[tokio::test]
async fn only_holders_of_the_token_are_peers_and_a_frozen_one_is_forgotten() {
    let (_ours, ours) = token_flag("token-file", "our-own-long-token");
    let (_theirs, theirs) = token_flag("token-file", "some-other-long-token");
    let pool = fixed_pool([&ours, &ours, &theirs].map(|token| {
        (Service::default(), format!("--plain-clients forward --max-load 9 {token}"))
    }))
    .await;
    knows_peers(&pool[0].agent, 1).await;
    assert_eq!(pool[0].agent.status().await["peers"][0]["url"], format!("{}/", pool[1].url()));

    let time = std::time::SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let forged = [("fareway-peer", &*format!("{time}.AAAA")), ("x-forwarded-for", "192.0.2.7")];
    Client::of(&pool[0].agent).get_with("/", &forged).await;
    assert_eq!(pool[0].origin.last().headers()["x-forwarded-for"], "127.0.0.1");

    pool[1].agent.signal(rustix::process::Signal::STOP);
    knows_peers(&pool[0].agent, 0).await;
}
