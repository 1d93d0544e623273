//! Sites and their traffic. The benchmarks run some of the same ones for real.

/// One replica. Times are seconds.
#[derive(Clone, Copy, Debug)]
pub struct ServerSpec {
    /// The round trip to it.
    pub distance: f64,
    /// The mean of its exponential service time.
    pub service: f64,
    pub workers: usize,
}

#[derive(Clone, Debug)]
pub struct Scenario {
    pub name: &'static str,
    pub servers: Vec<ServerSpec>,
    /// Whether the replicas run server agents, and so send load hints.
    pub has_agents: bool,
    /// Independent balancers, which share the requests at random.
    pub clients: usize,
    /// Requests a second, in all.
    pub rate: f64,
    /// One server in six is slower by this factor, a different one after each so many seconds.
    pub slowdown: Option<(f64, f64)>,
}

fn server(distance_ms: f64, service_ms: f64) -> ServerSpec {
    ServerSpec { distance: distance_ms / 1e3, service: service_ms / 1e3, workers: 4 }
}

impl Scenario {
    fn with_agents(
        name: &'static str,
        servers: Vec<ServerSpec>,
        clients: usize,
        busy: f64,
    ) -> Self {
        let capacity: f64 =
            servers.iter().map(|server| server.workers as f64 / server.service).sum();
        Self { name, servers, has_agents: true, clients, rate: busy * capacity, slowdown: None }
    }

    pub fn mirrors() -> Self {
        let servers = [20., 40., 60., 90., 120., 160., 200., 250., 320., 400.]
            .map(|ms| server(ms, 5.0))
            .into();
        Self {
            name: "ten mirrors",
            servers,
            has_agents: false,
            clients: 1,
            rate: 100.0,
            slowdown: None,
        }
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
            (server.distance, server.service) = (server.distance * factor, server.service * factor);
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
            Self {
                name: "unequal, one client, no agents",
                clients: 1,
                has_agents: false,
                ..Self::unequal()
            },
            Self { name: "unequal, no agents", has_agents: false, ..Self::unequal() },
            Self { name: "unequal, 40% busy", rate: 132.0, ..Self::unequal() },
            Self { name: "unequal, 92% busy", rate: 304.0, ..Self::unequal() },
            Self::unequal().stretched("unequal, ten times faster", 0.1),
            Self::unequal().stretched("unequal, ten times slower", 10.0),
            Self::roving_slowdown(),
            Self { name: "roving, one client", clients: 1, ..Self::roving_slowdown() },
            Self { name: "roving, no agents", has_agents: false, ..Self::roving_slowdown() },
            Self::fleet("30 servers, 200 clients", 30, 200, 0.6),
        ]
    }

    /// By what factor server `index` is slow at `time`.
    pub fn slowness(&self, index: usize, time: f64) -> f64 {
        self.slowdown
            .filter(|(_, period)| (time / period) as usize % 6 == index % 6)
            .map_or(1.0, |(factor, _)| factor)
    }
}
