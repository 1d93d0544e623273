//! gRPC's statuses, deadlines and silences. The interoperability suite has real clients and servers.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use fareway_proxy::{Body, Error, Fault, body};
use fareway_rig::http2::{Http2Client, Http2Options, Http2Server, channel_body};
use fareway_rig::load::open_loop;
use fareway_rig::{Answer, Client, Port, mirrors, ms, server_agent};
use http::{HeaderMap, HeaderName, Request, Response};
use hyper::body::{Frame, Incoming};
use tokio::sync::Semaphore;

fn call(method: &str) -> http::request::Builder {
    let request = Request::post(format!("http://site.test/test.Service/{method}"));
    request.header("content-type", "application/grpc").header("te", "trailers")
}

async fn unary(client: &Http2Client, request: http::request::Builder) -> Answer {
    client.send(request.body(body::full(&b"\0\0\0\0\0"[..])).unwrap()).await
}

fn status(code: u16) -> HeaderMap {
    HeaderMap::from_iter([(HeaderName::from_static("grpc-status"), code.into())])
}

fn response(body: Body) -> Response<Body> {
    Response::builder().header("content-type", "application/grpc").body(body).unwrap()
}

/// One message, with its length stated as Go's server may, and then `code`.
fn reply(code: u16) -> Response<Body> {
    let (frames, body) = channel_body();
    for frame in [Frame::data(vec![0; 5].into()), Frame::trailers(status(code))] {
        frames.send(Ok(frame)).unwrap();
    }
    let mut response = response(body);
    response.headers_mut().insert("content-length", 5.into());
    response
}

async fn by_method(request: Request<Incoming>) -> Response<Body> {
    let method = request.uri().path().rsplit('/').next().unwrap().to_owned();
    match &*method {
        "Hang" => std::future::pending().await,
        "Watch" => {
            tokio::time::sleep(ms(1500)).await;
            reply(0)
        }
        "Break" => {
            let (frames, body) = channel_body();
            tokio::spawn(async move {
                tokio::time::sleep(ms(50)).await;
                frames.send(Err(Error::new(Fault::Incomplete, "")))
            });
            response(body)
        }
        "Deadline" => {
            let mut response = reply(0);
            response.headers_mut().insert("left", request.headers()["grpc-timeout"].clone());
            response
        }
        code => {
            assert_eq!(request.headers()["te"], "trailers");
            reply(code.parse().unwrap())
        }
    }
}

#[tokio::test]
async fn statuses_pass_and_are_counted_and_only_a_calls_own_deadline_ends_it() {
    let server = Http2Server::start(Http2Options::default(), by_method);
    let limits = "--response-timeout 500ms --idle-timeout 500ms";
    let agent = server_agent(&format!("--backend {} {limits}", server.url())).await;
    let proxy = mirrors([agent.url()], limits).await;
    let client = Http2Client::connect(proxy.address).await;
    for (method, code) in [("0", "0"), ("5", "5"), ("Watch", "0"), ("Break", "14")] {
        let answer = unary(&client, call(method)).await;
        assert_eq!((answer.status, answer.header("grpc-status")), (200, code), "{answer:?}");
    }
    let left = unary(&client, call("Deadline").header("grpc-timeout", "30S")).await;
    let micros: u64 = left.header("left").trim_end_matches('u').parse().unwrap();
    assert!((1..30_000_000).contains(&micros), "{micros}");
    let late = unary(&client, call("Hang").header("grpc-timeout", "200m")).await;
    assert_eq!(late.header("grpc-status"), "4");
    for program in [&agent, &proxy] {
        let metrics = Client::direct(program.admin).get("/metrics").await.text();
        for (status, count) in [("OK", 3), ("NOT_FOUND", 1), ("UNAVAILABLE", 1)] {
            let line = format!("fareway_grpc_calls_total{{status=\"{status}\"}} {count}\n");
            assert!(metrics.contains(&line), "{line}{metrics}");
        }
    }
}

#[tokio::test]
async fn an_agents_own_error_is_a_status_that_names_the_cause() {
    let (nobody, http1) = (Port::reserve(), fareway_rig::Origin::start(Default::default()).await);
    for (backend, cause) in [(nobody.url(), "cannot connect"), (http1.url(), "127.0.0.1")] {
        let agent = server_agent(&format!("--backend {backend}")).await;
        let answer = unary(&Http2Client::connect(agent.address).await, call("0")).await;
        assert_eq!((answer.status, answer.header("grpc-status")), (200, "14"));
        assert!(
            answer.header("grpc-message").contains(cause) && answer.body.is_empty(),
            "{answer:?}"
        );
    }
}

#[tokio::test]
async fn calls_leave_a_replica_that_fails_them_and_move_from_one_that_is_down() {
    for is_in_head in [true, false] {
        let failed = Arc::new(AtomicUsize::new(0));
        let count = failed.clone();
        let failing = Http2Server::start(Http2Options::default(), move |_| {
            count.fetch_add(1, Relaxed);
            let mut in_head = response(Body::default());
            in_head.headers_mut().extend(status(14));
            std::future::ready(if is_in_head { in_head } else { reply(14) })
        });
        let good = Http2Server::start(Http2Options::default(), by_method);
        let nobody = Port::reserve();
        let down = server_agent(&format!("--backend {}", nobody.url())).await;
        let proxy = mirrors([failing.url(), good.url(), down.url()], "").await;
        let client = Http2Client::connect(proxy.address).await;
        let mut errors = 0;
        for _ in 0..200 {
            errors += usize::from(unary(&client, call("0")).await.header("grpc-status") != "0");
        }
        assert!(
            errors == failed.load(Relaxed) && errors < 30,
            "{is_in_head}: {errors}, {failed:?}"
        );
    }
}

#[tokio::test]
async fn an_overload_is_refused_as_unavailable() {
    let workers = Arc::new(Semaphore::new(2));
    let server = Http2Server::start(Http2Options::default(), move |_| {
        let workers = workers.clone();
        async move {
            let _worker = workers.acquire().await;
            tokio::time::sleep(ms(40)).await;
            reply(0)
        }
    });
    let agent = server_agent(&format!("--backend {}", server.url())).await;
    let clients =
        futures_util::future::join_all((0..8).map(|_| Http2Client::connect(agent.address))).await;
    let ask = |n: usize| {
        let client = clients[n % 8].clone();
        async move {
            let answer = unary(&client, call("0")).await;
            assert!(answer.status == 200 && ["0", "14"].contains(&answer.header("grpc-status")));
            Answer { status: if answer.header("grpc-status") == "0" { 200 } else { 503 }, ..answer }
        }
    };
    let tally = open_loop(200.0, ms(6000), 1, ask).await;
    assert!((0.4..0.9).contains(&tally.fraction(|sample| sample.status == 503)));
}
