//! Pebble, the small ACME authority that Let's Encrypt publishes for tests.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::process::Command;

use serde_json::json;

use crate::{Authority, Port, Process};

pub struct Pebble {
    /// It signs only pebble's own certificate, as a server.
    pub authority: Authority,
    process: Option<Process>,
    _resolver: Process,
    /// Those of ACME, of pebble's management, and of the resolver and its management.
    ports: [Port; 4],
}

impl Pebble {
    /// An authority at `ip`, not yet running, for which every name leads to `challenged`. Its
    /// certificates last this many `seconds`.
    pub async fn new(ip: IpAddr, challenged: SocketAddr, seconds: u64) -> Self {
        let mut ports: [Port; 4] = std::array::from_fn(|_| Port::reserve());
        ports[0].address.set_ip(ip);
        let authority = Authority::default();
        let identity = authority.issue(&[&ip.to_string(), "127.0.0.1"]);
        let settings = json!({"pebble": {
            "listenAddress": ports[0].address,
            "managementListenAddress": ports[1].address,
            "certificate": identity,
            "privateKey": identity,
            "httpPort": challenged.port(),
            "certificateValidityPeriod": seconds,
        }});
        std::fs::write(authority.file().with_file_name("pebble.json"), settings.to_string())
            .unwrap();
        let arguments = format!(
            "-dns01={} -management={} -defaultIPv4={} -defaultIPv6= -http01= -https01= -tlsalpn01=",
            ports[2].address,
            ports[3].address,
            challenged.ip()
        );
        let resolver =
            Process::spawn(Command::new("pebble-challtestsrv").args(arguments.split(' ')));
        ports[2].is_open().await;
        Self { authority, process: None, _resolver: resolver, ports }
    }

    /// Starts it with a new root and no accounts, as it keeps nothing.
    pub async fn start(&mut self) {
        let mut command = Command::new("sh");
        command.args(["-c", r#"exec pebble "$@" >&2"#, "sh", "-strict", "-config"]);
        command.arg(self.authority.file().with_file_name("pebble.json"));
        command.args(["-dnsserver", &self.ports[2].address.to_string()]);
        // Otherwise it pauses, refuses nonces and skips challenges at random.
        command.envs([
            ("PEBBLE_VA_NOSLEEP", "1"),
            ("PEBBLE_WFE_NONCEREJECT", "0"),
            ("PEBBLE_AUTHZREUSE", "0"),
        ]);
        self.process = Some(Process::spawn(&mut command));
        self.ports[0].is_open().await;
        self.ports[1].is_open().await;
    }

    pub fn stop(&mut self) {
        self.process = None;
    }

    /// What a server agent needs to order from it.
    pub fn flags(&self) -> String {
        let (address, trust) = (self.ports[0].address, self.authority.file());
        format!("--acme https://{address}/dir --ca-file {}", trust.display())
    }

    /// A file with the root that its certificates lead to.
    pub async fn root(&self) -> PathBuf {
        let file = self.authority.file().with_file_name("root.pem");
        let mut curl = Command::new("curl");
        curl.args(["--silent", "--fail", "--noproxy", "*", "--cacert"]).arg(self.authority.file());
        curl.arg(format!("https://{}/roots/0", self.ports[1].address)).arg("--output").arg(&file);
        assert_eq!(crate::run(&mut curl).await.0, 0);
        file
    }

    /// How many orders it has been given since it started.
    pub fn orders(&self) -> usize {
        self.process.as_ref().unwrap().log().matches("POST /order-plz").count()
    }
}
