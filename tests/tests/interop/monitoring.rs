//! The dashboard and the alert rules, in a real Prometheus that scrapes both agents.

use std::fs;
use std::process::Command;
use std::time::{Duration, SystemTime};

use fareway_rig::load::Traffic;
use fareway_rig::{
    Authority, Client, Port, Process, Replica, Service, Sidecar, ms, page, server_agent, until,
};
use serde_json::{Value, json};
use tempfile::TempDir;

const DASHBOARD: &str = include_str!("../../../packaging/monitoring/dashboard.json");
const ALERTS: &str = include_str!("../../../packaging/monitoring/alerts.yml");

#[tokio::test]
async fn every_panel_has_data_and_every_alert_sees_its_trouble() {
    let (home, authority, dead) = (TempDir::new().unwrap(), Authority::default(), Port::reserve());
    let at = |name: &str| home.path().join(name);
    let slow = Service::delayed(1100).answering(|_| page(500, ""));
    let replica = Replica::start(Port::reserve(), slow, "").await;
    authority.issue_until(
        &at("own.pem"),
        &["a.test"],
        Some(SystemTime::now() + Duration::from_secs(3600)),
    );
    let ailing =
        server_agent(&format!("--backend {} --tls-cert {}", dead.url(), at("own.pem").display()))
            .await;
    fs::write(at("list"), [replica.url(), dead.url()].join("\n")).unwrap();
    let sidecar = Sidecar::start([format!("@{}", at("list").display())], "").await;
    fs::write(at("list"), "not a list").unwrap();
    let _traffic = Traffic::start(&vec![sidecar.client(); 4], "/", ms(50));

    fs::write(at("alerts.yml"), ALERTS).unwrap();
    let targets = [sidecar.proxy.admin, replica.agent.admin, ailing.admin];
    let configuration = json!({
        "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
        "rule_files": ["alerts.yml"],
        "scrape_configs": [{"job_name": "fareway", "static_configs": [{"targets": targets}]}],
    });
    fs::write(at("prometheus.yml"), configuration.to_string()).unwrap();
    let port = Port::reserve();
    let flags = format!(
        "--config.file prometheus.yml --storage.tsdb.path data --web.listen-address {}",
        port.address
    );
    let _prometheus =
        Process::spawn(Command::new("prometheus").args(flags.split(' ')).current_dir(&home));
    let has_data = async |query: &str| {
        let escaped: String = query.bytes().map(|byte| format!("%{byte:02x}")).collect();
        let answer =
            Client::direct(port.address).get(&format!("/api/v1/query?query={escaped}")).await;
        let found: Value = serde_json::from_slice(&answer.body).unwrap_or_default();
        assert_ne!(answer.status, 400, "{query}: {found}");
        let series = found["data"]["result"].as_array().cloned().unwrap_or_default();
        series.iter().any(|one| one["value"][1] != "NaN")
    };

    let dashboard: Value = serde_json::from_str(DASHBOARD).unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter().map(|panel| {
        let query = panel["targets"][0]["expr"].as_str().unwrap();
        query.replace("$__rate_interval", "1m").replace("$site", ".*")
    });
    let alerts = ALERTS.lines().filter_map(|line| line.trim().strip_prefix("- alert: "));
    let queries =
        Vec::from_iter(panels.chain(alerts.map(|name| format!("ALERTS{{alertname='{name}'}}"))));
    assert_eq!(queries.len(), 16);
    for query in queries {
        until(&query, async || has_data(&query).await).await;
    }
}
