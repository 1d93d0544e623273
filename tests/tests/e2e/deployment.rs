//! What stands around a server agent: balancers, caches, certificates, sockets and health checks.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use fareway_rig::raw::{Scripted, Wire, header, ok, status};
use fareway_rig::{
    Authority, Client, Origin, Port, Replica, Service, client_agent, command, page, run,
    server_agent, until,
};
use http_body_util::{BodyExt, Full};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::{TcpStream, UnixListener};

use crate::EPOCH;

const REQUEST: &str = "GET / HTTP/1.1\r\nHost: a\r\nX-Forwarded-For: 203.0.113.9\r\n\r\n";
const V1: &[u8] = b"PROXY TCP4 192.0.2.7 127.0.0.1 4000 80\r\n";
const V2: &[u8] = b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c\xc0\0\x02\x07\x7f\0\0\x01\x0f\xa0\0\x50";

async fn replica(arguments: &str) -> Replica {
    Replica::start(Port::reserve(), Service::default(), arguments).await
}

/// The status of a request after `header`; 0 if the connection is closed.
async fn status_after(replica: &Replica, header: &[u8]) -> u16 {
    Wire::status_of(replica.agent.address, [header, REQUEST.as_bytes()].concat()).await
}

#[tokio::test]
async fn a_proxy_header_names_the_client_and_a_bad_one_closes_the_connection() {
    let trusting = replica("--proxy-protocol --trust-forwarded 127.0.0.0/8").await;
    for header in [V1, V2] {
        assert_eq!(status_after(&trusting, header).await, 200);
        assert_eq!(trusting.origin.last().headers()["x-forwarded-for"], "192.0.2.7");
    }
    assert_eq!(status_after(&trusting, b"PROXY UNKNOWN\r\n").await, 200);
    for (header, complaint) in
        [(&b""[..], "did not begin with a PROXY"), (b"PROXY TCP4 1.2.3\r\n", "is malformed")]
    {
        assert_eq!(status_after(&trusting, header).await, 0);
        trusting.agent.logs(complaint).await;
    }

    let wary = replica("--proxy-protocol --trust-forwarded 192.0.2.0/24").await;
    assert_eq!([status_after(&wary, V1).await, status_after(&wary, V2).await], [0, 0]);
    wary.agent.logs("is not in --trust-forwarded").await;
    assert_eq!((status_after(&wary, b"").await, wary.origin.requests()), (200, 1));
}

#[tokio::test]
async fn a_client_gets_the_certificate_for_its_name_or_else_the_first() {
    let authority = Authority::default();
    // Only this authority signs for `b.wild.test` by name, so trusting it shows which was sent.
    let other = Authority::default();
    let files = [
        authority.issue(&["first.test", "127.0.0.1"]),
        authority.issue(&["*.wild.test"]),
        other.issue(&["b.wild.test"]),
    ];
    let flags: String =
        files.iter().map(|file| format!("--tls-cert {} ", file.display())).collect();
    let replica = replica(&flags).await;
    for (trusted, name) in [
        (&authority, "first.test"),
        (&authority, "127.0.0.1"),
        (&authority, "A.wild.test"),
        (&other, "b.wild.test"),
    ] {
        let socket = TcpStream::connect(replica.agent.address).await.unwrap();
        trusted.connect(socket, name, "http/1.1").await.expect(name);
    }
    let arguments = format!("check --backend http://a {flags} --tls-key {}", files[0].display());
    let (code, output) =
        run(&mut command("server-agent", &arguments, replica.agent.home.path())).await;
    assert!(code == 2 && output.contains("once for each of the 3"), "{output}");
}

#[tokio::test]
async fn a_backend_may_be_on_a_unix_socket_that_comes_later() {
    let origin = Origin::start(Service::default()).await;
    let agent = server_agent("--backend unix:app.sock").await;
    let answer = Client::of(&agent).get("/").await;
    assert!(answer.status == 502 && answer.text().contains("unix:app.sock"), "{answer:?}");

    let listener = UnixListener::bind(agent.home.path().join("app.sock")).unwrap();
    let address = origin.address();
    tokio::spawn(async move {
        while let Ok((mut near, _)) = listener.accept().await {
            let mut far = TcpStream::connect(address).await.unwrap();
            tokio::spawn(async move { tokio::io::copy_bidirectional(&mut near, &mut far).await });
        }
    });
    agent.logs("the backend is up").await;
    assert_eq!(
        Client::of(&agent).send("POST", "/a", &[("host", "www.test")], "x").await.status,
        200
    );
    assert_eq!(origin.last().headers()["host"], "www.test");
    assert_eq!(agent.status().await["backend"]["url"], "unix:app.sock");
}

#[tokio::test]
async fn a_health_check_names_the_site_and_one_failure_is_forgiven() {
    let checks = AtomicUsize::new(0);
    let service = Service::default().answering(move |request| {
        let fails =
            checks.fetch_add(1, Relaxed) % 2 == 1 || request.headers()["host"] != "www.test";
        page(if fails { 500 } else { 200 }, "")
    });
    let replica =
        Replica::start(Port::reserve(), service, "--site www.test --health-path /up").await;
    until("it has had several checks", async || replica.origin.requests() >= 5).await;
    assert!(!replica.agent.log().contains("is down"), "{}", replica.agent.log());
}

#[tokio::test]
async fn the_headers_are_kept_from_a_shared_cache_and_the_page_stays_cacheable() {
    let service = Service::default().answering(|request| {
        let mut response = page(200, "");
        let control = if request.uri() == "/account" { "private" } else { "max-age=60" };
        response.headers_mut().insert("cache-control", control.parse().unwrap());
        response
    });
    let replica = Replica::start(Port::reserve(), service, "").await;
    let ask = async |path, name| {
        let headers = [("replica-date", EPOCH), (name, "1")];
        let answer = Client::of(&replica.agent).get_with(path, &headers).await;
        ["replica-discount", "vary", "cache-control"].map(|name| answer.header(name).to_owned())
    };
    assert_eq!(ask("/", "x-varnish").await, ["", "", "max-age=60"]);
    assert_eq!(ask("/account", "x-varnish").await, ["1.0", "", "private"]);
    assert_eq!(ask("/", "x-other").await, ["1.0", "Replica-Date", "max-age=60"]);
    let proxy = client_agent("").await;
    assert_eq!(Client::of(&proxy).get(&replica.url()).await.header("vary"), "");
}

#[tokio::test]
async fn uploads_that_the_backend_does_not_read_starve_no_other_http2_stream() {
    let server = Scripted::start(async |mut wire| {
        let head = wire.head().await;
        if head.starts_with("POST /upload") {
            return std::future::pending().await;
        }
        let body = wire.take(header(&head, "content-length").unwrap().parse().unwrap()).await;
        wire.send(ok(body)).await;
    })
    .await;
    let authority = Authority::default();
    let file = authority.issue(&["site.test"]);
    let agent =
        server_agent(&format!("--backend {} --tls-cert {}", server.url(), file.display())).await;
    let socket = TcpStream::connect(agent.address).await.unwrap();
    let io = TokioIo::new(authority.connect(socket, "site.test", "h2").await.unwrap());
    let (mut sender, connection) =
        hyper::client::conn::http2::handshake(TokioExecutor::new(), io).await.unwrap();
    tokio::spawn(connection);
    let mut post = |path, body: Bytes| {
        let request = http::Request::post(format!("https://site.test{path}"));
        sender.send_request(request.body(Full::new(body)).unwrap())
    };
    let large = Bytes::from(vec![0; 30_000_000]);
    let _uploads = [(); 4].map(|()| post("/upload", large.clone()));
    // These are large enough to keep pace with the uploads until those have filled every buffer.
    let form = Bytes::from(vec![1; 200_000]);
    for _ in 0..60 {
        let answer = tokio::time::timeout(fareway_rig::PATIENCE, post("/form", form.clone()));
        assert!(answer.await.unwrap().unwrap().collect().await.unwrap().to_bytes() == form);
    }
}

#[tokio::test]
async fn a_quiet_websocket_stays_with_the_old_process_until_it_ends() {
    let server = Scripted::start(async |mut wire| {
        wire.head().await;
        wire.send("HTTP/1.1 101 OK\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n").await;
        while let Some(line) = wire.through("\n").await {
            wire.send(line).await;
        }
    })
    .await;
    let mut agent = server_agent(&format!("--backend {} --drain-timeout 0s", server.url())).await;
    let mut wire = Wire::connect(agent.address).await;
    wire.send("GET / HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n")
        .await;
    assert_eq!(status(&wire.head().await), 101);
    let _successor = crate::reloading::upgrade(&agent).await;
    // The silence is the input: it is longer than the second for which idle connections are kept.
    tokio::time::sleep(fareway_rig::ms(2000)).await;
    wire.send("still there\n").await;
    assert_eq!(wire.through("\n").await.unwrap(), b"still there\n");
    drop(wire);
    assert!(agent.exit().await.success());
}
