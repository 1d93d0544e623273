//! Lists of mirrors: from files and URLs, with priorities and passwords, and long ones.

use std::sync::Arc;

use fareway_rig::files::{redirect, with_header};
use fareway_rig::{
    Client, Origin, Port, Program, Seen, Service, command, mirrors, page, run, until,
};
use rustix::process::Signal;
use tempfile::{NamedTempFile, TempDir};

use crate::SITE;

async fn listed(content: impl AsRef<[u8]>) -> Program {
    let list = NamedTempFile::new().unwrap();
    std::fs::write(&list, content).unwrap();
    mirrors([format!("@{}", list.path().display())], "").await
}

async fn answerer(proxy: &Program, target: &str) -> String {
    format!("http://{}", Client::of(proxy).get(target).await.header("x-origin"))
}

async fn check(site: &str) -> (i32, String) {
    let home = TempDir::new().unwrap();
    run(&mut command("client-agent", &format!("check --site {site}"), home.path())).await
}

#[tokio::test]
async fn a_list_saved_on_windows_is_read() {
    let mirror = Origin::start(Service::default()).await;
    let text = format!("\u{FEFF}## Zürich\r\nServer = {}/arch/$repo/os/$arch\r\n", mirror.url());
    for bytes in [
        text.as_bytes().to_vec(),
        format!("\u{FEFF}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ] {
        Client::of(&listed(bytes).await).get("http://site.test/core/os/x86_64/a").await;
        assert_eq!(mirror.last().uri(), "/arch/core/os/x86_64/a");
    }
}

#[tokio::test]
async fn a_later_priority_serves_only_when_the_first_cannot() {
    let lacking_one = |r: &Seen| page(if r.uri() == "/rare" { 404 } else { 200 }, "");
    let mut first = Origin::start(Service::delayed(10).answering(lacking_one)).await;
    let second = Origin::start(Service::default()).await;
    let proxy =
        listed(format!("{}\tpriority:2\n{}\tpriority:1\n", second.url(), first.url())).await;
    for _ in 0..20 {
        assert_eq!(answerer(&proxy, SITE).await, first.url());
    }
    assert_eq!(answerer(&proxy, "http://site.test/rare").await, second.url());
    first.stop().await;
    assert_eq!(answerer(&proxy, SITE).await, second.url());
    first.resume().await;
    until("the first is back", async || answerer(&proxy, SITE).await == first.url()).await;
    assert_eq!(proxy.replica(&second.url()).await["probability"], 0.0);
}

#[tokio::test]
async fn a_mirror_for_one_architecture_gets_only_that() {
    let partial = Origin::start(Service::default().answering(|_| page(200, "\0"))).await;
    let full = Origin::start(Service::default().answering(|_| page(200, "\0"))).await;
    let proxy = listed(format!("{}\tpriority:1 arch:amd64\n{}\n", partial.url(), full.url())).await;
    assert_eq!(answerer(&proxy, "http://site.test/pool/a_1_amd64.deb").await, partial.url());
    assert_eq!(answerer(&proxy, "http://site.test/pool/a_1_arm64.deb").await, full.url());
}

#[tokio::test]
async fn a_password_goes_to_its_mirror_and_shows_nowhere() {
    let locked = Origin::start(Service::default().answering(|_| page(404, ""))).await;
    let open = Origin::start(Service::default().answering(|_| page(404, ""))).await;
    let url = format!("http://ann:secret@{}/", locked.address());
    let proxy = mirrors([url.clone(), open.url()], "--log-level debug").await;
    Client::of(&proxy).get(SITE).await;
    assert_eq!(locked.last().headers()["authorization"], "Basic YW5uOnNlY3JldA==");
    assert!(!open.last().headers().contains_key("authorization"));
    let mut shown = proxy.log();
    for route in ["/", "/status.json", "/metrics"] {
        shown += &Client::of(&proxy).get(route).await.text();
    }
    for (list, code) in [
        (format!("{url},{url}b"), 0),
        (format!("{url},http://u:secret@b:port"), 2),
        (format!("@{url}"), 2),
    ] {
        let (actual, output) = check(&format!("a.test={list}")).await;
        assert_eq!(actual, code, "{output}");
        shown += &output;
    }
    assert!(!shown.contains("secret") && !shown.contains("YW5u"), "{shown}");
}

#[tokio::test]
async fn a_fetched_list_is_refreshed_and_outlives_its_server() {
    let all = [Origin::start(Service::default()).await, Origin::start(Service::default()).await];
    let mut server = Origin::start(Service::default()).await;
    let publish = |server: &Origin, list: String| {
        let moved = move |request: &Seen| match request.uri().path() {
            "/old" => redirect("list"),
            _ => with_header(page(200, list.clone()), "cache-control", "max-age=1"),
        };
        server.change(|service| service.responder = Arc::new(moved));
    };
    publish(&server, all[0].url());
    let mut proxy = mirrors([format!("@{}/old?country=de", server.url())], "").await;
    assert_eq!(answerer(&proxy, SITE).await, all[0].url());
    publish(&server, all[1].url());
    until("the new list is in use", async || answerer(&proxy, SITE).await == all[1].url()).await;

    publish(&server, "<html>Down for maintenance</html>".into());
    proxy.logs("is a web page").await;
    server.stop().await;
    proxy.signal(Signal::HUP);
    proxy.logs("reloaded").await;
    assert_eq!(answerer(&proxy, SITE).await, all[1].url());
    proxy.restart("").await;
    assert_eq!(answerer(&proxy, SITE).await, all[1].url());
}

#[tokio::test]
async fn a_list_that_cannot_be_had_at_first_is_named_and_fetched_later() {
    let mirror = Origin::start(Service::default()).await;
    let url = mirror.url();
    let mut server =
        Origin::start(Service::default().answering(move |_| page(200, url.clone()))).await;
    server.stop().await;
    let (code, output) = check(&format!("a.test=@{}/list", server.url())).await;
    assert!(code == 2 && output.contains("/list: cannot be fetched"), "{output}");
    let proxy = mirrors([format!("@{}/list", server.url())], "").await;
    let answer = Client::of(&proxy).get(SITE).await;
    assert!(answer.status == 503 && answer.text().contains("list of mirrors"), "{}", answer.text());
    server.resume().await;
    until("the list is in use", async || answerer(&proxy, SITE).await == mirror.url()).await;
}

#[tokio::test]
async fn of_a_thousand_mirrors_the_near_ones_are_found_without_a_download() {
    let near = Origin::start(Service::default().answering(|_| page(200, "\0"))).await;
    let far = Origin::start(Service::delayed(1500).answering(|_| page(200, "\0"))).await;
    let line = |n: usize| format!("{}/{n}\n", if n % 20 == 19 { near.url() } else { far.url() });
    let proxy = listed((0..1000).map(line).collect::<String>()).await;
    for _ in 0..10 {
        Client::of(&proxy).get("http://site.test/a.deb").await;
    }
    assert_eq!(answerer(&proxy, "http://site.test/a.deb").await, near.url());
    assert!(far.seen().iter().filter(|request| request.method() == "GET").count() <= 2);
}

#[tokio::test]
async fn an_https_name_over_ordinary_mirrors_is_told_what_to_do() {
    let mirror = Origin::start(Service::default()).await;
    let proxy = Port::reserve()
        .start("client-agent", &format!("--site pypi.test:443={}/pub", mirror.url()))
        .await;
    let advised = format!("{}/pypi.test/", proxy.url());
    assert!(
        proxy.log().lines().any(|line| line.contains("WARN") && line.contains(&advised)),
        "{}",
        proxy.log()
    );
    assert_eq!(Client::of(&proxy).get("/pypi.test/a").await.status, 200);
    let (code, output) = check(&format!("https://pypi.test={}", mirror.url())).await;
    assert!(code == 2 && output.contains("http://127.0.0.1:7880/NAME/"), "{output}");
}
