//! An HTTPS site at `localhost`, whose certificates hold no other name. Its own address is that of
//! its last replica.

use std::net::SocketAddr;

use crate::{
    Authority, DelayLine, Port, Program, Protocol, Replica, Service, Tab, Tabs, client_agent,
    manager, ms, until,
};

pub struct TlsSite {
    pub authority: Authority,
    pub manager: Option<Program>,
    pub replicas: Vec<Replica>,
    /// The replicas as they are advertised.
    pub urls: Vec<String>,
    /// `localhost:PORT`.
    pub name: String,
    _lines: Vec<DelayLine>,
}

impl TlsSite {
    /// Replicas at these round trips in milliseconds, under a manager.
    pub async fn managed(round_trips: &[u64], arguments: &str) -> Self {
        Self::start(Some(manager("").await), round_trips, arguments).await
    }

    /// The same with a fixed list, which is in each agent's `settings.toml`.
    pub async fn fixed(round_trips: &[u64], arguments: &str) -> Self {
        Self::start(None, round_trips, arguments).await
    }

    async fn start(manager: Option<Program>, round_trips: &[u64], arguments: &str) -> Self {
        let authority = Authority::default();
        let certificate = authority.issue(&["localhost"]);
        let ports: Vec<Port> = round_trips.iter().map(|_| Port::reserve()).collect();
        let mut lines = Vec::new();
        let mut entrance = |(port, round_trip): (&Port, &u64)| {
            if *round_trip == 0 {
                return port.address;
            }
            lines.push(DelayLine::start(port.address, ms(*round_trip)));
            lines[lines.len() - 1].port.address
        };
        let addresses: Vec<SocketAddr> = ports.iter().zip(round_trips).map(&mut entrance).collect();
        let urls: Vec<String> =
            addresses.iter().map(|address| format!("https://{address}")).collect();
        let name = format!("localhost:{}", addresses[addresses.len() - 1].port());
        let mut site = Self { authority, manager, replicas: Vec::new(), urls, name, _lines: lines };
        for (index, port) in ports.into_iter().enumerate() {
            let pool = match &site.manager {
                Some(manager) => format!("--manager {}", manager.url()),
                None => format!("--config {}", site.write_list(index, &site.urls).display()),
            };
            let arguments = format!(
                "--site {} --advertise {} --tls-cert {} --ca-file {} {pool} {arguments}",
                site.name,
                site.urls[index],
                certificate.display(),
                site.authority.file().display()
            );
            site.replicas.push(Replica::start(port, Service::default(), &arguments).await);
        }
        for replica in &site.replicas {
            replica.lists(round_trips.len()).await;
        }
        site
    }

    /// Writes one agent's fixed list, which it reads on SIGHUP.
    pub fn write_list(&self, index: usize, urls: &[String]) -> std::path::PathBuf {
        let file = self.authority.file().with_file_name(format!("{index}.toml"));
        std::fs::write(&file, format!("replica = {urls:?}")).unwrap();
        file
    }

    /// A client agent that has read the list and measured every replica.
    pub async fn proxy(&self, arguments: &str) -> Program {
        let trust = self.authority.file();
        let arguments =
            format!("--tls-site {} --ca-file {} {arguments}", self.name, trust.display());
        let proxy = client_agent(&arguments).await;
        let is_measured = async || {
            let stored = std::fs::read(proxy.home.path().join(".local/state/fareway/sites.json"));
            let stored: serde_json::Value =
                serde_json::from_slice(&stored.unwrap_or_default()).unwrap_or_default();
            let measured = &stored["https_sites"][0]["round_trips"];
            self.urls.iter().all(|url| measured[format!("{url}/")].is_number())
        };
        until("the client agent has measured every replica", is_measured).await;
        proxy
    }

    pub fn tab(&self, proxy: &Program, protocol: Protocol) -> Tab {
        Tab::new(self.authority.pem(), proxy.address, &self.name, protocol)
    }

    /// Tabs of both protocols, shared out among `proxies`, that have each loaded a page.
    pub async fn tabs(&self, proxies: &[&Program], count: usize) -> Tabs {
        let protocols = [Protocol::Http2, Protocol::Http1];
        let tab = |n: usize| self.tab(proxies[n % proxies.len()], protocols[n % 2]);
        let tabs = Tabs::open((0..count).map(tab).collect(), ms(200));
        tabs.load_more(1).await;
        tabs
    }

    /// How many of the tabs are at each replica.
    pub fn spread(&self, tabs: &Tabs) -> Vec<usize> {
        self.replicas.iter().map(|replica| tabs.count_at(replica.origin.address())).collect()
    }

    /// Which replica has the web server at `origin`.
    pub fn index_of(&self, origin: SocketAddr) -> usize {
        self.replicas.iter().position(|replica| replica.origin.address() == origin).unwrap()
    }

    /// Gives the manager an order, such as `drain URL`.
    pub async fn order(&self, order: &str) {
        self.manager.as_ref().unwrap().order(order).await;
    }

    pub async fn set_targets(&self, targets: &[u32]) {
        let pairs = self.urls.iter().zip(targets).map(|(url, target)| format!(" {url}={target}"));
        self.order(&format!("set-target{}", pairs.collect::<String>())).await;
    }
}
