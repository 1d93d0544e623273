//! The server agent before one web server.

use fareway_rig::load::closed_loop;
use fareway_rig::{Client, Port, Replica, Service, manager, page, until};
use rustix::process::Signal;

use crate::EPOCH;

async fn replica(arguments: &str) -> Replica {
    Replica::start(Port::reserve(), Service::default(), arguments).await
}

#[tokio::test]
async fn the_list_is_sent_only_when_newer_and_plain_clients_get_no_headers() {
    let replica =
        replica("--replica http://a.test:8080 --replica http://b.test/m --discount 1.25").await;
    let client = Client::of(&replica.agent);
    let plain = client.get("/").await;
    assert!(plain.headers.keys().all(|name| !name.as_str().starts_with("replica-")), "{plain:?}");

    let first = client.get_with("/", &[("replica-date", EPOCH)]).await;
    assert_eq!(first.header("replica-addresses"), r#""http://a.test:8080/", "http://b.test/m/""#);
    let second = client.get_with("/", &[("replica-date", first.header("replica-date"))]).await;
    assert_eq!(
        (second.header("replica-addresses"), second.header("replica-discount")),
        ("", "1.25")
    );
    assert!(second.header("replica-load").contains("service="), "{second:?}");
    assert!(!replica.origin.last().headers().contains_key("replica-date"));
}

#[tokio::test]
async fn the_backend_learns_who_asked_and_believes_only_trusted_proxies() {
    let claims = [
        ("host", "www.test"),
        ("x-forwarded-for", "192.0.2.1"),
        ("forwarded", "for=192.0.2.1"),
        ("x-forwarded-proto", "https"),
    ];
    let own = "for=127.0.0.1;proto=http;host=\"www.test\"";
    for (arguments, forwarded, addresses, scheme) in [
        ("", own.to_owned(), "127.0.0.1", "http"),
        (
            "--trust-forwarded 127.0.0.0/8",
            format!("for=192.0.2.1, {own}"),
            "192.0.2.1, 127.0.0.1",
            "https",
        ),
    ] {
        let replica = replica(arguments).await;
        Client::of(&replica.agent).get_with("/", &claims).await;
        let seen = replica.origin.last();
        let header = |name: &str| seen.headers()[name].to_str().unwrap();
        assert_eq!(
            [header("forwarded"), header("x-forwarded-for"), header("x-forwarded-proto")],
            [&forwarded, addresses, scheme]
        );
        assert_eq!([header("host"), header("x-forwarded-host")], ["www.test"; 2]);
        assert!(header("via").starts_with("1.1 fareway"));
    }
}

#[tokio::test]
async fn backend_connections_are_kept() {
    let replica = replica("").await;
    let client = Client::of(&replica.agent).without_keep_alive();
    closed_loop(&client, "/", 200, 1).await.assert_no_failure();
    assert!(replica.origin.connections() < 10, "{}", replica.origin.connections());
}

#[tokio::test]
async fn it_leaves_the_pool_while_its_backend_is_down() {
    let manager = manager("").await;
    let other = Replica::join(Port::reserve(), Service::default(), &manager, "").await;
    let mut replica =
        Replica::join(Port::reserve(), Service::default(), &manager, "--health-path /ok").await;
    other.lists(2).await;
    replica.origin.stop().await;
    other.lists(1).await;
    assert_eq!(
        Client::direct(replica.agent.admin).get("/healthz").await.text(),
        "the backend is down\n"
    );
    assert!(
        Client::of(&replica.agent)
            .get("/")
            .await
            .header("proxy-status")
            .contains("connection_refused")
    );
    replica.origin.resume().await;
    other.lists(2).await;
    replica.origin.change(|service| *service = Service::default().answering(|_| page(500, "")));
    other.lists(1).await;
}

#[tokio::test]
async fn on_sigterm_it_leaves_first_and_then_drains() {
    let manager = manager("").await;
    let mut replica = Replica::join(Port::reserve(), Service::delayed(2500), &manager, "").await;
    let client = Client::of(&replica.agent);
    let slow = tokio::spawn(async move { client.get("/").await });
    until("the request is at the backend", async || replica.origin.requests() == 1).await;
    replica.agent.signal(Signal::TERM);
    manager.logs("\"left\"").await;
    assert!(!slow.is_finished());
    let answer = slow.await.unwrap();
    assert_eq!((answer.status, answer.header("connection")), (200, "close"));
    assert!(replica.agent.exit().await.success());
}
