//! HTTP/2, toward clients and toward servers.

use std::collections::HashSet;
use std::sync::Arc;

use fareway_proxy::{Body, body};
use fareway_rig::http2::{Http2Client, Http2Options, Http2Server, channel_body};
use fareway_rig::raw::{Scripted, Wire, ok};
use fareway_rig::{
    Authority, Client, DelayLine, Origin, Program, Service, client_agent, mirrors, ms,
    server_agent, until,
};
use futures_util::future::join_all;
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::{Frame, Incoming};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::Barrier;

use crate::SITE;

fn text(content: impl Into<bytes::Bytes>) -> Response<Body> {
    Response::new(body::full(content))
}

/// A server with TLS, and each agent by itself before it, with one worker.
struct Secure {
    server: Http2Server,
    agents: [Program; 2],
    authority: Authority,
}

impl Secure {
    async fn start<F: Future<Output = Response<Body>> + Send + 'static>(
        max_streams: u32,
        flags: &str,
        answer: impl Fn(Request<Incoming>) -> F + Clone + Send + Sync + 'static,
    ) -> Self {
        let authority = Authority::default();
        let file = authority.issue(&["127.0.0.1"]);
        let options = Http2Options { certificate: Some(&file), max_streams, ..Default::default() };
        let server = Http2Server::start(options, answer);
        let flags = format!("--threads 1 --ca-file {} {flags}", authority.file().display());
        let proxy = mirrors([server.url(), "+credentials".into()], &flags).await;
        let agent = server_agent(&format!("--backend {} {flags}", server.url())).await;
        Self { server, agents: [proxy, agent], authority }
    }

    fn clients(&self) -> [Client; 2] {
        self.agents.each_ref().map(Client::of)
    }
}

async fn tell_version(request: Request<Incoming>) -> Response<Body> {
    let version = format!("{:?} {}", request.version(), request.uri().path());
    drop(request.collect().await);
    text(version)
}

#[tokio::test]
async fn both_agents_take_it_with_no_tls() {
    let origin = Origin::start(Service::default()).await;
    let agent = server_agent(&format!("--backend {}", origin.url())).await;
    let proxy = mirrors([origin.url()], "").await;
    for program in [&agent, &proxy] {
        assert_eq!(Http2Client::connect(program.address).await.get(SITE).await.text(), "hello\n");
    }
    let client = Http2Client::connect(proxy.address).await;
    assert_eq!(client.get(&format!("{}/site.test/", proxy.url())).await.text(), "hello\n");
    assert_eq!(client.get(&format!("{}/healthz", proxy.url())).await.status, 200);
    assert_eq!(client.get("http://site.test:x@other.test/").await.status, 400);

    let connect = Request::connect(origin.address().to_string()).body(Body::default()).unwrap();
    let tunnel = hyper::upgrade::on(client.start(connect).await.unwrap()).await.unwrap();
    let (mut tunnel, mut response) = (TokioIo::new(tunnel), String::new());
    tunnel.write_all(b"GET / HTTP/1.0\r\n\r\n").await.unwrap();
    tunnel.read_to_string(&mut response).await.unwrap();
    assert!(response.ends_with("hello\n"), "{response}");
}

#[tokio::test]
async fn a_server_that_offers_it_gets_all_that_it_can_carry() {
    let site = Secure::start(100, "", tell_version).await;
    for (client, program) in site.clients().iter().zip(&site.agents) {
        assert_eq!(client.get(SITE).await.text(), "HTTP/2.0 /");
        let upload = client.send("PUT", SITE, &[], vec![0; 1_000_000]).await;
        assert_eq!(upload.status, 200);
        let websocket = [("connection", "upgrade"), ("upgrade", "websocket")];
        for headers in [&websocket[..], &[("authorization", "NTLM abc")]] {
            let client = Client::of(program);
            assert_eq!(client.get_with(SITE, headers).await.text(), "HTTP/1.1 /", "{headers:?}");
        }
    }
}

#[tokio::test]
async fn requests_share_connections_up_to_the_servers_limit_and_none_waits_for_another() {
    for (max_streams, least) in [(100, 0), (3, 3)] {
        // No request is answered until twelve are in progress.
        let all = Arc::new(Barrier::new(12));
        let answer = move |request: Request<Incoming>| {
            let all = all.clone();
            async move {
                if request.method() == "POST" {
                    all.wait().await;
                }
                text("ok")
            }
        };
        let site = Secure::start(max_streams, "", answer).await;
        let client = Client::of(&site.agents[0]);
        client.get(SITE).await;
        let before = site.server.accepted();
        let answers = join_all((0..12).map(|_| client.send("POST", SITE, &[], "a"))).await;
        assert!(answers.iter().all(|answer| answer.status == 200), "{answers:?}");
        // The server agent's health checks connect too.
        let opened = site.server.accepted() - before;
        assert!(opened >= least && opened < 12, "{max_streams}: {opened}");
    }
}

#[tokio::test]
async fn a_server_that_keeps_going_away_loses_no_post_and_gets_none_twice() {
    let seen = Arc::new(Mutex::new(HashSet::new()));
    let answer = move |request: Request<Incoming>| {
        let seen = seen.clone();
        async move {
            let order = request.collect().await.unwrap().to_bytes();
            text(if seen.lock().insert(order) { "new" } else { "again" })
        }
    };
    let site = Secure::start(4, "", answer).await;
    for (agent, client) in site.clients().iter().enumerate() {
        let post = async |user| {
            for n in 0..40 {
                let answer = client.send("POST", SITE, &[], format!("{agent} {user} {n}")).await;
                assert_eq!(answer.text(), "new");
                (n % 10 == user).then(|| site.server.go_away());
            }
        };
        join_all((0..8).map(post)).await;
    }
    assert!(site.server.accepted() > 8);
}

#[tokio::test]
async fn downloads_that_nobody_reads_hold_up_no_other_and_are_ended_in_time() {
    let answer = async |request: Request<Incoming>| match request.uri().path() {
        "/large" => text(vec![0; 20_000_000]),
        _ => text("ok"),
    };
    let site = Secure::start(100, "--idle-timeout 1s", answer).await;
    for program in &site.agents {
        let client = Http2Client::connect(program.address).await;
        let large = || Request::get(format!("{SITE}large")).body(Body::default()).unwrap();
        let unread = join_all((0..8).map(|_| client.start(large()))).await;
        let requests = async || program.status().await["connections"].as_u64();
        assert_eq!(client.get(SITE).await.text(), "ok");
        let others = Http2Client::connect(program.address).await;
        assert_eq!(others.send(large()).await.body.len(), 20_000_000);
        drop(others);
        // The status is asked for on a connection of its own, at the client agent.
        until("the connection is given up", async || {
            requests().await <= Some(u64::from(program.admin == program.address))
        })
        .await;
        for response in unread {
            assert!(response.unwrap().collect().await.is_err());
        }
    }
}

#[tokio::test]
async fn a_long_poll_outlasts_the_idle_timeout_beside_a_quick_page() {
    let origin = Origin::start(Service::default()).await;
    let agent = server_agent(&format!("--backend {} --idle-timeout 300ms", origin.url())).await;
    let client = Http2Client::connect(agent.address).await;
    let poll = format!("{SITE}?work=2000");
    let (poll, page) = tokio::join!(client.get(&poll), client.get(SITE));
    assert_eq!((poll.status, page.status), (200, 200));
}

#[tokio::test]
async fn each_stream_to_a_server_has_its_own_timeouts() {
    let answer = async |request: Request<Incoming>| match request.uri().path() {
        "/silent" => std::future::pending().await,
        "/stalls" => {
            let (frames, body) = channel_body();
            frames.send(Ok(Frame::data("a".into()))).unwrap();
            tokio::spawn(async move { frames.closed().await });
            Response::new(body)
        }
        _ => text("ok"),
    };
    let site = Secure::start(100, "--response-timeout 1s --idle-timeout 500ms", answer).await;
    for client in site.clients() {
        let post = async |path| client.send("POST", &format!("{SITE}{path}"), &[], "").await.status;
        let keep_busy = async {
            loop {
                assert_eq!(post("").await, 200);
            }
        };
        tokio::select! {
            statuses = join_all(["silent", "stalls"].map(post)) => assert_eq!(statuses, [504, 0]),
            () = keep_busy => {}
        }
    }
}

#[tokio::test]
async fn trailers_pass_between_two_hops_of_http2_though_undeclared() {
    let answer = async |request: Request<Incoming>| {
        let trailers = request.collect().await.unwrap().trailers().cloned().unwrap();
        let (frames, body) = channel_body();
        frames.send(Ok(Frame::data("a".into()))).unwrap();
        frames.send(Ok(Frame::trailers(trailers))).unwrap();
        Response::new(body)
    };
    let site = Secure::start(100, "", answer).await;
    for program in &site.agents {
        let (frames, body) = channel_body();
        let trailers = [(http::HeaderName::from_static("sum"), 7.into())].into_iter().collect();
        frames.send(Ok(Frame::data("a".into()))).unwrap();
        frames.send(Ok(Frame::trailers(trailers))).unwrap();
        let client = Http2Client::connect(program.address).await;
        assert_eq!(client.send(Request::post(SITE).body(body).unwrap()).await.header("sum"), "7");
    }
}

#[tokio::test]
async fn a_large_upload_to_a_far_server_is_not_held_to_its_window() {
    let site = Secure::start(100, "", tell_version).await;
    let line = DelayLine::start(site.server.port.address, ms(60));
    let trust = format!("--threads 1 --ca-file {}", site.authority.file().display());
    let proxy = mirrors([format!("https://{}", line.port.address)], &trust).await;
    let client = Client::of(&proxy);
    assert_eq!(client.send("PUT", SITE, &[], "small").await.text(), "HTTP/2.0 /");
    assert_eq!(client.send("PUT", SITE, &[], vec![0; 300_000]).await.text(), "HTTP/1.1 /");
    assert_eq!(client.get(SITE).await.text(), "HTTP/2.0 /");
}

#[tokio::test]
async fn uploads_are_refused_while_too_much_of_others_is_unread() {
    // It reads no more than a head, so the sockets fill, and then the streams' windows.
    let deaf = Scripted::start(async |mut wire: Wire| {
        if wire.head().await.starts_with("PUT") {
            std::future::pending::<()>().await;
        }
        wire.send(ok("")).await;
    })
    .await;
    let agent = server_agent(&format!("--backend {} --buffer-memory 200kB", deaf.url())).await;
    let client = Http2Client::connect(agent.address).await;
    let upload = || client.send(Request::put(SITE).body(body::full(vec![0; 30_000_000])).unwrap());
    let small = || client.send(Request::post(SITE).body(body::full("a")).unwrap());
    tokio::select! {
        ended = join_all([upload(), upload()]) => panic!("{ended:?}"),
        () = until("uploads are refused", async || small().await.status == 503) => {}
    }
    until("they are taken again", async || small().await.status == 200).await;
}

#[tokio::test]
async fn a_stream_that_is_refused_or_needs_http1_is_sent_again() {
    let authority = Authority::default();
    let file = authority.issue(&["127.0.0.1"]);
    let refusals =
        Arc::new(Mutex::new(vec![h2::Reason::HTTP_1_1_REQUIRED, h2::Reason::REFUSED_STREAM]));
    let options = Http2Options { certificate: Some(&file), ..Default::default() };
    let server = Http2Server::start_refusing(options, move |request| {
        let refusal = refusals.lock().pop();
        async move {
            if let Some(reason) = refusal {
                Err(reason.into())
            } else {
                Ok(tell_version(request).await)
            }
        }
    });
    let proxy = client_agent(&format!(
        "--site site.test={} --ca-file {}",
        server.url(),
        authority.file().display()
    ))
    .await;
    assert_eq!(Client::of(&proxy).send("POST", SITE, &[], "order").await.text(), "HTTP/1.1 /");
}
