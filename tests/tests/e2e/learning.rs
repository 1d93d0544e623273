//! How the client agent comes by lists, and keeps them.

use std::fs;
use std::path::PathBuf;

use fareway_rig::load::closed_loop;
use fareway_rig::{
    Client, Origin, Port, Program, Replica, Service, client_agent, fixed_pool, until,
};

use crate::EPOCH;

fn state_file(proxy: &Program) -> PathBuf {
    proxy.home.path().join("state/sites.json")
}

#[tokio::test]
async fn a_site_with_no_agent_passes_through_and_is_seldom_asked() {
    let origin = Origin::start(Service::default()).await;
    let proxy = client_agent("").await;
    closed_loop(&Client::of(&proxy), &origin.url(), 300, 1).await.assert_no_failure();
    let seen = origin.seen();
    assert_eq!(seen[0].headers()["replica-date"], EPOCH);
    assert_eq!(
        seen.iter().filter(|request| request.headers().contains_key("replica-date")).count(),
        2
    );
    assert_eq!((origin.requests(), origin.connections()), (300, 1));
}

#[tokio::test]
async fn a_list_is_learned_with_no_extra_request_and_replicas_may_differ_in_path() {
    let port = Port::reserve();
    let other = Port::reserve();
    let list = format!(
        "--replica {} --replica http://localhost:{}/mirror/",
        port.url(),
        other.address.port()
    );
    let first = Replica::start(port, Service::default(), &list).await;
    let second = Replica::start(other, Service::default(), &list).await;
    let proxy = client_agent("-k 0 --hedge-budget 0").await;
    let client = Client::of(&proxy);
    let page = format!("{}/a/b?c", first.url());

    let answer = client.get(&page).await;
    assert!(answer.headers.keys().all(|name| !name.as_str().starts_with("replica-")), "{answer:?}");
    closed_loop(&client, &page, 59, 1).await.assert_no_failure();
    assert_eq!(first.origin.requests() + second.origin.requests(), 60);
    assert_eq!(second.origin.last().uri(), "/mirror/a/b?c");
    assert_eq!(second.origin.last().headers()["host"], first.agent.address.to_string());
}

#[tokio::test]
async fn a_learned_list_survives_a_restart_and_the_loss_of_the_first_server() {
    let mut pool = fixed_pool([(Service::default(), ""), (Service::default(), "")]).await;
    let mut proxy = client_agent("--state-dir state").await;
    let site = pool[0].url();
    assert_eq!(Client::of(&proxy).get(&site).await.status, 200);
    until("the list is stored", async || state_file(&proxy).exists()).await;
    pool[0].agent.kill();
    proxy.restart("").await;
    let tally = closed_loop(&Client::of(&proxy), &site, 20, 1).await;
    assert_eq!(tally.assert_no_failure().share(&pool[1].origin), 1.0);
}

#[tokio::test]
async fn format_1_of_the_state_file_opens_whole() {
    let mut proxy = client_agent("--state-dir state").await;
    fs::create_dir(proxy.home.path().join("state")).unwrap();
    fs::write(state_file(&proxy), include_str!("../../samples/sites-v1.json")).unwrap();
    proxy.restart("").await;
    let replicas = proxy.replicas().await;
    assert_eq!(replicas[1]["url"], "http://127.0.0.1:8082/mirror/");
    assert_eq!((replicas.len(), &replicas[2]["rescuer"]), (3, &true.into()));
}

#[tokio::test]
async fn a_damaged_state_file_is_set_aside_and_a_newer_one_is_left_alone() {
    let pool = fixed_pool([(Service::default(), "")]).await;
    let mut proxy = client_agent("--state-dir state").await;
    let file = state_file(&proxy);
    fs::create_dir(proxy.home.path().join("state")).unwrap();
    for (content, warning, kept_as) in [
        ("{\"version\": 1, \"si", "damaged", file.with_added_extension("damaged-1")),
        ("{\"version\": 2}", "newer release", file.clone()),
    ] {
        fs::write(&file, content).unwrap();
        proxy.restart("").await;
        proxy.logs(warning).await;
        Client::of(&proxy).get(&pool[0].url()).await;
        assert_eq!(proxy.replicas().await.len(), 1);
        assert!(proxy.stop().await.success());
        assert_eq!(fs::read_to_string(kept_as).unwrap(), content);
    }
}

#[tokio::test]
async fn a_newcomer_does_not_queue_at_a_busy_replica_for_the_list() {
    let pool = fixed_pool([(Service::delayed(30_000), ""), (Service::default(), "")]).await;
    let _parked: tokio::task::JoinSet<_> =
        (0..8).map(|_| Client::of(&pool[0].agent).fetch("/")).collect();
    until("the first is busy", async || pool[0].origin.requests() == 8).await;
    let proxy = client_agent("").await;
    let answer = Client::of(&proxy).get(&pool[0].url()).await;
    assert_eq!(answer.header("x-origin"), pool[1].origin.address().to_string());
}

#[tokio::test]
async fn a_newcomer_that_cannot_use_the_list_is_served_where_it_asked() {
    let blocked = "--replica http://127.0.0.1:25 --replica http://127.0.0.1:22";
    let replica = Replica::start(Port::reserve(), Service::delayed(30_000), blocked).await;
    let _parked: tokio::task::JoinSet<_> =
        (0..8).map(|_| Client::of(&replica.agent).fetch("/")).collect();
    until("it is busy", async || replica.origin.requests() == 8).await;
    replica.origin.change(|service| service.distance = std::time::Duration::ZERO);
    let proxy = client_agent("").await;
    assert_eq!(Client::of(&proxy).get(&replica.url()).await.status, 200);
    assert_eq!(replica.agent.status().await["responses"]["5xx"], 1);
}
