//! TLS at the server agent, and HTTPS through the client agent with no interception.

use std::collections::HashMap;

use bytes::Bytes;
use fareway_rig::raw::{self, Wire};
use fareway_rig::{
    Authority, Client, Origin, Port, Program, Replica, Service, client_agent, mirrors,
    server_agent, until,
};
use http_body_util::{BodyExt, Full};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustix::process::Signal;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::SITE;

const NAMES: &[&str] = &["site.test", "localhost", "127.0.0.1"];

fn https(program: &Program) -> String {
    format!("https://{}", program.address)
}

/// Fetches a page through a tunnel, checking the certificate as a browser would, and returns
/// which web server answered.
async fn through_tunnel(authority: &Authority, proxy: &Program, target: &str) -> String {
    let (wire, status) = Wire::tunnel(proxy.address, target).await;
    assert_eq!(status, 200);
    let mut session = authority.connect(wire.socket, "site.test", "http/1.1").await.unwrap();
    session.write_all(b"GET / HTTP/1.0\r\nHost: site.test\r\n\r\n").await.unwrap();
    let mut response = String::new();
    session.read_to_string(&mut response).await.unwrap();
    raw::header(&response, "x-origin").unwrap().to_owned()
}

#[tokio::test]
async fn the_server_agent_speaks_http2_and_takes_a_new_certificate_while_running() {
    let authority = Authority::default();
    let file = authority.issue(NAMES);
    let replica = Replica::start(
        Port::reserve(),
        Service::default(),
        &format!("--tls-cert {}", file.display()),
    )
    .await;
    let connect = async |name| {
        authority
            .connect(TcpStream::connect(replica.agent.address).await.unwrap(), name, "h2")
            .await
    };

    let io = TokioIo::new(connect("site.test").await.unwrap());
    let (mut sender, connection) =
        hyper::client::conn::http2::handshake(TokioExecutor::new(), io).await.unwrap();
    tokio::spawn(connection);
    let request = http::Request::post("https://site.test/a?b")
        .header("cookie", "a=1")
        .header("cookie", "b=2");
    let response =
        sender.send_request(request.body(Full::new(Bytes::from("data"))).unwrap()).await.unwrap();
    assert_eq!(response.collect().await.unwrap().to_bytes(), "hello\n");
    let seen = replica.origin.last();
    assert_eq!((&*seen.uri().to_string(), &seen.body()[..]), ("/a?b", &b"data"[..]));
    assert_eq!(
        ["host", "cookie", "x-forwarded-proto"].map(|name| &seen.headers()[name]),
        ["site.test", "a=1; b=2", "https"]
    );

    std::fs::write(&file, "half a file").unwrap();
    replica.agent.logs("the old certificate stays in force").await;
    assert!(connect("site.test").await.is_ok() && connect("new.test").await.is_err());
    authority.issue_to(&file, &["new.test"]);
    until("the new certificate is served", async || connect("new.test").await.is_ok()).await;
}

#[tokio::test]
async fn https_mirrors_and_backends_are_verified() {
    let authority = Authority::default();
    let secure = |names| {
        let arguments = format!("--tls-cert {}", authority.issue(names).display());
        async move { Replica::start(Port::reserve(), Service::default(), &arguments).await }
    };
    let genuine = secure(NAMES).await;
    let misnamed = secure(&["other.test"]).await;
    let trust = format!("--ca-file {}", authority.file().display());
    for (server, arguments, status) in
        [(&genuine, &*trust, 200), (&genuine, "", 502), (&misnamed, &trust, 502)]
    {
        let proxy = mirrors([https(&server.agent)], arguments).await;
        let agent = server_agent(&format!("--backend {} {arguments}", https(&server.agent))).await;
        for answer in [Client::of(&proxy).get(SITE).await, Client::of(&agent).get("/").await] {
            assert!(
                answer.status == status && (status == 200 || answer.text().contains("certificate")),
                "{answer:?}"
            );
        }
    }
}

#[tokio::test]
async fn tunnels_follow_the_prices_in_the_well_known_document() {
    let authority = Authority::default();
    let ports = [Port::reserve(), Port::reserve()];
    let list: String =
        ports.iter().map(|port| format!("--replica https://{} ", port.address)).collect();
    let mut pool = Vec::new();
    // A tunnel opens in a millisecond, so the ratio must outweigh a pause of a busy machine.
    for (port, price) in ports.into_iter().zip([1000, 1]) {
        let arguments =
            format!("--tls-cert {} {list} --discount {price}", authority.issue(NAMES).display());
        pool.push(Replica::start(port, Service::default(), &arguments).await);
    }
    let site = pool[0].agent.address.to_string();
    let untrusting = client_agent(&format!("--tls-site {site}")).await;
    untrusting.logs("certificate").await;
    assert_eq!(
        through_tunnel(&authority, &untrusting, &site).await,
        pool[0].origin.address().to_string()
    );

    // With copies, tunnels would rightly go to the expensive replica while the other's process is
    // paused.
    let trust = format!("--ca-file {}", authority.file().display());
    let proxy = client_agent(&format!("--tls-site {site} --hedge-budget 0 {trust}")).await;
    until("both are listed", async || proxy.replicas().await.len() == 2).await;
    let mut answerers = HashMap::new();
    for _ in 0..40 {
        *answerers.entry(through_tunnel(&authority, &proxy, &site).await).or_insert(0) += 1;
    }
    assert!(answerers[&pool[1].origin.address().to_string()] >= 35, "{answerers:?}");
}

#[tokio::test]
async fn a_tunnel_survives_dead_and_frozen_replicas() {
    let authority = Authority::default();
    let origin = Origin::start(Service::default()).await;
    let arguments =
        format!("--backend {} --tls-cert {}", origin.url(), authority.issue(NAMES).display());
    let dead = Port::reserve();
    let frozen = server_agent(&arguments).await;
    let good = server_agent(&arguments).await;
    frozen.signal(Signal::STOP);
    let list = format!("https://{},{},{}", dead.address, https(&frozen), https(&good));
    let proxy = client_agent(&format!("-k 0 --site site.test:443={list}")).await;
    for _ in 0..10 {
        through_tunnel(&authority, &proxy, "site.test:443").await;
    }
    assert!(proxy.replicas().await.iter().all(|replica| replica["requests"].as_u64() > Some(0)));
}
