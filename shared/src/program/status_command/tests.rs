use serde_json::{Value, json};

use super::Json;

fn summarise(status: &Value) -> String {
    super::summarise(Json(status), "http://127.0.0.1:1")
}

#[track_caller]
fn assert_says(status: &Value, phrases: &[&str]) {
    let text = summarise(status);
    let words = text.split_whitespace().collect::<Vec<_>>().join(" ");
    for phrase in phrases {
        assert!(words.contains(phrase), "no {phrase:?} in:\n{text}");
    }
}

fn client() -> Value {
    let replica = |name: &str, requests: u64, probability: f64, ms: f64, price: f64| {
        json!({"url": format!("http://{name}/"), "requests": requests, "probability": probability,
               "time_ms": ms, "discount": price})
    };
    json!({
        "program": "client-agent", "version": "1.2.3", "bytes_sent": 2_500_000,
        "responses": {"2xx": 1998, "5xx": 2},
        "sites": [{"site": "http://files/", "source": "configured", "failovers": 1, "replicas": [
            {"url": "http://dead/", "requests": 1, "probability": 0.0, "set_aside": "is unreachable"},
            replica("far", 199, 0.1, 1500.0, 1.0),
            replica("near", 1500, 0.7, 4.0, 1.0),
            replica("dear", 300, 0.2, 4.0, 2.0),
        ]}],
    })
}

fn server() -> Value {
    json!({
        "program": "server-agent", "url": "http://a/", "site": "www",
        "list": {"replicas": [{"url": "http://a/"}, {"url": "http://b/"}]},
        "manager_connected": false, "manager_trouble": "it needs a token",
        "discount": 2.0, "surcharge": 1.5, "throttle": 0.25, "path_count": 1,
        "requests_per_second": 120.0, "bytes_per_second": 4e5, "bandwidth_cap": 5e5,
        "utilisation": 0.8, "monitors": {"bandwidth": 0.8, "cpu": 0.1}, "capacity": 900.0,
        "events": {"full": 5, "refused": 1200, "queued": 0},
        "backend": {"url": "http://web/", "waiting": 8, "limit": 8, "queued": 30, "shedding": true},
        "peers": [{"url": "http://b/", "usable": false}],
        "rescue": {"state": "sos", "rescuers": [{"served": 2e6}]},
    })
}

fn manager() -> Value {
    json!({
        "program": "pricing-manager", "role": "leader", "drained": ["http://c/"],
        "sites": [{"site": "www", "balance": "shares", "silent_seconds": 0.5, "replicas": [
            {"url": "http://a/", "share": 0.4, "target": 0.25, "load_per_second": 80.0, "discount": 2.0},
            {"url": "http://b/", "share": 0.6, "target": 0.75, "load_per_second": 120.0, "discount": 1.0},
        ]}],
    })
}

#[test]
fn the_client_agent_says_where_requests_go_and_why() {
    let expected = "\
client-agent 1.2.3 is running, with 1 warning.
  ! http://files/ has 1 of 4 replicas set aside
Since it started: 2,000 responses, 2 server errors, 2.5 MB sent.

http://files/ (configured): 4 replicas, 1 failover
  replica       requests  share  next  expected  price  why
  http://near/     1,500    75%   70%    4.0 ms   1.00  best now
  http://dear/       300    15%   20%    4.0 ms   2.00  higher price
  http://far/        199    10%   10%     1.5 s   1.00  slower
  http://dead/         1    <1%    0%         -      -  set aside: it is unreachable

The lower a replica's expected time and price, the likelier it is to be next.

More at http://127.0.0.1:1/ and http://127.0.0.1:1/status.json
";
    assert_eq!(summarise(&client()), expected);
}

#[test]
fn a_program_with_no_traffic_says_how_to_get_some() {
    let proxy = "http_proxy=http://127.0.0.1:1 ";
    assert_says(&json!({"program": "client-agent"}), &["is working.", proxy, "--site"]);
    let site = json!({"site": "http://files/pub/", "source": "configured", "replicas": []});
    let status = json!({"program": "client-agent", "sites": [site]});
    assert_says(&status, &["no list of replicas yet", "http://127.0.0.1:1/files/pub/"]);
    assert_says(&json!({"program": "pricing-manager"}), &["--manager http://127.0.0.1:1"]);
}

#[test]
fn the_server_agent_names_each_trouble_and_what_it_does_about_it() {
    let mut status = server();
    let phrases = [
        "with 5 warnings",
        "overloaded: 30 requests queued, and the excess is refused",
        "no manager takes its reports: it needs a token",
        "the peer http://b/ is down",
        "http://a/ of www, in a list of 2",
        "120 requests/s, 400.0 kB/s (cap 500.0 kB/s)",
        "80% of the limit on bandwidth",
        "3.00, raised from 2.00",
        "helped by 1 site, with 2.0 MB/s",
        "So far 1,200 refused More",
    ];
    assert_says(&status, &phrases);
    status["trouble"] = "the backend is down".into();
    assert_says(&status, &["server-agent is NOT healthy: the backend is down."]);
}

#[test]
fn the_manager_shows_loads_only_while_it_knows_them() {
    let mut status = manager();
    let row = "http://a/ 80 requests/s 40% 25% 2.00 - over target";
    assert_says(&status, &["is working.", "200 requests/s", row, "Drained: http://c/"]);
    let mut short = manager();
    short["warnings"] = json!([{"url": "http://d/", "cause": "has not reported for 5 s"}]);
    assert_says(&short, &["with 1 warning", "! http://d/ has not reported for 5 s"]);
    let unknown = "http://a/ - - 25% 2.00 - no report";
    status["sites"][0]["silent_seconds"] = 30.into();
    assert_says(&status, &["no replica of www has reported for 30 s", unknown]);
    status["role"] = "follower".into();
    status["leader"] = "http://chief/".into();
    assert_says(&status, &["is working.", "The leader, http://chief/,", unknown]);
    status["etcd_trouble"] = "it is away".into();
    assert_says(&status, &["with 1 warning", "cannot be kept in etcd: it is away"]);
}

#[test]
fn thousands_of_sites_and_replicas_fit_a_screen_and_trouble_is_not_left_out() {
    for mut status in [client(), manager()] {
        let mut site = status["sites"][0].take();
        let mut sites = vec![site.clone(); 2000];
        let mut replicas = vec![site["replicas"][1].clone(); 1000];
        replicas.push(json!({"url": "http://last/", "ejected": "silent", "surcharge": 2.0}));
        site["replicas"] = replicas.into();
        sites.push(site);
        status["sites"] = sites.into();
        assert_says(&status, &["And 1,997 more sites.", "and 995 more replicas", "http://last/"]);
        assert!(summarise(&status).lines().count() <= 50);
    }
}

/// The JSON pointer of every value within `value`.
fn pointers(value: &Value) -> Vec<String> {
    let fields = value.as_object().into_iter().flatten().map(|(key, value)| (key.clone(), value));
    let items = value.as_array().into_iter().flatten().enumerate();
    let children = fields.chain(items.map(|(index, value)| (index.to_string(), value)));
    let below = |(key, child): (String, &Value)| {
        pointers(child).into_iter().map(move |rest| format!("/{key}{rest}"))
    };
    children.flat_map(below).chain([String::new()]).collect()
}

#[test]
fn no_value_in_any_place_can_break_the_summary_or_steer_the_terminal() {
    let hostile = "\u{1b}[2J\r\n\u{9b}\u{202e}".repeat(10_000);
    let odd = json!([null, hostile, -1e308, 1e308, u64::MAX, true, [[]], {"new": 1}]);
    for sample in [client(), server(), manager()] {
        for pointer in pointers(&sample) {
            for value in odd.as_array().unwrap() {
                let mut status = sample.clone();
                *status.pointer_mut(&pointer).unwrap() = value.clone();
                let text = summarise(&status);
                let is_plain = |c: char| c == '\n' || c == '…' || (' '..='~').contains(&c);
                assert!(text.chars().all(is_plain), "{pointer}: {text:?}");
                assert!(text.len() < 3000 && text.lines().count() < 25, "{pointer}: {text}");
            }
        }
    }
}
