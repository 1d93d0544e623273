//! Plays the same requests to the same modelled servers through each contender, and compares.

use std::any::Any;
use std::net::SocketAddr;
use std::time::Duration;

use fareway_rig::load::{Tally, replay};
use fareway_rig::rivals::{Kind, Rival};
use fareway_rig::{Client, DelayLine, Job, Modelled, Port, client_agent, manager, mirrors, until};
use fareway_simulator::ServerSpec;
use fareway_simulator::arguments::option;
use futures_util::future::join_all;

use crate::report::{rounds, table};

/// Seconds at the start of each round that are not counted.
const WARM_UP: f64 = 4.0;

#[derive(Clone, Copy, PartialEq)]
enum Contender {
    /// Client agents, server agents and a manager.
    Agents,
    /// Client agents that are given the list.
    Bare,
    /// One for each client.
    HaProxy,
    CentralHaProxy,
    Envoy,
}

const CONTENDERS: [Contender; 5] = {
    use Contender::{Agents, Bare, CentralHaProxy, Envoy, HaProxy};
    [Agents, Bare, HaProxy, CentralHaProxy, Envoy]
};

/// One round's servers and requests.
pub(crate) struct Round {
    pub(crate) servers: Vec<ServerSpec>,
    /// Bytes a second that each can send. Those past the end of this list have no limit.
    pub(crate) bandwidths: Vec<f64>,
    /// What a probe costs them, in service times.
    pub(crate) probe_cost: f64,
    /// When each job is due, in seconds, and a number that stands for its user.
    pub(crate) jobs: Vec<(f64, usize, Job)>,
}

/// A row of the table, which makes a round from its number.
pub(crate) type Row<'a> = (&'static str, Box<dyn Fn(u64) -> Round + 'a>);

/// How long a round lasts.
pub(crate) fn seconds() -> f64 {
    WARM_UP + option("seconds", 24) as f64
}

fn client_count() -> usize {
    option("clients", 8) as usize
}

/// One contender's balancers, and whatever must live as long as they do.
struct Site {
    clients: Vec<Client>,
    /// What goes before a path in a request's target.
    base: String,
    parts: Vec<Box<dyn Any>>,
}

impl Site {
    async fn start(contender: Contender, servers: &[Modelled], round: &Round) -> Self {
        let mut site = Self { clients: Vec::new(), base: String::new(), parts: Vec::new() };
        if contender == Contender::Agents {
            site.start_agents(servers, round).await;
            return site;
        }
        let place = |(index, server): (_, &Modelled)| site.place(server.address(), round, index);
        let addresses: Vec<SocketAddr> = servers.iter().enumerate().map(place).collect();
        let rival = match contender {
            Contender::HaProxy => Rival::balancing(Kind::HaProxy, client_count(), &addresses).await,
            Contender::CentralHaProxy => Rival::balancing(Kind::HaProxy, 1, &addresses).await,
            Contender::Envoy => Rival::envoy(client_count(), &addresses).await,
            Contender::Agents | Contender::Bare => {
                let urls = || addresses.iter().map(|address| format!("http://{address}"));
                let proxies = join_all((0..client_count()).map(|_| mirrors(urls(), ""))).await;
                site.clients = proxies.iter().map(Client::of).collect();
                site.base = "http://site.test".into();
                site.parts.push(Box::new(proxies));
                return site;
            }
        };
        site.clients = rival.ports.iter().map(|port| Client::direct(port.address)).collect();
        site.parts.push(Box::new(rival));
        site
    }

    async fn start_agents(&mut self, servers: &[Modelled], round: &Round) {
        let manager = manager("").await;
        let mut agents = Vec::new();
        for (index, server) in servers.iter().enumerate() {
            let port = Port::reserve();
            self.base = format!("http://{}", self.place(port.address, round, index));
            let arguments = format!(
                "--backend http://{} --advertise {} --site site.test --manager {}",
                server.address(),
                self.base,
                manager.url()
            );
            agents.push(port.start("server-agent", &arguments).await);
        }
        for agent in &agents {
            let listed =
                async || agent.status().await["list"]["replicas"].as_array().unwrap().len();
            until("every agent has the list", async || listed().await == servers.len()).await;
        }
        let proxies = join_all((0..client_count()).map(|_| client_agent(""))).await;
        self.clients = proxies.iter().map(Client::of).collect();
        self.parts.push(Box::new((proxies, agents, manager)));
    }

    /// The address at which clients reach `server`, which is the round's at `index`.
    fn place(&mut self, server: SocketAddr, round: &Round, index: usize) -> SocketAddr {
        let distance = Duration::from_secs_f64(round.servers[index].distance);
        let bandwidth = round.bandwidths.get(index).copied();
        if distance.is_zero() && bandwidth.is_none() {
            return server;
        }
        let line = DelayLine::start_with(Port::reserve(), server, distance, bandwidth);
        let address = line.port.address;
        self.parts.push(Box::new(line));
        address
    }
}

/// One contender's rounds together.
#[derive(Clone, Default)]
struct Score {
    tally: Tally,
    failed: usize,
    /// The requests that users made, and those that the servers saw.
    made: usize,
    seen: usize,
}

impl Score {
    async fn play(&mut self, contender: Contender, round: &Round) {
        let servers: Vec<Modelled> =
            round.servers.iter().map(|spec| Modelled::start(*spec, round.probe_cost)).collect();
        let site = Site::start(contender, &servers, round).await;
        let send = |(due, user, job): &(f64, usize, Job)| {
            let client = site.clients[user % site.clients.len()].clone();
            (Duration::from_secs_f64(*due), job.clone().send(client, site.base.clone()))
        };
        let tally = replay(round.jobs.iter().map(send)).await;
        self.failed += tally.failures().len();
        self.made += tally.0.len();
        self.seen += servers.iter().map(Modelled::requests).sum::<usize>();
        self.tally.0.extend(tally.during(WARM_UP..seconds()).0);
    }

    fn figures(&self) -> [f64; 2] {
        [self.tally.mean_ms(), self.tally.quantile_ms(0.99)]
    }

    fn cell(&self) -> String {
        let [mean, p99] = self.figures();
        let failed = if self.failed > 0 { format!(", {} failed", self.failed) } else { "".into() };
        format!("{mean:.0} / {p99:.0}{failed}")
    }

    fn extra(&self) -> String {
        format!("{:.1}%", 100.0 * (self.seen as f64 / self.made as f64 - 1.0))
    }

    fn against(&self, other: &Self) -> String {
        let [mean, p99] = self.figures();
        let theirs = other.figures();
        format!("{:.2} / {:.2}", mean / theirs[0], p99 / theirs[1])
    }
}

/// The rows run side by side. Each begins with another contender, since Fareway's many processes
/// would overload a small machine if every row ran them at once.
pub(crate) async fn run(title: &str, rows: &[Row<'_>]) {
    let results = join_all(rows.iter().enumerate().map(async |(row, (_, make))| {
        let mut scores: [Score; CONTENDERS.len()] = Default::default();
        for round in (0..rounds()).map(|number| make(option("seed", 0) + number)) {
            for turn in (row..).take(CONTENDERS.len()).map(|turn| turn % CONTENDERS.len()) {
                scores[turn].play(CONTENDERS[turn], &round).await;
            }
        }
        scores
    }))
    .await;
    let columns = "traffic | with server agents | with none | HAProxy | central HAProxy | Envoy";
    table(&format!("{title}, through {} clients: mean / p99 in ms", client_count()), columns);
    for ((name, _), scores) in rows.iter().zip(&results) {
        println!("| {name} | {} |", scores.each_ref().map(Score::cell).join(" | "));
    }
    table("Requests that the servers saw besides the users' and health checks", columns);
    for ((name, _), scores) in rows.iter().zip(&results) {
        println!("| {name} | {} |", scores.each_ref().map(Score::extra).join(" | "));
    }
    table(
        "Ratios of those",
        "traffic | with server agents, to HAProxy | with none, to HAProxy | with server agents, to the central one",
    );
    for ((name, _), [agents, bare, haproxy, central, _]) in rows.iter().zip(&results) {
        let ratios = [agents.against(haproxy), bare.against(haproxy), agents.against(central)];
        println!("| {name} | {} |", ratios.join(" | "));
    }
}
