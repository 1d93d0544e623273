//! Where messages begin and end, through both agents.

use fareway_rig::raw::{Scripted, Wire, echo_heads, header, ok, status};
use fareway_rig::{client_agent, ms, server_agent};

use crate::fidelity::{Chain, always, request};

const CHUNKED: &str = "Transfer-Encoding: chunked\r\n";

#[tokio::test]
async fn responses_that_have_no_body_do_not_wait_for_one() {
    for (method, response, length) in [
        ("HEAD", "HTTP/1.1 200 OK\r\nContent-Length: 1234\r\n\r\n", Some("1234")),
        ("HEAD", "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n", None),
        ("GET", "HTTP/1.1 304 Not Modified\r\nContent-Length: 1234\r\n\r\n", None),
        ("GET", "HTTP/1.1 204 No Content\r\n\r\n", None),
    ] {
        let chain = Chain::to(always(response)).await;
        let mut wire = chain.ask(method, "/", "").await;
        wire.send(request(method, "/", "")).await;
        for head in [wire.head().await, wire.head().await] {
            assert_eq!(
                (status(&head), header(&head, "content-length")),
                (status(response), length),
                "{head}"
            );
        }
    }
}

#[tokio::test]
async fn a_refusal_reaches_a_client_that_is_uploading() {
    let chain = Chain::to(async |mut wire| {
        wire.head().await;
        wire.send("HTTP/1.1 401 Unauthorized\r\nContent-Length: 2\r\n\r\nno").await;
    })
    .await;
    let mut patient =
        chain.ask("PUT", "/", "Content-Length: 9000000\r\nExpect: 100-continue\r\n").await;
    assert_eq!(status(&patient.head().await), 401, "and no 100 before it");
    for expectation in ["", "Expect: 100-continue\r\n"].repeat(3) {
        let mut eager =
            chain.ask("PUT", "/", &format!("Content-Length: 9000000\r\n{expectation}")).await;
        assert!(eager.send(vec![0; 9_000_000]).await);
        let (head, body) = eager.message().await;
        assert_eq!((status(&head), &body[..]), (401, &b"no"[..]));
    }
}

#[tokio::test]
async fn continue_is_relayed_or_else_assumed() {
    for interim in ["HTTP/1.1 100 Continue\r\n\r\n", ""] {
        let chain = Chain::to(move |mut wire| async move {
            wire.head().await;
            wire.send(interim).await;
            let body = wire.take(4).await;
            wire.send(ok(body)).await;
        })
        .await;
        let mut wire =
            chain.ask("POST", "/", "Content-Length: 4\r\nExpect: 100-continue\r\n").await;
        assert_eq!(status(&wire.head().await), 100);
        wire.send("data").await;
        assert_eq!(wire.message().await.1, b"data");
    }
}

#[tokio::test]
async fn chunked_bodies_and_trailers_pass_with_any_method_and_outlast_every_timeout() {
    let chain = Chain::with("--response-timeout 1s --idle-timeout 1s", async |mut wire| {
        while !wire.head().await.is_empty() {
            let (body, trailer) = wire.chunks().await.unwrap();
            let body = String::from_utf8(body).unwrap();
            wire.send(format!("HTTP/1.1 200 OK\r\nTrailer: Sum\r\n{CHUNKED}\r\n{:x}\r\n{body}\r\n0\r\n{trailer}\r\n\r\n", body.len())).await;
        }
    })
    .await;
    for (method, chunks) in [("OPTIONS", 2), ("GET", 2), ("POST", 25)] {
        let mut wire =
            chain.ask(method, "/", &format!("{CHUNKED}Trailer: Sum\r\nTE: trailers\r\n")).await;
        for _ in 0..chunks {
            wire.send("2;note\r\nab\r\n").await;
            tokio::time::sleep(ms(100)).await;
        }
        wire.send("0\r\nSum: 7\r\n\r\n").await;
        assert_eq!(status(&wire.head().await), 200);
        assert_eq!(wire.chunks().await, Some((b"ab".repeat(chunks), "Sum: 7".into())), "{method}");
    }
}

#[tokio::test]
async fn an_old_client_gets_no_chunks_and_an_old_server_does_not_end_the_connection() {
    let chain = Chain::to(always("HTTP/1.1 103 Hint\r\n\r\nHTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nab\r\n0\r\n\r\n")).await;
    let mut wire = Wire::connect(chain.proxy.address).await;
    wire.send("GET http://site.test/ HTTP/1.0\r\n\r\n").await;
    let head = wire.head().await;
    assert_eq!((status(&head), header(&head, "transfer-encoding")), (200, None));
    assert_eq!(wire.rest().await, (b"ab".to_vec(), true));

    let chain = Chain::to(async |mut wire| {
        wire.head().await;
        wire.send("HTTP/1.0 200 OK\nX-Folded : a\n b\n\nto the end").await;
    })
    .await;
    let mut wire = chain.ask("GET", "/", "").await;
    wire.send(request("GET", "/", "")).await;
    for _ in 0..2 {
        assert_eq!(header(&wire.head().await, "x-folded"), Some("a b"));
        assert_eq!(wire.chunks().await.unwrap().0, b"to the end");
    }
}

#[tokio::test]
async fn a_chunked_upload_arrives_whole_at_a_server_that_has_answered_in_http_1_0() {
    let count_body = async |mut wire: Wire| {
        while let head = wire.head().await
            && !head.is_empty()
        {
            let is_chunked = header(&head, "transfer-encoding").is_some();
            let length = if is_chunked { wire.chunks().await.unwrap().0.len() } else { 0 };
            let headers = "Connection: keep-alive\r\nContent-Length: 0";
            wire.send(format!("HTTP/1.0 200 OK\r\n{headers}\r\nReceived: {length}\r\n\r\n")).await;
        }
    };
    let server = Scripted::start(count_body).await;
    let proxy = client_agent(&format!("--site site.test={}", server.url())).await;
    let agent = server_agent(&format!("--backend {}", server.url())).await;
    // More than a server agent gathers and sends with a length.
    let body = "x".repeat(3_000_000);
    for address in [proxy.address, agent.address] {
        let mut wire = Wire::connect(address).await;
        wire.send(request("GET", "/", "")).await;
        assert_eq!(header(&wire.head().await, "received"), Some("0"));
        wire.send(request("POST", "/", CHUNKED)).await;
        wire.send(format!("{:x}\r\n{body}\r\n0\r\n\r\n", body.len())).await;
        assert_eq!(header(&wire.head().await, "received"), Some("3000000"));
    }
}

#[tokio::test]
async fn a_body_that_is_cut_or_stalls_never_looks_whole() {
    for stalls in [false, true] {
        let chain = Chain::with("--idle-timeout 300ms", move |mut wire| async move {
            wire.head().await;
            wire.send(format!("HTTP/1.1 200 OK\r\n{CHUNKED}\r\n2\r\nab\r\n")).await;
            if stalls {
                wire.rest().await;
            }
        })
        .await;
        let mut wire = chain.ask("GET", "/", "").await;
        assert_eq!((status(&wire.head().await), wire.chunks().await), (200, None));
        let mut old = Wire::connect(chain.proxy.address).await;
        old.send("GET http://site.test/ HTTP/1.0\r\n\r\n").await;
        assert!(!old.rest().await.1, "with no framing, only a reset can tell (stalls: {stalls})");
    }
}

#[tokio::test]
async fn ambiguous_framing_is_refused_or_made_plain() {
    let chain = Chain::to(echo_heads).await;
    for address in [chain.proxy.address, chain.agent.address] {
        for headers in [
            "Content-Length: 1\r\nContent-Length: 2\r\n",
            "Content-Length: +1\r\n",
            "Content-Length : 1\r\n",
            "Transfer-Encoding: chunked, gzip\r\n",
            "Transfer-Encoding:\r\n chunked\r\n",
            "X: a\rContent-Length: 1\r\n",
            "Host: another\r\n",
        ] {
            assert_eq!(
                Wire::status_of(address, request("POST", "/", headers) + "xx").await,
                400,
                "{headers:?}"
            );
        }
        assert_eq!(Wire::status_of(address, "GET / HTTP/1.1\r\n\r\n").await, 400);
        for host in ["a b", "a/b", "u@a", "a:b", "a:1:2", "[::1", "a\"b"] {
            let request = format!("GET /healthz HTTP/1.1\r\nHost: {host}\r\n\r\n");
            assert_eq!(Wire::status_of(address, request).await, 400, "{host}");
        }
        assert_eq!(
            Wire::status_of(address, "GET http://a\"b/ HTTP/1.1\r\nHost: a\r\n\r\n").await,
            400
        );

        let mut wire = Wire::connect(address).await;
        wire.send(
            request("POST", "/", &format!("Content-Length: 60\r\n{CHUNKED}"))
                + "0\r\n\r\n"
                + &request("GET", "/smuggled", ""),
        )
        .await;
        let (_, seen) = wire.message().await;
        let seen = String::from_utf8(seen).unwrap();
        let framing = ["content-length", "transfer-encoding"].map(|name| header(&seen, name));
        assert_eq!(framing, [Some("0"), None]);
        assert_eq!(wire.rest().await.0, b"");
    }
    let chain =
        Chain::to(always("HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab"))
            .await;
    assert_eq!(status(&chain.ask("GET", "/", "").await.head().await), 502);
    let chain = Chain::to(always("HTTP/1.1 200 OK\r\nContent-Length: 2, 2\r\n\r\nab")).await;
    assert_eq!(chain.ask("GET", "/", "").await.message().await.1, b"ab");
}

#[tokio::test]
async fn a_length_that_is_stated_twice_is_passed_on_once() {
    let chain =
        Chain::to(always("HTTP/1.1 200 OK\r\nContent-Length: 2\r\nContent-Length: 2\r\n\r\nok"))
            .await;
    let head = chain.ask("HEAD", "/", "").await.head().await;
    assert_eq!((status(&head), head.matches("Content-Length: 2\r").count()), (200, 1), "{head}");
    let client = fareway_rig::http2::Http2Client::connect(chain.agent.address).await;
    let answer = client.get(crate::SITE).await;
    assert_eq!(
        (&*answer.text(), answer.headers.get_all("content-length").iter().count()),
        ("ok", 1)
    );
}
