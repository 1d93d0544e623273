//! Certificates by ACME, from pebble. Every name leads to the first replica, so that one must answer
//! all the others' challenges.

use std::collections::HashSet;
use std::os::unix::fs::PermissionsExt;

use fareway_rig::{Client, Pebble, Port, Replica, Service, handshake, manager, token_flag, until};
use tokio::net::TcpStream;

const DAY: u64 = 86_400;

struct Member {
    replica: Replica,
    secure: Port,
}

/// Starts `count` replicas of `site.test`, and an authority that is not
/// running yet. `pool` is given their URLs, and returns their further arguments.
async fn site(
    count: usize,
    seconds: u64,
    pool: impl Fn(&[String]) -> String,
) -> (Pebble, Vec<Member>) {
    let ports: Vec<_> = (0..count).map(|_| [Port::reserve(), Port::reserve()]).collect();
    let pebble = Pebble::new([127, 0, 0, 1].into(), ports[0][0].address, seconds).await;
    let urls: Vec<_> =
        ports.iter().map(|[_, secure]| format!("https://{}", secure.address)).collect();
    let mut members = Vec::new();
    for ([plain, secure], url) in ports.into_iter().zip(&urls) {
        let arguments = format!(
            "--site site.test --tls-listen {} --advertise {url} --state-dir state {} {}",
            secure.address,
            pebble.flags(),
            pool(&urls)
        );
        members.push(Member {
            replica: Replica::start(plain, Service::default(), &arguments).await,
            secure,
        });
    }
    (pebble, members)
}

impl Member {
    /// The certificate that it serves, if that is valid for `name` under `root`.
    async fn certificate(&self, root: &str, name: &str) -> Option<Vec<u8>> {
        let socket = TcpStream::connect(self.secure.address).await.unwrap();
        let session = handshake(root, socket, name, "h2").await.ok()?;
        Some(session.get_ref().1.peer_certificates()?[0].to_vec())
    }

    /// Waits until it serves a valid certificate other than `old`.
    async fn new_certificate(&self, root: &str, old: &[u8]) -> Vec<u8> {
        let mut served = None;
        until("it serves a new certificate", async || {
            served = self.certificate(root, "site.test").await.filter(|served| served != old);
            served.is_some()
        })
        .await;
        served.unwrap()
    }

    fn state_file(&self) -> std::path::PathBuf {
        self.replica.agent.home.path().join("state/acme/site.test.json")
    }

    fn key(&self) -> String {
        let stored: serde_json::Value =
            serde_json::from_slice(&std::fs::read(self.state_file()).unwrap()).unwrap();
        stored["certificate"]["key"].as_str().unwrap().to_owned()
    }
}

async fn start(pebble: &mut Pebble) -> String {
    pebble.start().await;
    std::fs::read_to_string(pebble.root().await).unwrap()
}

#[tokio::test]
async fn ten_replicas_under_a_manager_each_order_once_and_never_again_on_a_restart() {
    let manager = manager("").await;
    let (mut pebble, mut members) = site(10, DAY, |_| format!("--manager {}", manager.url())).await;
    for Member { replica, .. } in &members {
        assert_eq!(Client::of(&replica.agent).get("/").await.status, 200);
        assert_eq!(Client::direct(replica.agent.admin).get("/healthz").await.status, 200);
    }
    assert!(manager.replicas().await.is_empty(), "none is listed before it can serve HTTPS");

    let root = start(&mut pebble).await;
    for member in &mut members {
        let first = member.new_certificate(&root, &[]).await;
        member.replica.agent.restart("").await;
        assert_eq!(member.certificate(&root, "site.test").await, Some(first));
        assert_eq!(member.state_file().metadata().unwrap().permissions().mode() & 0o077, 0);
    }
    members[0].replica.lists(10).await;
    assert_eq!(members.iter().map(Member::key).collect::<HashSet<_>>().len(), 10);
    assert_eq!(pebble.orders(), 10);
}

#[tokio::test]
async fn a_fixed_list_renews_in_time_and_keeps_its_certificates_while_the_authority_is_away() {
    let (_file, token) = token_flag("token-file", "a secret of some length");
    let list = |urls: &[String]| format!("{token} --replica {}", urls.join(" --replica "));
    let (mut pebble, members) = site(3, 30, list).await;
    let root = start(&mut pebble).await;
    let member = &members[2];
    let first = member.new_certificate(&root, &[]).await;
    let first_key = member.key();
    let second = member.new_certificate(&root, &first).await;
    assert_ne!(member.key(), first_key);
    assert!(!member.replica.agent.log().contains("expired"), "it was renewed in time");

    pebble.stop();
    let failures = || member.replica.agent.log().matches("cannot get a certificate").count();
    let before = failures();
    until("a renewal has failed", async || failures() > before).await;
    assert_eq!(member.certificate(&root, "site.test").await, Some(second));
    assert!(member.replica.agent.status().await["acme_trouble"].is_string());
    // The authority has forgotten every account by now.
    let root = start(&mut pebble).await;
    for member in &members {
        member.new_certificate(&root, &[]).await;
        assert!(!member.replica.agent.log().contains("accountDoesNotExist"), "it did not wait");
    }
}

#[tokio::test]
async fn the_replicas_own_name_is_certified_too_and_a_failed_challenge_is_explained() {
    let (plain, secure) = (Port::reserve(), Port::reserve());
    let elsewhere = Port::reserve();
    let mut astray = Pebble::new([127, 0, 0, 1].into(), elsewhere.address, DAY).await;
    let mut pebble = Pebble::new([127, 0, 0, 1].into(), plain.address, DAY).await;
    astray.start().await;
    let arguments =
        format!("--site site.test --tls-listen {} --advertise https://a.test", secure.address);
    let failing = Replica::start(
        Port::reserve(),
        Service::default(),
        &format!("{arguments} {}", astray.flags()),
    )
    .await;
    failing.agent.logs("trying again in 20 s").await;
    assert!(failing.agent.log().contains("connection refused"), "{}", failing.agent.log());
    assert_eq!(astray.orders(), 2);
    drop(failing);

    let root = start(&mut pebble).await;
    let replica =
        Replica::start(plain, Service::default(), &format!("{arguments} {}", pebble.flags())).await;
    let member = Member { replica, secure };
    let served = member.new_certificate(&root, &[]).await;
    assert_eq!(member.certificate(&root, "a.test").await, Some(served));
    // Another ACME client's challenge is the backend's to answer.
    Client::of(&member.replica.agent).get("/.well-known/acme-challenge/other").await;
    assert_eq!(member.replica.origin.requests(), 1);
}
