//! Aliases and round-robin records in a real BIND, in a network of our own. Needs root.

use std::fs;
use std::net::SocketAddr;
use std::process::Command;

use fareway_rig::load::Traffic;
use fareway_rig::network::{HUB, Network, PORT};
use fareway_rig::{Client, Process, Program, Replica, Service, ms, page, until};
use tempfile::TempDir;

use crate::succeed;

/// The zone `sites.test`, and a community whose members may update it.
struct Zone {
    home: TempDir,
    /// What makes an agent a member.
    flags: String,
    _bind: Process,
    _registry: Program,
}

impl Zone {
    /// In `records`, `HOST1` and so on stand for the hosts' addresses.
    async fn start(records: &str) -> Self {
        let home = tempfile::tempdir().unwrap();
        let hub = Network::address(HUB);
        let directory = home.path().display();
        let put = |name, content: String| fs::write(home.path().join(name), content).unwrap();
        put("key", succeed(home.path(), "tsig-keygen rescue").await);
        put("token", "a-token-of-sufficient-length".into());
        let zone =
            format!("$TTL 300\n@ SOA ns admin 1 60 60 60 5\n@ NS ns\nns A {hub}\n{records}\n");
        let place = |zone: String, host| {
            zone.replace(&format!("HOST{host}"), &Network::address(host).to_string())
        };
        put("zone", (1..=3).fold(zone, place));
        let configuration = format!(
            "include \"{directory}/key\"; controls {{ }};
             options {{ directory \"{directory}\"; pid-file none; session-keyfile none; recursion no; dnssec-validation no; notify no; }};
             zone \"sites.test\" {{ type primary; file \"zone\"; allow-update {{ key rescue; }}; }};"
        );
        put("named.conf", configuration);
        let bind = Process::spawn(
            Command::new("named").args(["-g", "-4", "-c"]).arg(home.path().join("named.conf")),
        );
        bind.logs(" running\n").await;
        let token = format!("--token-file {directory}/token");
        let registry =
            Program::start("pricing-manager", &format!("--listen {hub}:7882 {token}")).await;
        let flags = format!(
            "--community {} {token} --rescue-interval 100ms --dns-server {hub}:53 --dns-zone sites.test --dns-key-file {directory}/key",
            registry.url()
        );
        Self { home, flags, _bind: bind, _registry: registry }
    }

    async fn dig(&self, arguments: &str) -> Vec<String> {
        let output = succeed(self.home.path(), &format!("dig @127.0.0.1 {arguments}")).await;
        let mut lines: Vec<String> = output.lines().map(Into::into).collect();
        lines.sort();
        lines
    }

    async fn addresses(&self, name: &str) -> Vec<String> {
        self.dig(&format!("+short {name}")).await
    }

    /// The records that a client gets for `name`, with their TTLs.
    async fn records(&self, name: &str) -> Vec<String> {
        self.dig(&format!("+noall +answer {name}")).await
    }

    /// Host 2, which has room to lend.
    async fn rescuer(&self, network: &Network) -> Replica {
        let flags = format!("{} --bandwidth-cap 10MB/s", self.flags);
        network.replica(2, Service::default(), &flags).await
    }

    /// A member that calls itself `name`, and that a traffic spike overwhelms.
    async fn origin(&self, network: &Network, host: usize, name: &str) -> Replica {
        let pages = Service::default().answering(|_| page(200, vec![b'x'; 6000]));
        let own = format!("--bandwidth-cap 100kB/s --site {name}:{PORT} --dns-round-robin");
        network.replica(host, pages, &format!("{} {own}", self.flags)).await
    }
}

fn client_of(host: usize) -> Client {
    Client::direct(SocketAddr::from((Network::address(host), PORT)))
}

fn spike(host: usize) -> Traffic {
    Traffic::start(&vec![client_of(host); 4], "/", ms(40))
}

#[tokio::test]
async fn records_come_and_go_with_a_rescue() {
    let network = Network::new(2);
    let zone = Zone::start("www A HOST1").await;
    let before = zone.records("www.sites.test").await;
    let site = format!("www.sites.test:{PORT}");
    let mut rescuer = zone.rescuer(&network).await;
    let origin = zone.origin(&network, 1, "www.sites.test").await;
    let at_rescuer = client_of(2);
    let both = [1, 2].map(|host| Network::address(host).to_string());

    let spike = spike(1);
    until("the site has both addresses", async || zone.addresses("www.sites.test").await == both)
        .await;
    let during = zone.records("www.sites.test").await;
    assert!(during.contains(&before[0]), "the TTL has changed: {during:?}");
    let alias =
        origin.agent.status().await["rescue"]["rescuers"][0]["alias"].as_str().unwrap().to_owned();
    let alias = alias["http://".len()..].trim_end_matches('/');
    let name = alias.split(':').next().unwrap();
    assert_eq!(zone.addresses(name).await, both[1..]);
    for host in [alias, &site] {
        assert_eq!(at_rescuer.get_with("/a", &[("host", host)]).await.body.len(), 6000);
    }
    assert_eq!(
        origin.origin.seen().iter().find(|seen| seen.uri() == "/a").unwrap().headers()["host"],
        site
    );
    assert_eq!(at_rescuer.get("/a").await.text(), "hello\n");

    spike.stop().await;
    until("the round-robin record is gone", async || {
        zone.addresses("www.sites.test").await == both[..1]
    })
    .await;
    assert_eq!(zone.records("www.sites.test").await, before);
    assert_eq!(
        at_rescuer.get_with("/a", &[("host", alias)]).await.header("location"),
        format!("http://{site}/a?fareway-hop=1")
    );
    rescuer.agent.stop().await;
    assert!(zone.addresses(name).await.is_empty());
}

#[tokio::test]
async fn a_name_that_a_record_would_damage_is_left_as_it_is() {
    for (records, cause) in [
        ("* A HOST1", "no A record of its own"),
        ("www CNAME real\nreal A HOST1", "no A record of its own"),
        ("www A HOST1\nwww A HOST2", "has that address already"),
        ("www 86400 A HOST1", "its TTL of 86400 s"),
    ] {
        let network = Network::new(2);
        let zone = Zone::start(records).await;
        let before = zone.records("www.sites.test").await;
        let _rescuer = zone.rescuer(&network).await;
        let mut origin = zone.origin(&network, 1, "www.sites.test").await;
        let spike = spike(1);
        origin.agent.logs(cause).await;
        assert_eq!(zone.records("www.sites.test").await, before);
        until("it still redirects", async || {
            let site = format!("www.sites.test:{PORT}");
            client_of(1).get_with("/", &[("host", &site)]).await.status == 307
        })
        .await;
        spike.stop().await;
        origin.agent.stop().await;
        assert_eq!(zone.records("www.sites.test").await, before);
    }
}

#[tokio::test]
async fn a_member_is_not_given_the_requests_for_a_name_that_leads_elsewhere() {
    // A second site of the rescuer's backend, and another member's site.
    for name in ["blog.sites.test", "www.sites.test"] {
        let network = Network::new(3);
        let zone = Zone::start("www A HOST1\nblog A HOST2").await;
        let _rescuer = zone.rescuer(&network).await;
        let _owner = zone.origin(&network, 1, "www.sites.test").await;
        let claimant = zone.origin(&network, 3, name).await;
        let before = zone.records(name).await;
        let _crowd = spike(3);
        claimant.agent.logs("the rescuers have changed").await;
        let answer = client_of(2).get_with("/a", &[("host", &format!("{name}:{PORT}"))]).await;
        assert_eq!((answer.status, answer.body.len()), (200, "hello\n".len()));
        assert_eq!(zone.records(name).await, before);
    }
}
