//! What sites, mirrors, caches and web pages can and cannot make the agents do.

use std::sync::Arc;

use fareway_rig::load::closed_loop;
use fareway_rig::raw::Wire;
use fareway_rig::{
    Client, Origin, Port, Replica, Service, client_agent, manager, mirrors, page, until,
};

use crate::SITE;

const DATE: &str = "Mon, 01 Jan 2024 00:00:00 GMT";

/// Makes a server answer with these headers.
fn send(origin: &Origin, headers: &[(&'static str, &str)]) {
    let headers: http::HeaderMap = headers
        .iter()
        .map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()))
        .collect();
    origin.change(|service| {
        service.responder = Arc::new(move |_| {
            let mut response = page(200, "");
            *response.headers_mut() = headers.clone();
            response
        });
    });
}

fn list(origin: &Origin, members: &[String]) {
    let members: Vec<String> = members.iter().map(|url| format!("\"{url}\"")).collect();
    send(origin, &[("replica-date", DATE), ("replica-addresses", &members.join(", "))]);
}

async fn origin() -> Origin {
    Origin::start(Service::default()).await
}

#[tokio::test]
async fn a_mirror_gets_its_own_host_and_no_credentials_unless_the_entry_says_so() {
    let mirror = origin().await;
    send(&mirror, &[("set-cookie", "planted=1")]);
    for (option, trusted) in [("", false), ("+credentials", true)] {
        let proxy = mirrors([mirror.url(), option.into()], "").await;
        let answer = Client::of(&proxy)
            .get_with(SITE, &[("cookie", "s=1"), ("authorization", "Bearer t")])
            .await;
        let seen = mirror.last();
        assert_eq!(seen.headers()["host"], mirror.address().to_string());
        assert_eq!(
            ["cookie", "authorization"].map(|name| seen.headers().contains_key(name)),
            [trusted; 2]
        );
        assert_eq!(answer.headers.contains_key("set-cookie"), trusted);
    }
}

#[tokio::test]
async fn only_the_sites_own_address_keeps_a_list_alive() {
    let mut site = origin().await;
    let replica = origin().await;
    [&site, &replica]
        .iter()
        .for_each(|origin| list(origin, &[replica.url(), "http://127.0.0.1:25".into()]));
    let proxy = client_agent("--confirm-every 100ms").await;
    let client = Client::of(&proxy);
    let url = site.url();
    until("the site is asked again", async || {
        client.get(&url).await.status == 200 && site.requests() > 2
    })
    .await;
    assert!(replica.requests() > 0);
    assert_eq!(proxy.replicas().await.len(), 1, "a port that browsers block is not taken");

    site.stop().await;
    let outage = std::time::Instant::now();
    while outage.elapsed() < fareway_rig::ms(500) {
        closed_loop(&client, &url, 10, 1).await.assert_no_failure();
    }
    // The replica goes on claiming the site, but the site no longer lists it.
    send(&site, &[]);
    site.resume().await;
    until("the list is dropped", async || {
        client.get(&url).await.status == 200 && proxy.replicas().await.is_empty()
    })
    .await;
    assert_eq!(closed_loop(&client, &url, 10, 1).await.share(&site), 1.0);
}

#[tokio::test]
async fn absurd_or_cached_values_are_ignored_and_the_response_still_arrives() {
    let site = origin().await;
    let proxy = client_agent("").await;
    let client = Client::of(&proxy);
    let own = format!("\"{}\"", site.url());
    send(&site, &[("replica-date", DATE), ("replica-addresses", &own), ("replica-discount", "2")]);
    closed_loop(&client, &site.url(), 2, 1).await;
    let huge: String = (0..3000).map(|n| format!(", \"http://127.0.0.1:25/{n}\"")).collect();
    for headers in [
        vec![("replica-discount", "NaN"), ("replica-load", "spent=-1, service=NaN")],
        vec![
            ("replica-discount", "0"),
            ("replica-date", "soon"),
            ("replica-addresses", "\"http://a\""),
        ],
        vec![
            ("replica-discount", "-3"),
            ("replica-date", "Tue, 02 Jan 2024 00:00:00 GMT"),
            ("replica-addresses", "(("),
        ],
        vec![
            ("replica-discount", "1e308"),
            ("replica-date", "Tue, 02 Jan 2024 00:00:00 GMT"),
            ("replica-addresses", &huge[2..]),
        ],
        vec![
            ("replica-discount", "9"),
            ("age", "5"),
            ("replica-load", "spent=1, service=500000000"),
        ],
    ] {
        send(&site, &headers);
        assert_eq!(client.get(&site.url()).await.status, 200);
        let replicas = proxy.replicas().await;
        assert!(
            replicas.len() == 1
                && replicas[0]["discount"] == 2.0
                && replicas[0]["time_ms"].as_f64() < Some(1e5),
            "{replicas:?}"
        );
    }
}

#[tokio::test]
async fn the_server_agent_is_no_forward_proxy() {
    let victim = origin().await;
    let replica = Replica::start(Port::reserve(), Service::default(), "").await;
    assert_eq!(
        Client::of(&replica.agent).get(&victim.url()).await.header("x-origin"),
        replica.origin.address().to_string()
    );
    assert_eq!(Wire::tunnel(replica.agent.address, victim.address()).await.1, 403);
    assert_eq!(victim.connections(), 0);
}

#[tokio::test]
async fn no_web_page_can_read_a_status_route() {
    let proxy = client_agent("").await;
    let manager = manager("--status-host ops.test").await;
    let replica = Replica::start(Port::reserve(), Service::default(), "").await;
    for admin in [proxy.admin, manager.admin, replica.agent.admin] {
        let with_host = async |host| {
            Client::direct(admin).get_with("/status.json", &[("host", host)]).await.status
        };
        assert_eq!([with_host("localhost:1").await, with_host("rebound.test").await], [200, 403]);
        assert_eq!(with_host("ops.test").await == 200, admin == manager.admin);
        assert!(Client::of(&proxy).get(&format!("http://{admin}/status.json")).await.status >= 403);
        assert_eq!(Client::direct(admin).send("POST", "/status.json", &[], "").await.status, 405);
    }
    assert_eq!(
        Client::of(&proxy).get_with("/proxy.pac", &[("sec-fetch-dest", "script")]).await.status,
        403
    );
    assert_eq!(Client::of(&replica.agent).get("/status.json").await.text(), "hello\n");
}
