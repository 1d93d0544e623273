//! What happens past each limit.

use fareway_rig::raw::{Wire, echo_heads, ok, status};
use fareway_rig::{Client, Origin, Service, client_agent, page, until};
use futures_util::future::join_all;

use crate::fidelity::{Chain, request};

#[tokio::test]
async fn an_oversized_head_is_refused() {
    let chain = Chain::to(echo_heads).await;
    for address in [chain.proxy.address, chain.agent.address] {
        for headers in [format!("X: {}\r\n", "a".repeat(200_000)), "X: a\r\n".repeat(600)] {
            assert_eq!(Wire::status_of(address, request("GET", "/", &headers)).await, 431);
        }
        assert_eq!(Wire::status_of(address, request("GET", &"/a".repeat(40_000), "")).await, 414);
    }
}

#[tokio::test]
async fn a_silent_or_dripping_client_is_dropped() {
    let proxy = client_agent("--idle-timeout 300ms").await;
    assert_eq!(Wire::connect(proxy.address).await.rest().await.0, b"");
    let mut dripping = Wire::connect(proxy.address).await;
    dripping.send("GET / HTTP/1.1\r\nX: ").await;
    until("it is cut off", async || !dripping.send("a").await).await;
}

#[tokio::test]
async fn a_connection_too_many_takes_an_idle_ones_place_or_is_told_so() {
    let chain = Chain::with("--max-connections 20", async |mut wire: Wire| {
        while wire.head().await.starts_with("GET") && wire.send(ok("")).await {}
        std::future::pending().await
    })
    .await;
    let address = chain.agent.address;
    let mut held = Vec::new();
    for _ in 0..60 {
        let mut wire = Wire::connect(address).await;
        wire.send(request("GET", "/", "")).await;
        assert_eq!(status(&wire.head().await), 200);
        held.push(wire);
    }
    assert_eq!(held[0].rest().await, (vec![], true));

    held.clear();
    until("all are in use", async || {
        let mut wire = Wire::connect(address).await;
        wire.send(request("POST", "/", "")).await;
        held.push(wire);
        Wire::status_of(address, request("GET", "/", "")).await == 503
    })
    .await;
    let (head, body) = Wire::connect(address).await.message().await;
    assert!(status(&head) == 503 && String::from_utf8(body).unwrap().contains("--max-connections"));
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn quiet_connections_leave_descriptors_for_clients_and_for_the_backend() {
    use rustix::process::{Pid, Resource, Rlimit, prlimit};

    let chain = Chain::to(echo_heads).await;
    for program in [&chain.agent, &chain.proxy] {
        let limit = Rlimit { current: Some(256), maximum: Some(256) };
        prlimit(Pid::from_raw(program.id() as i32), Resource::Nofile, limit).unwrap();
        let _quiet = join_all((0..300).map(|_| Wire::connect(program.address))).await;
        let ask = || Wire::status_of(program.address, request("GET", "/", ""));
        until("there is room", async || ask().await == 200).await;
        assert!(!program.log().contains("WARN"), "{}", program.log());
    }
}

#[tokio::test]
async fn the_sites_unused_for_longest_are_forgotten() {
    let listing = Service::default().answering(|request| {
        let mut response = page(200, "");
        let own = format!("\"http://{}\"", request.headers()["host"].to_str().unwrap());
        response.headers_mut().insert("replica-addresses", own.parse().unwrap());
        response
            .headers_mut()
            .insert("replica-date", "Mon, 01 Jan 2024 00:00:00 GMT".parse().unwrap());
        response
    });
    let sites = join_all((0..3).map(|_| Origin::start(listing.clone()))).await;
    let proxy = client_agent("--max-sites 2").await;
    for index in [0, 1, 0, 2] {
        Client::of(&proxy).get(&sites[index].url()).await;
    }
    let known = proxy.status().await["sites"].to_string();
    assert_eq!(
        sites.iter().map(|site| known.contains(&site.url())).collect::<Vec<_>>(),
        [true, false, true]
    );
}

/// Answers each request with its own body, or with its target if it has none.
async fn echo_bodies(mut wire: Wire) {
    while let (head, body) = wire.message().await
        && let Some(target) = head.split(' ').nth(1)
    {
        wire.send(if body.is_empty() { ok(target) } else { ok(body) }).await;
    }
}

#[tokio::test]
async fn a_connection_whose_buffers_are_freed_among_many_loses_nothing() {
    let chain = Chain::to(echo_bodies).await;
    let large = "x".repeat(3_000_000);
    let post = request("POST", "/", &format!("Content-Length: {}\r\n", large.len())) + &large;
    let long_head = request("GET", "/long", &format!("X: {}\r\n", "a".repeat(20_000)));
    let chunked = request("POST", "/", "Transfer-Encoding: chunked\r\n") + "2\r\nab\r\n0\r\n\r\n";
    for address in [chain.proxy.address, chain.agent.address] {
        let _idle = join_all((0..200).map(|_| Wire::connect(address))).await;
        let mut wire = Wire::connect_narrowly(address).await;
        for (sent, answers) in [
            (request("GET", "/a", ""), &["/a"][..]),
            (post.clone(), &[&large]),
            (long_head.clone(), &["/long"]),
            (request("GET", "/b", "") + &chunked + &request("GET", "/c", ""), &["/b", "ab", "/c"]),
            // The next request begins before this one is answered, and ends after.
            (request("GET", "/d", "") + &long_head[..30], &["/d"]),
            (long_head[30..].to_owned(), &["/long"]),
            (request("GET", "/e", "Connection: close\r\n"), &["/e"]),
        ] {
            wire.send(sent).await;
            for answer in answers {
                assert!(wire.message().await.1 == answer.as_bytes(), "{answer:.9}");
            }
        }
        assert_eq!(wire.rest().await.0, b"");
    }
}
