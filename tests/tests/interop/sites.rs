//! Real applications, caches and balancers: each behaves through the server agent as through nginx.

use std::net::SocketAddr;
use std::process::Command;

use fareway_rig::raw::{Wire, status};
use fareway_rig::rivals::Rival;
use fareway_rig::{
    Client, Nginx, Origin, Port, Process, Program, Service, client_agent, page, server_agent,
};
use tempfile::TempDir;

use crate::succeed;

const APPS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/interop/apps");
/// Debian's, which has its packages whatever else is on the path.
const PYTHON: &str = "/usr/bin/python3";

/// nginx and a server agent, side by side before one backend.
struct Fronts {
    nginx: Nginx,
    agent: Program,
}

impl Fronts {
    /// `backend` is `host:port` or `unix:PATH`.
    async fn start(backend: &str, arguments: &str) -> Self {
        let directives = format!(
            "client_max_body_size 0;
             location / {{
               proxy_pass http://{backend}; proxy_http_version 1.1; proxy_set_header Host $http_host;
               proxy_set_header Upgrade $http_upgrade; proxy_set_header Connection $http_connection;
             }}"
        );
        let scheme = if backend.starts_with("unix:") { "" } else { "http://" };
        let agent = server_agent(&format!("--backend {scheme}{backend} {arguments}")).await;
        Self { nginx: Nginx::start(&directives).await, agent }
    }

    fn addresses(&self) -> [SocketAddr; 2] {
        [self.nginx.port.address, self.agent.address]
    }
}

/// A server with children of its own, which a kill would leave behind.
struct Parent(Process);

impl Drop for Parent {
    fn drop(&mut self) {
        if !self.0.has_exited() {
            self.0.signal(rustix::process::Signal::INT);
        }
        while !self.0.has_exited() {
            std::thread::sleep(fareway_rig::ms(10));
        }
    }
}

/// The shop under two of gunicorn's sync workers, on a Unix socket in `directory`.
async fn shop(directory: &TempDir) -> (Parent, Fronts) {
    let socket = format!("unix:{}/shop.sock", directory.path().display());
    let mut gunicorn = Command::new(PYTHON);
    gunicorn.args(["-B", "-m", "gunicorn", "--workers=2", "--timeout=300", "--chdir", APPS]);
    let gunicorn = Parent(Process::spawn(gunicorn.args(["--bind", &socket, "shop:app"])));
    gunicorn.0.logs("Booting worker").await;
    (gunicorn, Fronts::start(&socket, "").await)
}

#[tokio::test]
async fn flask_under_gunicorn_takes_a_login_a_form_and_an_upload() {
    let directory = TempDir::new().unwrap();
    let (_gunicorn, fronts) = shop(&directory).await;
    let content: Vec<u8> = (0..3_000_000u32).map(|n| (n % 251) as u8).collect();
    std::fs::write(directory.path().join("file"), content).unwrap();
    let mut transcripts = Vec::new();
    for address in fronts.addresses() {
        let jar = address.port();
        let mut transcript = String::new();
        for arguments in [
            "shop.test/",
            "-d item=tea -o /dev/null shop.test/order",
            "-L -d user=buyer shop.test/login",
            "-d item=tea&count=2 shop.test/order",
            "-H Transfer-Encoding:chunked -d item=milk shop.test/order",
            "-F file=@file shop.test/upload",
            "-o /dev/null -w %{size_download}\\n shop.test/download",
        ] {
            let curl =
                format!("curl -sS -b {jar} -c {jar} --connect-to ::{address} -w %{{http_code}}\\n");
            transcript += &succeed(directory.path(), &format!("{curl} {arguments}")).await;
        }
        transcripts.push(transcript);
    }
    assert_eq!(transcripts[0], transcripts[1]);
    for line in ["403", "hello buyer at shop.test", "[('item', 'milk')]", "3000000 ", "20000000"] {
        assert!(transcripts[1].contains(line), "{line}\n{}", transcripts[1]);
    }
}

#[tokio::test]
async fn slow_clients_hold_none_of_gunicorns_two_workers() {
    let directory = TempDir::new().unwrap();
    let (_gunicorn, fronts) = shop(&directory).await;
    let form = "POST /login HTTP/1.1\r\nHost: a\r\nContent-Length: 600\r\n\
                Content-Type: application/x-www-form-urlencoded\r\n\r\nuser=";
    for address in fronts.addresses() {
        let mut writers = Vec::new();
        let mut readers = Vec::new();
        for _ in 0..6 {
            writers.push_mut(Wire::connect(address).await).send(form).await;
            let reader = readers.push_mut(Wire::connect(address).await);
            reader.send("GET /download HTTP/1.1\r\nHost: a\r\n\r\n").await;
            assert_eq!(status(&reader.head().await), 200);
        }
        assert_eq!(Client::direct(address).get("/").await.status, 200);
        for (mut writer, mut reader) in writers.into_iter().zip(readers) {
            writer.send("x".repeat(595)).await;
            assert_eq!(status(&writer.head().await), 302);
            assert_eq!(reader.take(20_000_000).await.len(), 20_000_000);
        }
    }
}

#[tokio::test]
async fn a_websocket_carries_text_and_binary_and_closes_cleanly_under_a_cap() {
    let port = Port::reserve();
    let chat = format!("{APPS}/chat.py");
    let number = port.address.port().to_string();
    let _server = Process::spawn(Command::new(PYTHON).args([&chat, "serve", &number]));
    port.is_open().await;
    let fronts = Fronts::start(&port.address.to_string(), "--bandwidth-cap 300kB/s").await;
    for address in fronts.addresses() {
        let said = succeed(APPS.as_ref(), &format!("{PYTHON} chat.py talk ws://{address}/")).await;
        assert_eq!(said, "5 True\n512000 True\nclosed with 1000\n");
    }
}

#[tokio::test]
async fn varnish_caches_a_page_that_a_client_agent_fetched_and_hands_nobody_its_headers() {
    let origin = Origin::start(Service::default().answering(|_| {
        let mut response = page(200, "news");
        response.headers_mut().insert("cache-control", "max-age=600".parse().unwrap());
        response
    }))
    .await;
    let fronts = Fronts::start(&origin.address().to_string(), "--replica http://a.test").await;
    let proxy = client_agent("").await;
    for (fetches, address) in (1..).zip(fronts.addresses()) {
        let port = Port::reserve();
        let directory = TempDir::new().unwrap();
        let mut varnish = Command::new("varnishd");
        varnish
            .args(["-F", "-j", "none", "-T", "none", "-s", "malloc,10m", "-n"])
            .arg(directory.path());
        varnish.args(["-a", &port.address.to_string(), "-b", &address.to_string()]);
        let varnish = Parent(Process::spawn(&mut varnish));
        varnish.0.logs("Child starts").await;
        port.is_open().await;
        assert_eq!(Client::of(&proxy).get(&port.url()).await.text(), "news");
        for headers in [&[][..], &[("replica-date", "Thu, 01 Jan 1970 00:00:00 GMT")]] {
            let answer = Client::direct(port.address).get_with("/", headers).await;
            assert!(
                answer.text() == "news" && !format!("{answer:?}").contains("replica-"),
                "{answer:?}"
            );
        }
        assert_eq!(origin.requests(), fetches);
    }
}

#[tokio::test]
async fn haproxy_names_the_client_by_either_version_of_the_proxy_header() {
    let origin = Origin::start(Service::default()).await;
    let directives = format!(
        "location / {{ proxy_pass {}; proxy_set_header X-Forwarded-For $proxy_protocol_addr; }}",
        origin.url()
    );
    let nginx = Nginx::start_with("", "proxy_protocol", &directives).await;
    let arguments = "--proxy-protocol --trust-forwarded 127.0.0.1";
    let agent = server_agent(&format!("--backend {} {arguments}", origin.url())).await;
    for server in [nginx.port.address, agent.address] {
        for version in ["send-proxy", "send-proxy-v2"] {
            let port = Port::reserve();
            let url = port.url();
            let section = format!(
                "listen t\n  mode tcp\n  bind {}\n  server s {server} {version} check inter 50ms\n",
                port.address
            );
            let _haproxy = Rival::haproxy(&section, vec![port]).await;
            let curl = "curl -sS --fail --interface 127.0.0.77 -H X-Forwarded-For:192.0.2.1";
            succeed(agent.home.path(), &format!("{curl} {url}")).await;
            assert_eq!(origin.last().headers()["x-forwarded-for"], "127.0.0.77", "{version}");
        }
    }
    assert!(!agent.log().contains("closed a connection"), "{}", agent.log());
}
