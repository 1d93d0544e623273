//! Traffic passes unchanged: each case runs through both agents, to a scripted server.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use fareway_rig::raw::{self, Scripted, Wire, echo_heads, header, ok, status};
use fareway_rig::{Client, Origin, Program, Service, client_agent, ms, page, server_agent};
use tokio::io::AsyncWriteExt;

/// A client agent, a server agent, and a server that runs a script.
pub(crate) struct Chain {
    pub(crate) proxy: Program,
    pub(crate) agent: Program,
    _server: Scripted,
}

impl Chain {
    pub(crate) async fn to<F: Future<Output = ()> + Send + 'static>(
        script: impl Fn(Wire) -> F + Clone + Send + 'static,
    ) -> Self {
        Self::with("", script).await
    }

    pub(crate) async fn with<F: Future<Output = ()> + Send + 'static>(
        arguments: &str,
        script: impl Fn(Wire) -> F + Clone + Send + 'static,
    ) -> Self {
        let server = Scripted::start(script).await;
        let agent = server_agent(&format!("--backend {} {arguments}", server.url())).await;
        let sites = format!(
            "--site site.test={0},+credentials --site offset.test/pub={0}/mirror",
            agent.url()
        );
        Self { proxy: client_agent(&format!("{sites} {arguments}")).await, agent, _server: server }
    }

    /// Sends a request's head on a new connection. `headers` are whole lines.
    pub(crate) async fn ask(&self, method: &str, path: &str, headers: &str) -> Wire {
        let mut wire = Wire::connect(self.proxy.address).await;
        wire.send(request(method, path, headers)).await;
        wire
    }
}

pub(crate) fn request(method: &str, path: &str, headers: &str) -> String {
    format!("{method} http://site.test{path} HTTP/1.1\r\nHost: site.test\r\n{headers}\r\n")
}

/// A script that answers every request with the same bytes.
pub(crate) fn always(
    response: &'static str,
) -> impl Fn(Wire) -> std::pin::Pin<Box<dyn Future<Output = ()> + Send>> + Clone {
    move |mut wire| {
        Box::pin(async move { while !wire.head().await.is_empty() && wire.send(response).await {} })
    }
}

#[tokio::test]
async fn targets_arrive_byte_for_byte() {
    let chain = Chain::to(echo_heads).await;
    let targets: [&[u8]; 7] = [
        "/?q=café’s".as_bytes(),
        br#"/?filter={"a":[1,2]}"#,
        b"/a/%2F/b_1%2bc%7erc.deb",
        b"/latin-\xE9/<b>`?\xFF\"%22",
        b"/a|b^c\\d?%zz%",
        b"//a/./b/../c?",
        b"/;p=1?a?b",
    ];
    let passed_through = chain.agent.url();
    let mut wire = Wire::connect(chain.proxy.address).await;
    for (site, offset) in
        [("http://site.test", ""), ("http://offset.test/pub", "/mirror"), (&passed_through, "")]
    {
        for target in targets {
            wire.send([b"GET ", site.as_bytes(), target, b" HTTP/1.1\r\nHost: x\r\n\r\n"].concat())
                .await;
            let (head, seen) = wire.message().await;
            let expected = [b"GET ", offset.as_bytes(), target, b" HTTP/1.1\r\n"].concat();
            assert!(seen.starts_with(&expected), "{head}{}", String::from_utf8_lossy(&seen));
        }
    }
}

#[tokio::test]
async fn an_empty_path_and_an_asterisk_are_kept_valid() {
    let chain = Chain::to(echo_heads).await;
    for (path, expected) in [("", "GET / "), ("?q", "GET /?q ")] {
        assert!(
            chain.ask("GET", path, "").await.message().await.1.starts_with(expected.as_bytes())
        );
    }
    let mut wire = Wire::connect(chain.agent.address).await;
    wire.send("OPTIONS * HTTP/1.1\r\nHost: a\r\n\r\n").await;
    assert!(wire.message().await.1.starts_with(b"OPTIONS * HTTP/1.1"));
}

#[tokio::test]
async fn ipv6_works_and_case_and_a_final_dot_name_the_same_site() {
    let chain = Chain::to(echo_heads).await;
    let v6 = Scripted::start_on("[::1]:0", echo_heads).await;
    let client = Client::of(&chain.proxy);
    assert_eq!(client.get("http://Site.Test./").await.status, 200);
    assert_eq!(header(&client.get(&v6.url()).await.text(), "host"), Some(&*v6.address.to_string()));
    let (mut wire, connected) = Wire::tunnel(chain.proxy.address, v6.address).await;
    wire.send("GET / HTTP/1.1\r\n\r\n").await;
    assert_eq!((connected, status(&wire.head().await)), (200, 200));
}

#[tokio::test]
async fn headers_stay_separate_in_order_and_spelled_as_sent() {
    let many: String = (0..150).map(|n| format!("X-CamelCase-{n}: v{n}\r\n")).collect();
    let headers = format!(
        "Set-Cookie: b=1\r\nSet-Cookie: a=2\r\nx-lower: l\r\n{many}ETag: \"é\"\r\nCookie: {}\r\n",
        "c".repeat(30_000)
    );
    let response = format!("HTTP/1.1 299 Quite Fine\r\nKeep-Alive: timeout=5\r\n{headers}");
    let chain = Chain::to(move |mut wire| {
        let response = response.clone();
        async move {
            let seen = wire.head().await;
            wire.send(format!("{response}Content-Length: {}\r\n\r\n{seen}", seen.len())).await;
        }
    })
    .await;
    let (head, seen) = chain
        .ask("PURGE", "/", &format!("Connection: keep-alive\r\n{headers}"))
        .await
        .message()
        .await;
    assert!(head.starts_with("HTTP/1.1 299 Quite Fine\r\n") && head.contains(&headers), "{head}");
    assert!(seen.starts_with(b"PURGE /") && String::from_utf8(seen).unwrap().contains(&headers));
}

#[tokio::test]
async fn names_keep_their_spelling_after_a_body_or_a_refused_upgrade_and_lend_it_to_no_other() {
    let chain = Chain::to(async |mut wire| {
        while let (head, _) = wire.message().await
            && !head.is_empty()
        {
            let line = head.lines().find(|line| line.ends_with(": mark")).unwrap();
            wire.send(format!("HTTP/1.1 204 No Content\r\n{line}\r\n\r\n")).await;
        }
    })
    .await;
    let mut wire = Wire::connect(chain.proxy.address).await;
    for (name, headers, body) in [
        ("x-name", "Transfer-Encoding: chunked\r\n", "1\r\na\r\n0\r\nX-NAME: t\r\n\r\n"),
        ("X-Name", "", ""),
        ("x-NAME", "Connection: Upgrade\r\nUpgrade: websocket\r\n", ""),
        ("X-name", "", ""),
    ] {
        wire.send(request("POST", "/", &format!("{name}: mark\r\n{headers}")) + body).await;
        let head = wire.head().await;
        assert!(head.contains(&format!("\r\n{name}: mark\r\n")), "{name} in {head}");
    }
}

#[tokio::test]
async fn hop_by_hop_headers_stop_and_max_forwards_is_counted() {
    let chain = Chain::to(echo_heads).await;
    let hops = "Connection: X-Hop\r\nX-Hop: 1\r\nProxy-Connection: a\r\nProxy-Authorization: b\r\nKeep-Alive: c\r\nUpgrade: d\r\n";
    let seen = chain
        .ask("OPTIONS", "/", &format!("{hops}Max-Forwards: 5\r\nVia: 1.0 old\r\n"))
        .await
        .message()
        .await
        .1;
    let seen = String::from_utf8(seen).unwrap();
    assert!(
        hops.lines().all(|line| header(&seen, line.split(':').next().unwrap()).is_none()),
        "{seen}"
    );
    assert_eq!(header(&seen, "max-forwards"), Some("3"));
    assert!(
        header(&seen, "via").unwrap().starts_with("1.0 old, 1.1 fareway, 1.1 fareway-"),
        "{seen}"
    );
    let (head, body) = chain.ask("OPTIONS", "/", "Max-Forwards: 0\r\n").await.message().await;
    assert_eq!((status(&head), body.len()), (200, 0));
}

#[tokio::test]
async fn each_agent_adds_itself_to_a_responses_via_with_the_version_that_it_received() {
    let chain = Chain::to(|mut wire: Wire| async move {
        wire.head().await;
        wire.send("HTTP/1.0 200 OK\r\nVia: 1.1 cache\r\nContent-Length: 0\r\n\r\n").await;
    })
    .await;
    let head = chain.ask("GET", "/", "").await.head().await;
    assert_eq!(header(&head, "via"), Some("1.1 cache, 1.0 fareway, 1.1 fareway"), "{head}");
}

#[tokio::test]
async fn informational_responses_are_passed_on_before_the_final_one() {
    let hinted = Arc::new(tokio::sync::Notify::new());
    let seen = hinted.clone();
    let chain = Chain::to(move |mut wire| {
        let seen = seen.clone();
        async move {
            wire.head().await;
            wire.send("HTTP/1.1 103 Early Hints\r\nLink: </a.css>; rel=preload\r\n\r\n").await;
            seen.notified().await;
            wire.send(ok("page")).await;
        }
    })
    .await;
    let mut wire = chain.ask("GET", "/", "").await;
    let hints = wire.head().await;
    assert_eq!((status(&hints), header(&hints, "link")), (103, Some("</a.css>; rel=preload")));
    hinted.notify_one();
    assert_eq!(wire.message().await.1, b"page");
}

#[tokio::test]
async fn an_informational_response_is_not_lost_to_one_that_follows_at_once() {
    let hinted = [&b"HTTP/1.1 103 Early Hints\r\nLink: </a.css>\r\n\r\n"[..], &ok("page")].concat();
    let chain = Chain::to(move |mut wire| {
        let hinted = hinted.clone();
        async move {
            while !wire.head().await.is_empty() {
                wire.send(&hinted).await;
            }
        }
    })
    .await;
    for _ in 0..50 {
        let mut wire = chain.ask("GET", "/", "").await;
        assert_eq!(status(&wire.head().await), 103);
        assert_eq!(wire.message().await.1, b"page");
    }
}

#[tokio::test]
async fn an_event_arrives_at_once_and_the_server_learns_when_the_client_leaves() {
    let (left, mut has_left) = tokio::sync::mpsc::unbounded_channel();
    let chain = Chain::to(move |mut wire| {
        let left = left.clone();
        async move {
            wire.head().await;
            wire.send("HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n9\r\ndata: 1\n\n\r\n").await;
            wire.rest().await;
            left.send(()).unwrap();
        }
    })
    .await;
    assert!(chain.ask("GET", "/", "").await.through("data: 1\n\n").await.is_some());
    tokio::time::timeout(fareway_rig::PATIENCE, has_left.recv()).await.unwrap();
}

#[tokio::test]
async fn a_websocket_works_and_a_refused_upgrade_leaves_the_connection_usable() {
    let chain = Chain::to(async |mut wire| {
        while let head = wire.head().await && !head.is_empty() {
            if head.starts_with("GET /ws") && header(&head, "upgrade") == Some("websocket") && header(&head, "connection") == Some("Upgrade") {
                wire.send("HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\nhi").await;
                let (all, _) = wire.rest().await;
                wire.send(all).await;
            } else {
                wire.send(ok("no")).await;
            }
        }
    })
    .await;
    let headers = "Connection: keep-alive, Upgrade\r\nUpgrade: websocket\r\n";
    let mut wire = chain.ask("GET", "/other", headers).await;
    assert_eq!(wire.message().await.1, b"no");
    wire.send(request("GET", "/ws", headers)).await;
    let head = wire.head().await;
    assert_eq!((status(&head), header(&head, "upgrade")), (101, Some("websocket")));
    wire.send(b"GET /\"\xFF\r\n\r\n").await;
    wire.socket.shutdown().await.unwrap();
    assert_eq!(wire.rest().await.0, b"hiGET /\"\xFF\r\n\r\n");
}

#[tokio::test]
async fn a_tunnel_takes_early_bytes_and_carries_on_when_one_side_shuts_down() {
    let server = Scripted::start(async |mut wire| {
        let (all, _) = wire.rest().await;
        wire.send(all.repeat(500_000)).await;
    })
    .await;
    let proxy = client_agent("").await;
    let mut wire = Wire::connect(proxy.address).await;
    wire.send(format!("CONNECT {} HTTP/1.0\r\n\r\nearly \"", server.address)).await;
    assert_eq!(status(&wire.head().await), 200);
    wire.send("late").await;
    wire.socket.shutdown().await.unwrap();
    assert!(wire.rest().await == (b"early \"late".repeat(500_000), true));
}

#[tokio::test]
async fn pipelined_requests_are_answered_in_order_even_after_a_half_close() {
    let chain = Chain::to(async |mut wire| {
        while let head = wire.head().await
            && !head.is_empty()
        {
            tokio::time::sleep(ms(if head.starts_with("GET /0") { 100 } else { 0 })).await;
            wire.send(ok(head)).await;
        }
    })
    .await;
    let mut wire = Wire::connect(chain.proxy.address).await;
    wire.send((0..10).map(|n| request("GET", &format!("/{n}?\"{n}"), "")).collect::<String>())
        .await;
    wire.socket.shutdown().await.unwrap();
    for n in 0..10 {
        assert!(wire.message().await.1.starts_with(format!("GET /{n}?\"{n} ").as_bytes()), "{n}");
    }
    assert_eq!(wire.rest().await, (Vec::new(), true));
}

#[tokio::test]
async fn a_get_is_sent_again_when_a_kept_connection_closes_as_it_is_reused() {
    let connections = Arc::new(AtomicUsize::new(0));
    let counter = connections.clone();
    let script = move |mut wire: Wire| {
        counter.fetch_add(1, Relaxed);
        async move {
            wire.head().await;
            wire.send(ok("fine")).await;
            wire.head().await;
        }
    };
    let direct = Scripted::start(script.clone()).await;
    let chain = Chain::to(script).await;
    for url in [crate::SITE, &direct.url()].repeat(5) {
        assert_eq!(Client::of(&chain.proxy).get(url).await.text(), "fine");
    }
    assert_eq!(connections.load(Relaxed), 10);
}

#[tokio::test]
async fn redirects_and_cookies_name_the_site_and_not_the_replica() {
    let redirecting = Service::default().answering(|request| {
        let mut response = page(301, "");
        let host = request.headers()["host"].to_str().unwrap();
        response
            .headers_mut()
            .insert("location", format!("http://{host}{}/", request.uri()).parse().unwrap());
        response.headers_mut().insert("set-cookie", "a=1; Path=/mirror/dir".parse().unwrap());
        response
    });
    let origin = Origin::start(redirecting).await;
    let proxy =
        client_agent(&format!("--site site.test/pub={}/mirror,+credentials", origin.url())).await;
    let answer = Client::of(&proxy).get("http://site.test/pub/dir").await;
    assert_eq!(
        (answer.header("location"), answer.header("set-cookie")),
        ("http://site.test/pub/dir/", "a=1; Path=/pub/dir")
    );
}

#[tokio::test]
async fn a_loop_is_answered_at_once() {
    let proxy = client_agent("").await;
    assert_eq!(Client::of(&proxy).get(&proxy.url()).await.status, 508);
    assert_eq!(
        Wire::tunnel(proxy.address, format!("localhost:{}", proxy.address.port())).await.1,
        508
    );

    for (program, flag, target) in
        [("client-agent", "--parent-proxy", crate::SITE), ("server-agent", "--backend", "/")]
    {
        let one = fareway_rig::Port::reserve();
        let two = fareway_rig::Port::reserve();
        let to_one = format!("{flag} {}", one.url());
        let to_two = format!("{flag} {}", two.url());
        let one = one.start(program, &to_two).await;
        let _two = two.start(program, &to_one).await;
        let answer = Client::of(&one).get(target).await;
        assert!(
            answer.status == 508 && answer.header("proxy-status").contains("proxy_loop_detected"),
            "{answer:?}"
        );
        let expected = if program == "client-agent" { 508 } else { 403 };
        assert_eq!(raw::Wire::tunnel(one.address, "site.test:443").await.1, expected);
    }
}
