//! A company's HTTPS site as it would really be run, for real browsers: WordPress on three hosts at
//! different distances, with a manager, and certificates by ACME. Needs root.

mod browser;
mod wordpress;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;

use rustix::process::Signal;
use tempfile::{NamedTempFile, TempDir};

pub use self::browser::{Browser, Page};
use self::wordpress::WordPress;
use crate::network::{HUB, Network};
use crate::{DelayLine, Pebble, Port, Process, Program, ms, token_flag, until};

pub const SITE: &str = "www.corp.test";
/// Milliseconds from the hub, where browsers are, to hosts 1 to 3.
pub const ROUND_TRIPS: [u64; 3] = [0, 120, 120];
/// The host that the site's name leads to, for browsers and for the authority.
pub const OWN_HOST: usize = 2;
/// Where the client agent listens, as it does by default.
pub const PROXY: &str = "127.0.0.1:7880";
/// A port at each host that leads straight to its web server, for a rival balancer.
pub const BARE_PORT: u16 = 81;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    WebServerKilled,
    /// The agent, and the web server too for a rival that goes straight there.
    Frozen,
    PacketsDropped,
    Drained,
}

pub struct Host {
    pub agent: Program,
    web_server: Process,
    _lines: [DelayLine; 3],
}

pub struct BrowsedSite {
    /// Host 1 is the first.
    pub hosts: Vec<Host>,
    pub manager: Program,
    /// The authority that browsers must trust.
    pub root: PathBuf,
    wordpress: WordPress,
    token: (NamedTempFile, String),
    _pebble: Pebble,
    network: Network,
}

pub fn address(host: usize, port: u16) -> SocketAddr {
    (Network::address(host), port).into()
}

impl BrowsedSite {
    /// Moves this thread into the site's network, and returns once every replica is listed.
    pub async fn start() -> Self {
        let network = Network::new(ROUND_TRIPS.len());
        let wordpress = WordPress::install().await;
        let token = token_flag("token-file", "a secret of some length");
        let arguments = format!("--listen {} {}", address(HUB, 7882), token.1);
        let manager = Program::start("pricing-manager", &arguments).await;
        let mut pebble = Pebble::new(address(HUB, 0).ip(), address(OWN_HOST, 80), 86_400).await;
        let mut hosts = Vec::new();
        for (host, round_trip) in (1..).zip(ROUND_TRIPS) {
            network.enter(host);
            let line = |(from, to)| {
                DelayLine::start_on(
                    Port::at(address(host, from)),
                    address(host, to),
                    ms(round_trip),
                )
            };
            let lines = [(80, 8080), (443, 8443), (BARE_PORT, wordpress::PORT)].map(line);
            let web_server = wordpress.serve(host);
            let ip = Network::address(host);
            let arguments = format!(
                "--backend http://{ip}:{} --listen {ip}:8080 --tls-listen {ip}:8443 --admin {ip}:7881 \
                 --site {SITE} --advertise https://{ip} --manager {} {} {} --threads 1",
                wordpress::PORT,
                manager.url(),
                token.1,
                pebble.flags()
            );
            hosts.push(Host {
                agent: Program::start("server-agent", &arguments).await,
                web_server,
                _lines: lines,
            });
            network.enter(HUB);
        }
        pebble.start().await;
        let root = pebble.root().await;
        let site = Self { hosts, manager, root, wordpress, token, _pebble: pebble, network };
        site.is_whole().await;
        site
    }

    /// Starts a client agent at [`PROXY`], in this `home`.
    pub async fn proxy(&self, home: Arc<TempDir>, arguments: &str) -> Program {
        let arguments = format!("--ca-file {} --log-format json {arguments}", self.root.display());
        let command = crate::command("client-agent", &arguments, home.path());
        let mut command = with_etc(home.path(), address(OWN_HOST, 0), &[], &command);
        Program::adopt(Process::spawn(command.env("HOME", home.path())), home).await
    }

    pub async fn cause(&mut self, fault: Fault, host: usize) {
        let Host { agent, web_server, .. } = &mut self.hosts[host - 1];
        match fault {
            Fault::WebServerKilled => web_server.kill(),
            Fault::Frozen => {
                [&agent.process, web_server].iter().for_each(|one| one.signal(Signal::STOP))
            }
            Fault::PacketsDropped => {
                let rule = "add table inet cut ; add chain inet cut in \
                    { type filter hook input priority 0 ; policy drop ; }";
                self.network.run(host, &format!("nft {rule}"));
            }
            Fault::Drained => self.order("drain", host).await,
        }
    }

    /// Undoes a fault, and waits until every replica is listed again.
    pub async fn repair(&mut self, fault: Fault, host: usize) {
        let Host { agent, web_server, .. } = &mut self.hosts[host - 1];
        match fault {
            Fault::WebServerKilled => {
                self.network.enter(host);
                *web_server = self.wordpress.serve(host);
                self.network.enter(HUB);
            }
            Fault::Frozen => {
                [&agent.process, web_server].iter().for_each(|one| one.signal(Signal::CONT))
            }
            Fault::PacketsDropped => drop(self.network.run(host, "nft delete table inet cut")),
            Fault::Drained => self.order("undrain", host).await,
        }
        self.is_whole().await;
    }

    pub async fn set_targets(&self, targets: [u32; 3]) {
        let pair = |(host, target)| format!("https://{}={target} ", Network::address(host));
        let pairs: String = (1..).zip(targets).map(pair).collect();
        self.manager.order(&format!("set-target {pairs} {}", self.token.1)).await;
    }

    async fn order(&self, verb: &str, host: usize) {
        self.manager
            .order(&format!("{verb} https://{} {}", Network::address(host), self.token.1))
            .await;
    }

    async fn is_whole(&self) {
        until("the manager has every replica", async || {
            self.manager.replicas().await.len() == self.hosts.len()
        })
        .await;
        let date = self.manager.status().await["sites"][0]["list_date"].as_u64();
        for host in &self.hosts {
            until("the agent has the list", async || {
                host.agent.status().await["list"]["date"].as_u64() >= date
            })
            .await;
        }
    }
}

/// `command`, to be run with `files` laid over `/etc` and with [`SITE`] leading to `site`. They are
/// written under `directory`, and no other process sees them.
fn with_etc(
    directory: &std::path::Path,
    site: SocketAddr,
    files: &[(&str, String)],
    command: &Command,
) -> Command {
    let etc = directory.join("etc");
    let hosts = ("/etc/hosts", format!("127.0.0.1 localhost\n{} {SITE}\n", site.ip()));
    for (path, content) in files.iter().chain([&hosts]) {
        let path = etc.join(path.strip_prefix("/etc/").unwrap());
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, content).unwrap();
    }
    let script = r#"mount -t overlay overlay -o "lowerdir=$0:/etc" /etc && exec "$@" >&2"#;
    let mut wrapped = Command::new("unshare");
    wrapped.args(["--mount", "sh", "-c", script]).arg(etc);
    wrapped.arg(command.get_program()).args(command.get_args());
    wrapped.env_clear().env("PATH", std::env::var_os("PATH").unwrap());
    wrapped
}
