//! Which replica served a request, and why it was slow.

use fareway_rig::raw::Wire;
use fareway_rig::{Client, Origin, Port, Program, Replica, Service, Sidecar, client_agent, until};
use serde_json::Value;

const TRACE: &str = "4bf92f3577b34da6a3ce929d0e0e4736";
const JSON: &str = "--access-log log --access-log-format json";

/// The first line that holds `mark`.
async fn line(program: &Program, mark: &str) -> String {
    let find = || {
        let log = std::fs::read_to_string(program.home.path().join("log")).unwrap();
        log.split_inclusive('\n')
            .find(|line| line.contains(mark) && line.ends_with('\n'))
            .map(String::from)
    };
    until(&format!("the log has {mark}"), async || find().is_some()).await;
    find().unwrap()
}

async fn object(program: &Program, mark: &str) -> Value {
    serde_json::from_str(&line(program, mark).await).unwrap()
}

#[tokio::test]
async fn both_agents_tell_of_one_request_under_one_id() {
    let (replica, dead) =
        (Replica::start(Port::reserve(), Service::delayed(50), JSON).await, Port::reserve());
    let sidecar = Sidecar::start([replica.url(), dead.url()], JSON).await;
    let parent = format!("00-{TRACE}-00f067aa0ba902b7-01");
    for _ in 0..3 {
        sidecar.client().send("POST", "/orders?a=1", &[("traceparent", &parent)], "x").await;
    }
    let near = object(&sidecar.proxy, "Connection refused").await;
    let far = object(&replica.agent, near["request_id"].as_str().unwrap()).await;
    for line in [&near, &far] {
        assert_eq!(
            [&line["method"], &line["target"], &line["trace_id"]],
            ["POST", "/orders?a=1", TRACE]
        );
        assert!(line["status"] == 200 && line["bytes"] == 6 && line["error"].is_null(), "{line}");
        let ms = |time: &Value| time.as_f64().unwrap();
        let last = line["attempts"].as_array().unwrap().last().unwrap();
        assert!(ms(&last["ms"]) >= 50.0 && ms(&line["total_ms"]) >= ms(&line["head_ms"]), "{line}");
    }
    assert_eq!(
        [&near["site"], &near["replica"]],
        ["http://site.test/", &format!("{}/", replica.url())]
    );
    assert_eq!(near["attempts"][0]["replica"], dead.url());
    assert_eq!(far["attempts"][0]["replica"], replica.origin.url());
}

#[tokio::test]
async fn errors_tunnels_and_clients_that_leave_each_have_a_line() {
    let proxy = client_agent("--access-log log").await;
    let (origin, dead) = (Origin::start(Service::default()).await, Port::reserve());
    Client::of(&proxy).get_with(&dead.url(), &[("x-request-id", "a\" b")]).await;
    let failed = line(&proxy, " 502 - ").await;
    assert!(
        failed.contains(r#" id="a\" b" "#) && failed.contains(r#"error="cannot connect"#),
        "{failed}"
    );

    let (mut wire, _) = Wire::tunnel(proxy.address, origin.address()).await;
    wire.send("GET / HTTP/1.0\r\n\r\n").await;
    let bytes = wire.rest().await.0.len();
    drop(wire);
    let tunnel = line(&proxy, &format!("CONNECT {0} 200 {0} ", origin.address())).await;
    assert!(tunnel.contains(&format!(" bytes={bytes} ")), "{tunnel}");

    origin.change(|service| *service = Service::delayed(600_000));
    let mut wire = Wire::connect(proxy.address).await;
    wire.send(format!("GET {}/slow HTTP/1.1\r\nHost: a\r\n\r\n", origin.url())).await;
    until("it has arrived", async || origin.requests() == 2).await;
    drop(wire);
    assert!(line(&proxy, "/slow 499 ").await.contains("no answer"));
    // What a person browses is given no id by which a site could follow them.
    assert!(!origin.last().headers().contains_key("x-request-id"));
}
