//! Services: `+service`, `--serve`, a site's own options, and lists that change.

use std::fs;

use fareway_rig::load::closed_loop;
use fareway_rig::raw::{Scripted, Wire, header, status};
use fareway_rig::{
    Client, Origin, Port, Program, Service, Sidecar, client_agent, fixed_pool, mirrors, page,
    server_agent, until,
};
use futures_util::future::join_all;
use tempfile::TempDir;

const PAGE: &str = "http://site.test/";

async fn origins<const N: usize>(service: Service) -> [Origin; N] {
    let all = join_all((0..N).map(|_| Origin::start(service.clone()))).await;
    all.try_into().ok().unwrap()
}

async fn metrics(program: &Program) -> String {
    Client::direct(program.admin).get("/metrics").await.text()
}

#[tokio::test]
async fn a_request_reaches_a_service_as_it_was_sent_by_any_way_and_gets_an_id() {
    let [origin] = origins(Service::default().answering(|_| {
        http::Response::builder().header("set-cookie", "a=2").body("".into()).unwrap()
    }))
    .await;
    let sidecar = Sidecar::start([origin.url()], "").await;
    let tunnel = Wire::tunnel(sidecar.proxy.address, "site.test:80").await.0;
    for (mut wire, target, host) in [
        (Wire::connect(sidecar.proxy.address).await, "http://site.test/a.zip", "site.test"),
        (Wire::connect(sidecar.port.address).await, "/status.json", "bucket.localhost:9"),
        (tunnel, "/a.zip", "site.test:80"),
    ] {
        for id in ["", "X-Request-Id: mine\r\n"] {
            let secrets = "Cookie: a=1\r\nAuthorization: AWS4 x";
            wire.send(format!("GET {target} HTTP/1.1\r\nHost: {host}\r\n{id}{secrets}\r\n\r\n"))
                .await;
            assert_eq!(header(&wire.message().await.0, "set-cookie"), Some("a=2"));
            let seen = origin.last();
            let header = |name| seen.headers()[name].to_str().unwrap();
            assert_eq!(["host", "cookie", "authorization"].map(header), [host, "a=1", "AWS4 x"]);
            assert_eq!(header("x-request-id").len(), if id.is_empty() { 32 } else { 4 });
        }
    }
    assert_eq!(origin.requests(), 6);
}

#[tokio::test]
async fn every_answer_is_final_and_one_tenants_quota_is_nobody_elses() {
    let all: [_; 3] = origins(Service::default().answering(|request| {
        let mut response = page(request.uri().query().unwrap_or("200").parse().unwrap(), "");
        response.headers_mut().insert("retry-after", 3600.into());
        response
    }))
    .await;
    let sidecar = Sidecar::start(all.iter().map(Origin::url), "").await;
    let statuses = [[429; 20].as_slice(), &[403, 404, 410, 421, 503]].concat();
    for expected in &statuses {
        assert_eq!(sidecar.client().get(&format!("/Release?{expected}")).await.status, *expected);
    }
    assert_eq!(all.iter().map(Origin::requests).sum::<usize>(), statuses.len());
    assert!(sidecar.proxy.replicas().await.iter().all(|replica| replica["set_aside"].is_null()));
}

#[tokio::test]
async fn a_sites_table_gives_its_replicas_retries_and_timeouts() {
    let all: [_; 3] = origins(Service::default().answering(|_| page(503, ""))).await;
    let [slow] = origins(Service::delayed(600_000)).await;
    let (directory, urls) = (TempDir::new().unwrap(), all.each_ref().map(Origin::url));
    let settings = format!(
        "[site.\"site.test\"]\nservice = true\nreplicas = {urls:?}\nretries = 1\nretry-on = [502, 503]\n\
         [site.slow]\nreplicas = '{}'\nresponse_timeout = '200ms'\nhedge = false\n",
        slow.url()
    );
    fs::write(directory.path().join("a.toml"), settings).unwrap();
    let proxy = client_agent(&format!("--config {}/a.toml", directory.path().display())).await;
    for (method, so_far) in [("GET", 2), ("POST", 3)] {
        assert_eq!(Client::of(&proxy).send(method, PAGE, &[], "").await.status, 503);
        assert_eq!(all.iter().map(Origin::requests).sum::<usize>(), so_far);
    }
    assert!(Client::of(&proxy).get("http://slow/").await.text().contains("silent for 200ms"));
}

#[tokio::test]
async fn a_replica_that_fails_its_health_path_gets_nothing_until_it_passes() {
    let [well, unwell] = origins(Service::default()).await;
    let failing =
        |request: &fareway_rig::Seen| page(if request.uri() == "/up" { 503 } else { 200 }, "");
    unwell.change(|service| *service = Service::default().answering(failing));
    let sidecar =
        Sidecar::start([well.url(), unwell.url(), "+health-path=/up".into()], "-k 0").await;
    until("it is set aside", async || {
        sidecar.proxy.replica(&unwell.url()).await["set_aside"].to_string().contains("check: 503")
    })
    .await;
    let share = async || {
        closed_loop(&sidecar.client(), "/", 100, 1).await.assert_no_failure().share(&unwell)
    };
    assert_eq!(share().await, 0.0);
    unwell.change(|service| *service = Service::default());
    until("it is used again", async || share().await > 0.2).await;
}

#[tokio::test]
async fn the_agents_own_zone_is_preferred_until_it_fails() {
    let [mut near, far] = origins(Service::delayed(20)).await;
    let by_name = near.url().replace("127.0.0.1", "localhost");
    let items = [by_name, far.url(), "+zone=a=localhost".into(), "+zone=b=127.0.0.0/8".into()];
    for (zone, preferred) in [("b", &far), ("a", &near)] {
        let sidecar = Sidecar::start(items.clone(), &format!("--zone {zone}")).await;
        until(zone, async || {
            closed_loop(&sidecar.client(), "/", 30, 1).await.share(preferred) == 1.0
        })
        .await;
    }
    let sidecar = Sidecar::start(items, "--zone a").await;
    near.stop().await;
    closed_loop(&sidecar.client(), "/", 10, 1).await.assert_no_failure();
}

#[tokio::test]
async fn a_list_in_a_file_is_followed_as_a_config_map_changes() {
    let ([first, second], directory) = (origins(Service::default()).await, TempDir::new().unwrap());
    let at = |name: &str| directory.path().join(name);
    let publish = |name: &str, content: &str| {
        fs::write(at(name), content).unwrap();
        std::os::unix::fs::symlink(at(name), at("new")).unwrap();
        fs::rename(at("new"), at("list")).unwrap();
    };
    publish("1", &first.url());
    let sidecar = Sidecar::start([format!("@{}", at("list").display())], "").await;
    let server = async || sidecar.client().get("/").await.header("x-origin").parse().ok();
    publish("2", "not a list");
    let warnings = async || sidecar.proxy.status().await["sites"][0]["warnings"].to_string();
    until("the bad list is shown", async || warnings().await.contains("keeps its old list")).await;
    assert_eq!(server().await, Some(first.address()));
    publish("3", &format!("{}\r\n", second.url()));
    until("the new list is used", async || server().await == Some(second.address())).await;
    assert_eq!(warnings().await, "null");
}

#[tokio::test]
async fn a_tunnel_to_port_80_of_mirrors_is_routed_and_gives_them_no_cookie() {
    let [mirror] = origins(Service::default()).await;
    let proxy = mirrors([mirror.url()], "").await;
    let (mut wire, _) = Wire::tunnel(proxy.address, "site.test:80").await;
    wire.send("GET / HTTP/1.1\r\nHost: site.test\r\nCookie: a=1\r\n\r\n").await;
    assert_eq!(status(&wire.head().await), 200);
    assert!(!mirror.last().headers().contains_key("cookie"));
}

#[tokio::test]
async fn tunnels_of_another_protocol_go_whole_and_come_to_avoid_a_frozen_replica() {
    let echo = Scripted::start(|mut wire: Wire| async move {
        let line = wire.through("\r\n").await.unwrap();
        wire.send(line).await;
    })
    .await;
    // Its kernel accepts connections, and nothing reads them.
    let frozen = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let frozen_url = format!("http://{}", frozen.local_addr().unwrap());
    let sidecar = Sidecar::start([echo.url(), frozen_url.clone()], "").await;
    let (mut stuck, mut in_a_row) = (Vec::new(), 0);
    while in_a_row < 30 {
        let (mut wire, _) = Wire::tunnel(sidecar.proxy.address, "site.test:80").await;
        wire.send("PING\r\n").await;
        match tokio::time::timeout(fareway_rig::ms(500), wire.take(6)).await {
            Ok(answer) => in_a_row += u32::from(answer == b"PING\r\n"),
            Err(_) => {
                stuck.push(wire);
                in_a_row = 0;
            }
        }
        let sent_there = sidecar.proxy.replica(&frozen_url).await["requests"].as_u64().unwrap();
        assert!(sent_there <= 4, "{sent_there} tunnels went to the frozen replica");
    }
}

#[tokio::test]
async fn a_proxy_that_closes_has_left_and_its_request_is_given_up_at_once() {
    let [origin] = origins(Service::delayed(600)).await;
    let agent = server_agent(&format!("--backend {}", origin.url())).await;
    let mut wire = Wire::connect(agent.address).await;
    wire.send("GET / HTTP/1.1\r\nHost: a\r\nVia: 1.1 fareway\r\n\r\n").await;
    tokio::io::AsyncWriteExt::shutdown(&mut wire.socket).await.unwrap();
    assert_eq!(wire.rest().await.0, b"");
}

#[tokio::test]
async fn a_learned_site_has_metrics_only_if_the_user_has_named_it() {
    let named = fixed_pool([(Service::default(), ""), (Service::default(), "")]).await;
    let browsed = fixed_pool([(Service::default(), "")]).await;
    let (served, scraped) = (Port::reserve(), Port::reserve());
    let flags = format!(
        "--serve {}={} --metrics-listen {}",
        served.address, named[0].agent.address, scraped.address
    );
    let proxy = client_agent(&format!("-k 0 {flags}")).await;
    closed_loop(&Client::of(&proxy), &browsed[0].url(), 5, 1).await.assert_no_failure();
    closed_loop(&Client::direct(served.address), "/", 60, 1).await.assert_no_failure();
    let seen = named[1].origin.last();
    assert_eq!(seen.headers()["host"], served.address.to_string());

    let scraper = Client::direct(scraped.address);
    let text = scraper.get_with("/metrics", &[("host", "agent.default.svc")]).await.text();
    let labels = format!(r#"site="{}/",replica="{}/""#, named[0].url(), named[1].url());
    let count = named[1].origin.requests();
    for line in [
        format!(r#"fareway_replica_responses_total{{{labels},class="2xx"}} {count}"#),
        format!(r#"fareway_replica_response_seconds_bucket{{{labels},le="+Inf"}} {count}"#),
    ] {
        assert!(text.lines().any(|found| found == line), "{line}\n{text}");
    }
    assert!(!text.contains(&format!("{}/", browsed[0].url())), "{text}");
    let own = metrics(&named[1].agent).await;
    assert!(
        own.contains(&format!(r#"replica="{}/",le="+Inf"}} {count}"#, named[1].url())),
        "{own}"
    );
    for (target, expected) in [("/healthz", 200), ("/status.json", 404), (&browsed[0].url(), 404)] {
        assert_eq!(scraper.get(target).await.status, expected, "{target}");
    }
}

#[tokio::test]
async fn metrics_say_how_many_replicas_they_leave_out() {
    let site = |n| {
        format!(
            "--site s{n}.test={} ",
            [1, 2, 3, 4, 5].map(|p| format!("http://a.test:{p}")).join(",")
        )
    };
    let text = metrics(&client_agent(&(0..300).map(site).collect::<String>()).await).await;
    let shown = text.lines().filter(|line| line.starts_with("fareway_replica_ejected{")).count();
    assert!(
        shown > 1000 && text.contains(&format!("\nfareway_omitted_replicas {}\n", 1500 - shown))
    );
}
