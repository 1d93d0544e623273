//! Sites and their traffic. The benchmarks run some of the same ones for real.

use std::ops::Range;

use super::{Discipline, Kind, ServerSpec, Spread, Traffic};

#[derive(Clone, Debug)]
pub struct Scenario {
    pub name: &'static str,
    pub servers: Vec<ServerSpec>,
    pub traffic: Traffic,
    /// Whether the replicas run server agents, and so send load hints.
    pub has_agents: bool,
    /// Independent balancers, which share the requests at random.
    pub clients: usize,
    /// After this many requests a balancer leaves, and one that knows nothing takes its place.
    pub visit: Option<usize>,
    /// Requests a second, in all.
    pub rate: f64,
    /// One server in six is slower by this factor, a different one after each this many seconds.
    pub slowdown: Option<(f64, f64)>,
    /// The seconds during which the first server is frozen.
    pub frozen: Range<f64>,
    /// Whether a manager steers Fareway's shares toward the servers' capacities.
    pub is_steered: bool,
    /// Whether a server with no agent works on a probe as on any request. Otherwise a probe is free.
    pub probes_cost: bool,
}

fn server(distance_ms: f64, service_ms: f64) -> ServerSpec {
    let distance = distance_ms / 1e3;
    let service = service_ms / 1e3;
    ServerSpec { distance, service, workers: 4, discipline: Discipline::Queue }
}

impl Scenario {
    /// Servers with agents, of whose capacity the traffic takes the part `busy`.
    pub fn new(
        name: &'static str,
        servers: Vec<ServerSpec>,
        traffic: Traffic,
        clients: usize,
        busy: f64,
    ) -> Self {
        let rate =
            busy * servers.iter().map(ServerSpec::capacity).sum::<f64>() / traffic.mean_cost();
        Self {
            name,
            servers,
            traffic,
            has_agents: true,
            clients,
            visit: None,
            rate,
            slowdown: None,
            frozen: 0.0..0.0,
            is_steered: false,
            probes_cost: false,
        }
    }

    fn with_agents(
        name: &'static str,
        servers: Vec<ServerSpec>,
        clients: usize,
        busy: f64,
    ) -> Self {
        Self::new(name, servers, Traffic::uniform(), clients, busy)
    }

    /// The same with no server agents.
    pub fn bare(self) -> Self {
        Self { has_agents: false, ..self }
    }

    pub fn mirrors() -> Self {
        let servers = [20., 40., 60., 90., 120., 160., 200., 250., 320., 400.]
            .map(|ms| server(ms, 5.0))
            .into();
        Self { rate: 100.0, ..Self::with_agents("ten mirrors", servers, 1, 0.0) }.bare()
    }

    /// Four servers of three workers, one half as fast, 75% busy.
    pub fn mixed(clients: usize) -> Self {
        let servers = [1.0, 1.0, 1.0, 2.0].map(|ms| ServerSpec { workers: 3, ..server(0.0, ms) });
        let traffic = Traffic::mixed(Spread::LogNormal(0.3));
        Self::new("assets, pages and reports", servers.into(), traffic, clients, 0.75)
    }

    /// Four servers, the slowest a quarter as fast as the fastest, 80% busy.
    pub fn streams(clients: usize) -> Self {
        let servers = [75.0, 100.0, 150.0, 300.0].map(|ms| server(0.0, ms));
        Self::new("streams", servers.into(), Traffic::streams(Spread::Exponential), clients, 0.8)
    }

    /// Four servers that batch, the slowest a third as fast as the fastest, 70% busy. The costs
    /// scatter about as a language model's do.
    pub fn batching(clients: usize) -> Self {
        let spec = |ms| ServerSpec { workers: 8, discipline: Discipline::Batch, ..server(0.0, ms) };
        let traffic = Traffic::streams(Spread::LogNormal(0.8)).behind_one_path();
        let servers = [100.0, 100.0, 200.0, 300.0].map(spec);
        Self::new("servers that batch", servers.into(), traffic, clients, 0.7)
    }

    /// Four servers with one processor each and no queue, the slowest a quarter as fast as the
    /// fastest, 80% busy.
    pub fn sharing(clients: usize) -> Self {
        let spec = |ms| ServerSpec { workers: 1, discipline: Discipline::Share, ..server(0.0, ms) };
        Self::with_agents(
            "a shared processor",
            [15.0, 20.0, 30.0, 60.0].map(spec).into(),
            clients,
            0.8,
        )
    }

    /// Four servers with no agent that share two processors each, 70% busy with pages of about 0.2 s.
    pub fn costly_probes(clients: usize) -> Self {
        let spec = ServerSpec { workers: 2, discipline: Discipline::Share, ..server(0.0, 200.0) };
        let traffic = Traffic(vec![Kind { spread: Spread::LogNormal(0.4), ..Kind::PAGE }]);
        let name = "a probe costs as much as a page";
        Self { probes_cost: true, ..Self::new(name, vec![spec; 4], traffic, clients, 0.7) }.bare()
    }

    pub fn posts(clients: usize) -> Self {
        let servers = [15.0, 60.0, 120.0, 240.0].map(|ms| server(ms, 5.0));
        let traffic = Traffic(vec![Kind { method: "POST", ..Kind::PAGE }]);
        let near_and_far = Self::new("POSTs, near and far", servers.into(), traffic, clients, 0.0);
        Self { rate: 100.0, ..near_and_far }.bare()
    }

    pub fn equal(clients: usize) -> Self {
        Self::with_agents("equal servers at 85%", vec![server(0.0, 40.0); 4], clients, 0.85)
    }

    pub fn unequal() -> Self {
        Self::with_agents(
            "three unequal servers",
            [60., 100., 170.].map(|c| server(0.0, 4e3 / c)).into(),
            20,
            0.8,
        )
    }

    pub fn roving_slowdown() -> Self {
        let base = Self::with_agents(
            "a roving slow server",
            vec![server(0.0, 40.0); 6],
            20,
            340.0 / 600.0,
        );
        Self { slowdown: Some((6.0, 4.0)), ..base }
    }

    /// Servers of three sizes, 5 to 50 ms away.
    pub fn fleet(name: &'static str, servers: usize, clients: usize, busy: f64) -> Self {
        let spec = |n: usize| server(5.0 + (n * 17 % 46) as f64, [10.0, 20.0, 40.0][n % 3]);
        Self::with_agents(name, (0..servers).map(spec).collect(), clients, busy)
    }

    /// The same, with every time multiplied by `factor` and the rate divided by it.
    pub fn stretched(mut self, name: &'static str, factor: f64) -> Self {
        for server in &mut self.servers {
            server.distance *= factor;
            server.service *= factor;
        }
        Self { name, rate: self.rate / factor, ..self }
    }

    /// The scenarios that are quick to run, with variations that keep tuning honest.
    pub fn small() -> Vec<Self> {
        vec![
            Self::mirrors(),
            Self { name: "ten mirrors, nearest overloaded", rate: 1200.0, ..Self::mirrors() },
            Self { name: "ten mirrors, 2 requests/s", rate: 2.0, ..Self::mirrors() },
            Self::unequal(),
            Self { name: "unequal, one client", clients: 1, ..Self::unequal() },
            Self { name: "unequal, one client", clients: 1, has_agents: false, ..Self::unequal() },
            Self { name: "three unequal servers", has_agents: false, ..Self::unequal() },
            Self { name: "unequal, 40% busy", rate: 132.0, ..Self::unequal() },
            Self { name: "unequal, 92% busy", rate: 304.0, ..Self::unequal() },
            Self::unequal().stretched("unequal, ten times faster", 0.1),
            Self::unequal().stretched("unequal, ten times slower", 10.0),
            Self::roving_slowdown(),
            Self { name: "roving, one client", clients: 1, ..Self::roving_slowdown() },
            Self { name: "a roving slow server", has_agents: false, ..Self::roving_slowdown() },
            Self::fleet("30 servers, 200 clients", 30, 200, 0.6),
            Self::mixed(8),
            Self::mixed(8).bare(),
            Self {
                name: "the same behind one path",
                traffic: Self::mixed(8).traffic.behind_one_path(),
                ..Self::mixed(8)
            },
            Self::streams(8),
            Self::batching(8),
            Self::sharing(8),
            Self::sharing(8).bare(),
            Self::costly_probes(8),
            Self::equal(20),
            Self {
                visit: Some(7),
                ..Self::fleet("10 servers, visits of 7 requests", 10, 500, 0.6)
            },
        ]
    }

    /// The first moment from `time` on at which server `index` is not frozen.
    pub(super) fn thaw(&self, index: usize, time: f64) -> f64 {
        if index == 0 && self.frozen.contains(&time) { self.frozen.end } else { time }
    }

    /// By what factor server `index` is slow at `time`.
    pub fn slowness(&self, index: usize, time: f64) -> f64 {
        self.slowdown
            .filter(|(_, period)| (time / period) as usize % 6 == index % 6)
            .map_or(1.0, |(factor, _)| factor)
    }
}
