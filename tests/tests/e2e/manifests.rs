//! The virtual file system: mapping, falling back, reloading, and its commands.

use std::fs;

use fareway_rig::raw::Wire;
use fareway_rig::versions::{manifest, serve_versions, versions_at, xml};
use fareway_rig::{
    Client, Origin, Port, Program, Service, command, page, run, server_agent, until,
};
use rustix::process::Signal;
use tempfile::{NamedTempFile, TempDir};

async fn echo() -> Origin {
    Origin::start(Service::default().answering(|request| page(200, request.uri().to_string())))
        .await
}

fn at(url: impl std::fmt::Display) -> Vec<String> {
    vec![format!("url='{url}'")]
}

async fn agent_with(file: &NamedTempFile, arguments: &str) -> Program {
    server_agent(&format!("--manifest {} {arguments}", file.path().display())).await
}

#[tokio::test]
async fn paths_are_mapped_from_files_and_urls_and_the_rest_goes_to_the_backend() {
    let origin = echo().await;
    let backend = echo().await;
    let remote = xml(&[("/café/menu", at(format!("{}/menu.cgi?lang=fr", origin.url())))]);
    let publisher =
        Origin::start(Service::default().answering(move |_| page(200, remote.clone()))).await;
    let file = manifest(&[("/docs/", at(format!("{}/v2/docs", origin.url())))]);
    let arguments = format!(
        "--manifest {}/m.xml --backend {} --access-log log",
        publisher.url(),
        backend.url()
    );
    let agent = agent_with(&file, &arguments).await;
    for (asked, served) in [
        ("/docs/a/%2Fb?q=1&r", "/v2/docs/a/%2Fb?q=1&r"),
        ("/x/../docs/", "/v2/docs/"),
        ("/caf%c3%a9/menu?day=1", "/menu.cgi?lang=fr&day=1"),
        ("/docsx", "/docsx"),
    ] {
        assert_eq!(Client::of(&agent).get(asked).await.text(), served);
    }
    assert_eq!((origin.requests(), backend.requests()), (3, 1));
    assert_eq!(origin.last().headers()["host"], origin.address().to_string());
    let line = format!("127.0.0.1 GET /x/../docs/ 200 {}/v2/docs/ ", origin.url());
    until("it is logged", async || {
        fs::read_to_string(agent.home.path().join("log")).unwrap().contains(&line)
    })
    .await;
    assert_eq!(Client::of(&agent_with(&file, "").await).get("/other").await.status, 404);
}

#[tokio::test]
async fn no_request_climbs_out_of_a_mapped_directory() {
    let origin = echo().await;
    let file = manifest(&[("/pub/", at(format!("{}/public/", origin.url())))]);
    let agent = agent_with(&file, "").await;
    for (rest, status) in [
        ("../s", 404),
        ("%2e%2E/s", 404),
        ("..%2fs", 400),
        ("%252e%252e/s", 400),
        ("..\\s", 400),
        ("..;/s", 400),
        ("..#/s", 404),
    ] {
        let request = format!("GET /pub/{rest} HTTP/1.1\r\nHost: a\r\n\r\n");
        assert_eq!(Wire::status_of(agent.address, request).await, status, "{rest}");
    }
    assert_eq!(origin.requests(), 0);
}

#[tokio::test]
async fn a_candidate_that_is_unreachable_fails_or_lacks_the_file_gives_way() {
    let with_status =
        |status| Origin::start(Service::default().answering(move |_| page(status, "")));
    let closed = Port::reserve();
    let failing = with_status(500).await;
    let lacking = with_status(404).await;
    let good = echo().await;
    let files = [closed.url(), failing.url(), lacking.url(), good.url()].map(at).concat();
    let file = manifest(&[
        ("/a", files),
        ("/none", [at(lacking.url()), at(format!("{}/x", lacking.url()))].concat()),
    ]);
    let agent = agent_with(&file, "--policy round-robin").await;
    for _ in 0..8 {
        assert_eq!(Client::of(&agent).get("/a/b").await.text(), "/b");
    }
    assert!(failing.requests() > 0 && lacking.requests() > 0);
    assert_eq!(Client::of(&agent).get("/none").await.status, 404);
}

#[tokio::test]
async fn a_change_is_picked_up_and_a_bad_one_leaves_the_old_manifest_serving() {
    let origin = echo().await;
    let mapping = |directory| {
        [("/kept", at(origin.url())), ("/a", at(format!("{}/{directory}", origin.url())))]
    };
    let file = manifest(&mapping("one"));
    let agent = agent_with(&file, "").await;
    let serves = async |expected: &str| Client::of(&agent).get("/a").await.text() == expected;
    Client::of(&agent).get("/kept").await;

    fs::write(&file, xml(&mapping("second"))).unwrap();
    until("the change is in force", async || serves("/second").await).await;
    assert_eq!(agent.status().await["paths"][1]["versions"][0]["answers"], 1);

    fs::write(&file, xml(&mapping("x' load='heavy"))).unwrap();
    agent.logs(&format!("{}: line 6: load=", file.path().display())).await;
    assert!(serves("/second").await);

    // Same size and time, so that only the signal can tell.
    let stamp = file.as_file().metadata().unwrap().modified().unwrap();
    let size = fs::read(&file).unwrap().len();
    fs::write(&file, format!("{:size$}", xml(&mapping("3")))).unwrap();
    file.as_file().set_modified(stamp).unwrap();
    agent.signal(Signal::HUP);
    until("the signal has had its effect", async || serves("/3").await).await;
}

#[tokio::test]
async fn check_prints_the_tree_and_the_ranking_and_calibrate_writes_a_manifest() {
    let origin = Origin::start(Service::delayed(20).answering(serve_versions)).await;
    let home = TempDir::new().unwrap();
    fs::write(home.path().join("m.xml"), xml(&[("/site/", versions_at(&origin.url()))])).unwrap();
    let agent = async |arguments| run(&mut command("server-agent", arguments, home.path())).await;

    let (_, ranking) = agent("check --manifest m.xml /site/a?q").await;
    assert!(ranking.contains(&format!("1. {}/high/a?q  full", origin.url())), "{ranking}");
    assert!(ranking.contains(&format!("3. {}/low/a?q  light", origin.url())), "{ranking}");

    assert_eq!(
        agent("calibrate --manifest m.xml --requests 3 --output new.xml /site/a").await.0,
        0
    );
    assert_eq!((origin.requests(), origin.last().uri().path()), (12, "/low/a"));
    let (_, tree) = agent("check --manifest new.xml").await;
    let averages: Vec<f64> = tree
        .split_whitespace()
        .filter_map(|word| word.strip_prefix("average=")?.parse().ok())
        .collect();
    assert!(averages.len() == 3 && averages.iter().all(|&average| average >= 20.0), "{tree}");

    for (arguments, complaint) in [
        ("check --manifest none.xml", "none.xml: cannot be read"),
        ("check --manifest m.xml --policy clasic", "did you mean"),
    ] {
        let (code, output) = agent(arguments).await;
        assert!(code == 2 && output.contains(complaint), "{output}");
    }
}

#[tokio::test]
async fn a_manifest_whose_server_starts_later_is_picked_up() {
    let content = echo().await;
    let text = xml(&[("/page", at(format!("{}/real", content.url())))]);
    let mut server =
        Origin::start(Service::default().answering(move |_| page(200, text.clone()))).await;
    server.stop().await;
    let agent = server_agent(&format!("--manifest {}/site.xml", server.url())).await;
    assert_eq!(Client::of(&agent).get("/page").await.status, 503);
    server.resume().await;
    until("it is served", async || Client::of(&agent).get("/page").await.text() == "/real").await;
    assert_eq!(Client::of(&agent).get("/other").await.status, 404);
}
