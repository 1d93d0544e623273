//! Names whose addresses change, through the system's resolver and a hosts file of our own. Needs root.

use std::fs;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use fareway_rig::load::closed_loop;
use fareway_rig::network::{HUB, Network};
use fareway_rig::raw::{Scripted, Wire};
use fareway_rig::{Client, Port, Process, Program, command, until};
use tempfile::TempDir;

/// A client agent that looks names up in the file `hosts` of its home, and nowhere else.
async fn client_agent_with_hosts(home: &Arc<TempDir>, flags: &str) -> Program {
    fs::write(home.path().join("host.conf"), "multi on\n").unwrap();
    fs::write(home.path().join("nsswitch.conf"), "hosts: files\n").unwrap();
    let agent = command("client-agent", &format!("--log-format json {flags}"), home.path());
    let script = r#"for f in hosts host.conf nsswitch.conf; do mount --bind $f /etc/$f || exit; done; exec "$@""#;
    let mut apart = Command::new("unshare");
    apart
        .args(["--mount", "sh", "-c", script, "sh"])
        .arg(agent.get_program())
        .args(agent.get_args());
    apart.current_dir(home.path()).env("HOME", home.path());
    Program::adopt(Process::spawn(&mut apart), home.clone()).await
}

#[tokio::test]
async fn a_services_replicas_follow_its_addresses() {
    let home = Arc::new(tempfile::tempdir().unwrap());
    let reserved = Port::reserve();
    let hosts = home.path().join("hosts");
    let port = reserved.address.port();
    let mut servers = Vec::new();
    for host in 2..=4 {
        let serve = move |mut wire: Wire| async move {
            while wire.through("\r\n\r\n").await.is_some() {
                wire.send(format!(
                    "HTTP/1.1 200 OK\r\nX-Origin: {host}\r\nContent-Length: 0\r\n\r\n"
                ))
                .await;
            }
        };
        servers.push(Scripted::start_on(&format!("127.0.0.{host}:{port}"), serve).await);
    }
    fs::write(&hosts, "127.0.0.2 service.test\n127.0.0.3 service.test\n").unwrap();
    let flags =
        format!("--listen 127.0.0.1:0 -k 0 --site site.test=dns:http://service.test:{port}");
    let proxy = client_agent_with_hosts(&home, &flags).await;
    let answerers = async || {
        let tally = closed_loop(&Client::of(&proxy), "http://site.test/", 40, 1).await;
        let mut hosts: Vec<_> =
            tally.assert_no_failure().0.iter().map(|s| s.origin.clone()).collect();
        hosts.sort();
        hosts.dedup();
        hosts
    };
    until("both addresses serve", async || answerers().await == ["2", "3"]).await;

    fs::write(&hosts, "127.0.0.3 service.test\n127.0.0.4 service.test\n").unwrap();
    until("the new ones serve", async || answerers().await == ["3", "4"]).await;

    fs::write(&hosts, "").unwrap();
    proxy.logs("cannot look up a name").await;
    assert_eq!(answerers().await, ["3", "4"]);
    let warnings = proxy.status().await["sites"][0]["warnings"].to_string();
    assert!(warnings.contains("cannot look up service.test"), "{warnings}");
}

/// Answers each request with `headers` and the body `name`, on a connection of its own.
async fn server(
    address: &str,
    name: &'static str,
    headers: String,
) -> (Scripted, Arc<AtomicUsize>) {
    let requests = Arc::new(AtomicUsize::new(0));
    let count = requests.clone();
    let serve = move |mut wire: Wire| {
        let length = name.len();
        let head = format!("HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: {length}");
        let response = format!("{head}\r\n{headers}\r\n{name}");
        count.fetch_add(1, Relaxed);
        async move {
            wire.head().await;
            wire.send(response).await;
        }
    };
    (Scripted::start_on(address, serve).await, requests)
}

#[tokio::test]
async fn a_learned_site_that_turns_to_loopback_is_reached_by_local_clients_alone() {
    // A sticky site is confirmed by a request of the agent's own, and any other by a client's.
    for sticky in ["", "Replica-Sticky: ?1\r\n"] {
        let _network = Network::new(0);
        let public = Network::address(HUB);
        let (_inner, inner_requests) = server("127.0.0.1:80", "inner", String::new()).await;
        let list = format!(
            "Replica-Date: Mon, 01 Jan 2024 00:00:00 GMT\r\n\
             Replica-Addresses: \"http://{public}/\"\r\n{sticky}"
        );
        let _outer = server(&format!("{public}:80"), "outer", list).await;
        let home = Arc::new(tempfile::tempdir().unwrap());
        let hosts = home.path().join("hosts");
        fs::write(&hosts, format!("{public} site.test\n")).unwrap();
        let flags = format!(
            "--listen 0.0.0.0:7880 --allow {public} --allow 127.0.0.1 --confirm-every 100ms"
        );
        let mut proxy = client_agent_with_hosts(&home, &flags).await;
        proxy.admin = ([127, 0, 0, 1], 7880).into();
        let remote = Client::direct((public, 7880).into());
        assert_eq!(remote.get("http://site.test/").await.text(), "outer");
        assert_eq!(proxy.replicas().await.len(), 1);

        fs::write(&hosts, "127.0.0.1 site.test\n").unwrap();
        until("the remote client is refused", async || {
            remote.get("http://site.test/").await.text().contains("less public address")
        })
        .await;
        assert_eq!(inner_requests.load(Relaxed), 0);
        assert_eq!(Client::direct(proxy.admin).get("http://site.test/").await.text(), "inner");
    }
}
