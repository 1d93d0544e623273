//! Headless Chromium, with the client agent as its proxy.

use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use base64::prelude::{BASE64_STANDARD, Engine};
use fareway_rig::raw::{Scripted, header};
use fareway_rig::{Authority, Origin, Port, Service, client_agent, mirrors, until};
use tempfile::TempDir;

use crate::{Server, succeed};

/// A command that starts Chromium with no traffic of its own, and no name that resolves.
pub(crate) fn chromium(arguments: &str) -> std::process::Command {
    let mut command = std::process::Command::new("chromium");
    command.args([
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-sync",
    ]);
    command.args(["--disable-background-networking", "--disable-component-update"]);
    command.arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1");
    // It refuses to run as root with its sandbox on.
    command.args(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
    command.args(arguments.split_whitespace());
    command
}

/// The page at `url`, once its scripts have run.
pub(crate) async fn render(url: &str, arguments: &str) -> String {
    let profile = TempDir::new().unwrap();
    let arguments = format!(
        "--user-data-dir={} --virtual-time-budget=3000 {arguments} --dump-dom {url}",
        profile.path().display()
    );
    fareway_rig::run(&mut chromium(&arguments)).await.1
}

/// Only test sites go to the proxy, so that it is never asked for one of the browser's own hosts.
fn proxy_for_test_sites(proxy: &fareway_rig::Program) -> String {
    let script = format!(
        "function FindProxyForURL(u, h) {{ return h == 'site.test' ? 'PROXY {}' : 'DIRECT'; }}",
        proxy.address
    );
    format!(
        "--proxy-pac-url=data:application/x-ns-proxy-autoconfig;base64,{}",
        BASE64_STANDARD.encode(script)
    )
}

#[tokio::test]
async fn a_page_and_its_parts_load_by_the_pac_file_and_other_sites_go_direct() {
    let server = Server::start("", "").await;
    let other = Origin::start(Service::default()).await;
    let parts: String =
        (0..12).map(|n| format!("<script src='/part.js?{n}&q={{\"a\":`é`}}'></script>")).collect();
    server.nginx.put("index.html", format!("<body><img src='{}/pixel'>{parts}", other.url()));
    server.nginx.put(
        "part.js",
        "document.body.dataset.parts = Number(document.body.dataset.parts ?? 0) + 1",
    );
    let proxy = mirrors([Port::reserve().url(), server.agent.url()], "").await;
    let page =
        render("http://site.test/", &format!("--proxy-pac-url={}/proxy.pac", proxy.url())).await;
    assert!(page.contains("data-parts=\"12\""), "{page}");
    assert!(other.seen().iter().all(|request| !request.headers().contains_key("via")));
}

#[tokio::test]
async fn https_and_a_websocket_inside_it_work_through_a_routed_tunnel() {
    let (heard, mut has_heard) = tokio::sync::mpsc::unbounded_channel();
    let socket = Scripted::start(move |mut wire| {
        let heard = heard.clone();
        async move {
            let key = header(&wire.head().await, "sec-websocket-key").unwrap().to_owned() + "258EAFA5-E914-47DA-95CA-C5AB0DC85B11";
            let accept = BASE64_STANDARD.encode(digest(&SHA1_FOR_LEGACY_USE_ONLY, key.as_bytes()));
            wire.send(format!("HTTP/1.1 101 OK\r\nUpgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Accept: {accept}\r\n\r\n")).await;
            wire.send(b"\x81\x02hi").await;
            let frame = wire.take(6 + "hi h2".len()).await;
            heard.send(frame[6..].iter().zip(frame[2..6].iter().cycle()).map(|(a, b)| a ^ b).collect::<Vec<u8>>()).unwrap();
        }
    })
    .await;
    let directives = format!(
        "location /ws {{ proxy_pass {}; proxy_http_version 1.1; proxy_set_header Upgrade $http_upgrade; proxy_set_header Connection upgrade; }}",
        socket.url()
    );
    let authority = Authority::default();
    let server = Server::start(
        &directives,
        &format!("--tls-cert {}", authority.issue(&["site.test"]).display()),
    )
    .await;
    let script = "const socket = new WebSocket('wss://site.test/ws');
        socket.onmessage = (event) => socket.send(event.data + ' ' + performance.getEntriesByType('navigation')[0].nextHopProtocol);";
    server.nginx.put("index.html", format!("<script>{script}</script>"));
    let proxy = client_agent(&format!(
        "--site site.test:443=https://{},https://{}",
        Port::reserve().address,
        server.agent.address
    ))
    .await;

    let profile = TempDir::new().unwrap();
    let arguments = format!(
        "--user-data-dir={} {} --ignore-certificate-errors https://site.test/",
        profile.path().display(),
        proxy_for_test_sites(&proxy)
    );
    let mut browser = fareway_rig::Process::spawn(&mut chromium(&arguments));
    until("the page has answered", async || !has_heard.is_empty()).await;
    assert_eq!(has_heard.recv().await.unwrap(), b"hi h2");
    browser.stop().await;

    // curl checks the certificate, which shows that the tunnel is not intercepted.
    let curl = format!(
        "curl -sS --fail --proxy {} --cacert {} https://site.test/",
        proxy.url(),
        authority.file().display()
    );
    assert!(succeed(profile.path(), &curl).await.contains("WebSocket"));
}
