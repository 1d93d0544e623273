//! What the server agent does when its backend or its link has no room, and that it does nothing
//! when they have. The rates and the times are tested in virtual time, beside the code.

use std::time::Instant;

use bytes::Bytes;
use fareway_rig::load::{Traffic, closed_loop, open_loop};
use fareway_rig::raw::{Scripted, Wire, header, ok, status};
use fareway_rig::versions::manifest;
use fareway_rig::{Client, Origin, Port, Replica, Service, ms, page, server_agent, until};

use crate::fidelity::{Chain, request};

#[tokio::test]
async fn slow_requests_on_a_healthy_backend_change_nothing_with_a_cap_and_a_manifest() {
    let full = Origin::start(Service::default()).await;
    let light = Origin::start(Service::default()).await;
    let versions =
        [(&full, 1), (&light, 0)].map(|(at, load)| format!("url='{}' load='{load}'", at.url()));
    let file = manifest(&[("/", versions.into())]);
    let agent =
        server_agent(&format!("--manifest {} --bandwidth-cap 10MB/s", file.path().display())).await;
    let client = Client::of(&agent);
    closed_loop(&client, "/", 100, 2).await.assert_no_failure();
    let work = |number: usize| [0, 2000, 2500, 3000, 4000][number % 5];
    let spell =
        open_loop(50.0, ms(6000), 1, |n| client.fetch(&format!("/?work={}", work(n)))).await;
    assert_eq!(spell.assert_no_failure().share(&full), 1.0);
    let status = agent.status().await;
    assert!(status["surcharge"] == 1.0 && status["events"]["queued"] == 0, "{status}");
    assert!(status["capacity"].is_null(), "{status}");
}

#[tokio::test]
async fn in_overload_the_named_paths_and_a_trusted_proxys_urgent_requests_are_served() {
    let arguments = "--shed-last /checkout --shed-first /search --trust-forwarded 127.0.0.1";
    let replica = Replica::start(Port::reserve(), Service::limited(4, 50.0), arguments).await;
    let client = Client::of(&replica.agent);
    let ask = |rate, seed, path, priority| {
        let client = client.clone();
        open_loop(rate, ms(6000), seed, move |_| {
            let client = client.clone();
            async move { client.get_with(path, &[("priority", priority)]).await }
        })
    };
    let (named, urgent, spike, search) = tokio::join!(
        ask(5.0, 1, "/checkout/pay", "u=7"),
        ask(5.0, 2, "/", "u=0"),
        ask(120.0, 3, "/", "u=3"),
        ask(20.0, 4, "/search", "u=0"),
    );
    named.assert_no_failure();
    urgent.assert_no_failure();
    let refused =
        |tally: &fareway_rig::load::Tally| tally.during(3.0..5.0).fraction(|s| s.status == 503);
    assert!((0.3..0.95).contains(&refused(&spike)), "{}", refused(&spike));
    assert_eq!(refused(&search), 1.0);
    until("it is open again", async || replica.agent.status().await["backend"]["limit"].is_null())
        .await;
}

#[tokio::test]
async fn pages_are_served_beside_downloads_that_fill_the_link() {
    let large = Bytes::from(vec![0; 5_000_000]);
    let service = Service::default().answering(move |request| {
        page(200, large.slice(..if request.uri() == "/" { 5000 } else { large.len() }))
    });
    let replica = Replica::start(Port::reserve(), service, "--bandwidth-cap 1MB/s").await;
    let client = Client::of(&replica.agent);
    let _downloads = Traffic::start(&vec![client.clone(); 24], "/large", ms(0));
    until("the link is full", async || {
        replica.agent.status().await["bytes_sent"].as_u64() > Some(2_000_000)
    })
    .await;
    open_loop(20.0, ms(2000), 1, |_| client.fetch("/")).await.assert_no_failure();
}

#[tokio::test]
async fn in_a_flood_whose_refusals_alone_would_fill_the_link_pages_and_vital_requests_get_through()
{
    let service = Service::default().answering(|_| page(200, vec![b'x'; 2000]));
    let arguments = "--bandwidth-cap 50kB/s --shed-last /checkout";
    let replica = Replica::start(Port::reserve(), service, arguments).await;
    let (client, start) = (Client::of(&replica.agent), Instant::now());
    let (flood, vital) = tokio::join!(
        open_loop(250.0, ms(6000), 1, |_| client.fetch("/")),
        open_loop(3.0, ms(6000), 2, |_| client.fetch("/checkout")),
    );
    vital.assert_no_failure();
    assert_eq!(flood.fraction(|sample| [200, 503].contains(&sample.status)), 1.0);
    assert!(flood.during(3.0..6.0).fraction(|sample| sample.status == 200) > 0.015);
    let sent = replica.agent.status().await["bytes_sent"].as_f64().unwrap();
    assert!(sent < 5e4 * start.elapsed().as_secs_f64(), "{sent}");
    assert_eq!(client.get("/").await.status, 200);
}

#[tokio::test]
async fn an_answer_to_a_write_is_never_given_up_for_want_of_room() {
    let service = Service::delayed(300).answering(|_| page(200, vec![b'x'; 20_000]));
    let arguments = "--bandwidth-cap 500kB/s --queue-time 100ms";
    let replica = Replica::start(Port::reserve(), service, arguments).await;
    let client = Client::of(&replica.agent);
    let orders = (0..40).map(|_| client.send("POST", "/", &[], "order"));
    let answers = futures_util::future::join_all(orders).await;
    let served = answers.iter().filter(|answer| answer.body.len() == 20_000).count();
    assert!(served > 10 && served == replica.origin.requests(), "{served}");
}

#[tokio::test]
async fn an_upgraded_connection_and_a_chunked_body_are_paced() {
    let server = Scripted::start(async |mut wire| {
        if header(&wire.head().await, "upgrade").is_some() {
            wire.send("HTTP/1.1 101 OK\r\nConnection: upgrade\r\nUpgrade: feed\r\n\r\n").await;
        } else {
            wire.send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n").await;
        }
        while wire.send(format!("1000\r\n{}\r\n", "x".repeat(0x1000))).await {}
    })
    .await;
    for headers in ["Connection: upgrade\r\nUpgrade: feed\r\n", ""] {
        let agent =
            server_agent(&format!("--backend {} --bandwidth-cap 1MB/s", server.url())).await;
        let start = Instant::now();
        let mut wire = Wire::connect(agent.address).await;
        wire.send(request("GET", "/", headers)).await;
        assert_eq!(wire.take(2_500_000).await.len(), 2_500_000);
        assert!(start.elapsed() > ms(1000), "no machine is slow enough to make this fail");
    }
}

#[tokio::test]
async fn a_small_chunked_form_reaches_a_backend_that_reads_only_a_length() {
    let chain = Chain::to(async |mut wire| {
        let (_, form) = wire.message().await;
        wire.send(ok(form)).await;
    })
    .await;
    let headers =
        "Transfer-Encoding: chunked\r\nContent-Type: application/x-www-form-urlencoded\r\n";
    let mut wire = chain.ask("POST", "/", headers).await;
    wire.send("3\r\na=1\r\n4\r\n&b=2\r\n0\r\n\r\n").await;
    assert_eq!(wire.message().await.1, b"a=1&b=2");
}

#[tokio::test]
async fn a_stream_and_a_large_upload_reach_the_backend_before_they_end() {
    let chain = Chain::to(async |mut wire| {
        wire.through("start").await;
        wire.send(ok("")).await;
    })
    .await;
    for (headers, body) in [
        ("Transfer-Encoding: chunked\r\n", "5\r\nstart\r\n"),
        ("Content-Length: 9000000\r\n", "start"),
    ] {
        let mut wire = chain.ask("POST", "/", headers).await;
        wire.send(body).await;
        assert_eq!(status(&wire.head().await), 200, "{headers}");
    }
}

#[tokio::test]
async fn a_spike_of_clients_that_do_not_read_all_get_their_bodies_in_the_end() {
    let content: Bytes = (0..400_000u32).map(|n| (n % 251) as u8).collect();
    let body = content.clone();
    let service = Service::default().answering(move |_| page(200, body.clone()));
    // There is room on disk for some of them only.
    let replica = Replica::start(Port::reserve(), service, "--buffer-disk 10MB").await;
    let mut wires = Vec::new();
    for _ in 0..300 {
        let wire = wires.push_mut(Wire::connect_narrowly(replica.agent.address).await);
        wire.send(request("GET", "/", "")).await;
    }
    until("all have been asked for", async || replica.origin.requests() == wires.len()).await;
    for wire in &mut wires {
        assert!(wire.message().await.1 == content);
    }
}
