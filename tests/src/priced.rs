//! Three replicas with target shares under a manager, and five client agents that follow them.

use std::time::Duration;

use futures_util::future::join_all;

use crate::load::Tally;
use crate::sim::prices::TARGETS;
use crate::{Client, Port, Program, Replica, Service, client_agent, manager};

pub struct PricedSite {
    pub manager: Program,
    pub pool: Vec<Replica>,
    proxies: Vec<Program>,
}

impl PricedSite {
    /// The replicas answer after `delays` milliseconds, and prices move once an `interval`.
    pub async fn start(delays: [u64; 3], interval: Duration) -> Self {
        let ports = [(); 3].map(|()| Port::reserve());
        let target = |(port, share): (&Port, f64)| format!("--target {}={share} ", port.url());
        let targets: String = ports.iter().zip(TARGETS).map(target).collect();
        let manager =
            manager(&format!("--interval {interval:?} --state-dir state {targets}")).await;
        let join = |(port, delay)| Replica::join(port, Service::delayed(delay), &manager, "");
        let pool = join_all(ports.into_iter().zip(delays).map(join)).await;
        Self { manager, pool, proxies: join_all((0..5).map(|_| client_agent(""))).await }
    }

    /// So many users, spread over the client agents.
    pub fn users(&self, count: usize) -> Vec<Client> {
        self.proxies.iter().cycle().take(count).map(Client::of).collect()
    }

    /// The points by which the share that is furthest from its target misses it.
    pub fn worst_miss(&self, tally: &Tally) -> f64 {
        let miss = |(replica, target): (&Replica, f64)| tally.share(&replica.origin) - target;
        100.0 * self.pool.iter().zip(TARGETS).map(miss).map(f64::abs).fold(0.0, f64::max)
    }
}
