//! A manager and a real etcd that wants TLS, a client certificate or a password.

use std::fs;
use std::process::Command;

use fareway_rig::{Client, Port, Process, Program, Replica, Service, command, manager, run, until};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::succeed;

const PASSWORD: &str = "s3cret:of@etcd";
const PASSWORD_IN_URL: &str = "s3cret%3Aof%40etcd";

/// One member, which takes only clients with a certificate.
struct Guarded {
    _process: Process,
    ports: [Port; 2],
    home: TempDir,
}

impl Guarded {
    async fn start() -> Self {
        let home = TempDir::new().unwrap();
        // One certificate serves both ends. The gateway refuses a client's that has a common name.
        let making = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes \
             -subj /O=test -addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out cert.pem";
        succeed(home.path(), making).await;
        let ports = [Port::reserve(), Port::reserve()];
        let client = format!("https://{}", ports[0].address);
        let peer = ports[1].url();
        let arguments = format!(
            "--listen-client-urls {client} --advertise-client-urls {client} --listen-peer-urls {peer} \
             --initial-advertise-peer-urls {peer} --initial-cluster default={peer} \
             --cert-file cert.pem --key-file key.pem --client-cert-auth --trusted-ca-file cert.pem"
        );
        let process =
            Process::spawn(Command::new("etcd").args(arguments.split(' ')).current_dir(&home));
        process.logs("serving client requests").await;
        Self { _process: process, ports, home }
    }

    /// What gets a manager as far as the password. `credentials` go into the URL.
    fn flags(&self, credentials: &str) -> String {
        let home = self.home.path().display();
        format!(
            "--etcd https://{credentials}{} --ca-file {home}/cert.pem \
             --etcd-cert {home}/cert.pem --etcd-key {home}/key.pem --log-level debug",
            self.ports[0].address
        )
    }

    async fn call(&self, token: &str, method: &str, request: Value) -> Value {
        let line = format!(
            "curl --silent --fail-with-body --cacert cert.pem --cert cert.pem --key key.pem \
             --header Authorization:{token} --data {request} https://{}/v3/auth/{method}",
            self.ports[0].address
        );
        serde_json::from_str(&succeed(self.home.path(), &line).await).unwrap()
    }

    /// Admits the user `fareway` to the keys under `/fareway/`, and nobody else but root.
    async fn require_passwords(&self) {
        let keys =
            json!({"permType": "READWRITE", "key": "L2ZhcmV3YXkv", "range_end": "L2ZhcmV3YXkw"});
        for name in ["root", "fareway"] {
            self.call("", "user/add", json!({"name": name, "password": PASSWORD})).await;
            self.call("", "role/add", json!({"name": name})).await;
            self.call("", "user/grant", json!({"user": name, "role": name})).await;
        }
        self.call("", "role/grant", json!({"name": "fareway", "perm": keys})).await;
        self.call("", "enable", json!({})).await;
    }
}

/// Gives an order, which succeeds only once etcd holds it.
async fn stores(manager: &Program, replica: &Replica, weight: u32) {
    let line = format!("set-target {}={weight} --manager {}", replica.url(), manager.url());
    until("the order is stored", async || {
        run(&mut command("pricing-manager", &line, manager.home.path())).await.0 == 0
    })
    .await;
}

async fn trouble(manager: &Program) -> String {
    manager.logs("there is no leader").await;
    manager.status().await["etcd_trouble"].as_str().unwrap().to_owned()
}

#[tokio::test]
async fn it_logs_in_whenever_etcd_asks_and_never_shows_the_password() {
    let etcd = Guarded::start().await;
    let in_url = etcd.flags(&format!("fareway:{PASSWORD_IN_URL}@"));
    let mut first = manager(&in_url).await;
    let replica = Replica::join(Port::reserve(), Service::default(), &first, "").await;
    stores(&first, &replica, 1).await;
    etcd.require_passwords().await;
    stores(&first, &replica, 2).await;
    // A change of password voids the user's tokens.
    let root = etcd.call("", "authenticate", json!({"name": "root", "password": PASSWORD})).await;
    let same = json!({"name": "fareway", "password": PASSWORD});
    etcd.call(root["token"].as_str().unwrap(), "user/changepw", same).await;
    stores(&first, &replica, 3).await;
    let mut shown = first.status().await.to_string() + &Client::of(&first).get("/").await.text();
    first.stop().await;

    let file = etcd.home.path().join("credentials");
    fs::write(&file, format!("fareway:{PASSWORD}\n")).unwrap();
    let in_file = format!("{} --etcd-credentials-file {}", etcd.flags(""), file.display());
    let second = manager(&in_file).await;
    second.logs("leading").await;
    assert!(second.replica(&replica.url()).await.is_object(), "it has read the state");

    let wrong = manager(&etcd.flags("fareway:s3cret@")).await;
    assert!(trouble(&wrong).await.contains("invalid user ID or password"));
    assert!(trouble(&manager(&etcd.flags("")).await).await.contains("needs a user and a password"));

    let both = format!("{in_url} --etcd-credentials-file {}", file.display());
    for (flags, code) in [(in_url, 0), (in_file, 0), (both, 2)] {
        let check =
            run(&mut command("pricing-manager", &format!("check {flags}"), etcd.home.path())).await;
        assert_eq!(check.0, code, "{}", check.1);
        shown += &check.1;
    }
    shown.extend([first.log(), second.log(), wrong.log()]);
    assert!(!shown.contains("s3cret"), "{shown}");
}

#[tokio::test]
async fn each_member_that_fails_is_shown_with_its_own_cause() {
    let etcd = Guarded::start().await;
    let dead = Port::reserve();
    let untrusted = format!("https://{}", etcd.ports[0].address);
    let no_gateway = etcd.ports[1].url();
    let manager =
        manager(&format!("--etcd {} --etcd {untrusted} --etcd {no_gateway}", dead.url())).await;
    let trouble = trouble(&manager).await;
    for cause in [
        format!("{}/: cannot connect", dead.url()),
        format!("{untrusted}/: TLS with"),
        format!("{no_gateway}/: it answered 404 Not Found, and not as etcd's JSON gateway does"),
    ] {
        assert!(trouble.contains(&cause) && manager.log().contains(&cause), "{cause}\n{trouble}");
    }
}
