//! Three replicas with target shares under a manager, and five client agents that follow them.

use std::time::Duration;

use futures_util::future::join_all;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::load::{self, Tally};
use crate::{Client, Port, Program, Replica, Service, client_agent, manager, ms, process};
use fareway_simulator::prices::TARGETS;

/// Milliseconds that the replicas take, and the most that wandering adds to each.
const DELAYS: [u64; 3] = [5, 20, 40];
const WANDER: f64 = 10.0;

pub struct PricedSite {
    pub manager: Program,
    pub pool: Vec<Replica>,
    proxies: Vec<Program>,
}

impl PricedSite {
    /// Starts the manager with further `arguments`, and a client agent for each of `ks`.
    pub async fn start(arguments: &str, ks: [f64; 5]) -> Self {
        let ports = [(); 3].map(|()| Port::reserve());
        let target = |(port, share): (&Port, f64)| format!("--target {}={share} ", port.url());
        let targets: String = ports.iter().zip(TARGETS).map(target).collect();
        let manager = manager(&format!("--state-dir state {targets} {arguments}")).await;
        let join = |(port, delay)| Replica::join(port, Service::delayed(delay), &manager, "");
        let pool = join_all(ports.into_iter().zip(DELAYS).map(join)).await;
        join_all(pool.iter().map(|replica| replica.lists(DELAYS.len()))).await;
        let proxies = join_all(ks.map(async |k| client_agent(&format!("-k {k}")).await)).await;
        Self { manager, pool, proxies }
    }

    /// This many users, spread over the client agents.
    pub fn users(&self, count: usize) -> Vec<Client> {
        self.proxies.iter().cycle().take(count).map(Client::of).collect()
    }

    /// Makes `rate` requests a second for this many `seconds`, while delays wander by `step`.
    pub async fn visit(&self, rate: f64, seconds: f64, step: f64, seed: u64) -> Tally {
        let users = self.users(self.proxies.len());
        let site = self.pool[0].url();
        let request = |number: usize| users[number % users.len()].fetch(&site);
        tokio::select! {
            tally = load::open_loop(rate, Duration::from_secs_f64(seconds), seed, request) => tally,
            () = self.wander(step, seed) => unreachable!("wandering has no end"),
        }
    }

    /// Moves each delay by up to `step` milliseconds, ten times a second. Never returns.
    pub async fn wander(&self, step: f64, seed: u64) {
        let mut rng = SmallRng::seed_from_u64(!seed);
        let mut added = [0.0; 3];
        loop {
            for ((replica, delay), added) in self.pool.iter().zip(DELAYS).zip(&mut added) {
                *added = (*added + rng.random_range(-step..=step)).clamp(0.0, WANDER);
                let distance = ms(delay) + Duration::from_secs_f64(*added / 1e3);
                replica.origin.change(|service| service.distance = distance);
            }
            tokio::time::sleep(ms(100)).await;
        }
    }

    /// Runs `pricing-manager set-target`.
    pub async fn set_targets(&self, targets: [f64; 3]) {
        let target = |(replica, share): (&Replica, f64)| format!("{}={share} ", replica.url());
        let targets: String = self.pool.iter().zip(targets).map(target).collect();
        let arguments = format!("set-target {targets} --manager {}", self.manager.url());
        let mut command = process::command("pricing-manager", &arguments, self.manager.home.path());
        let (status, output) = process::run(&mut command).await;
        assert_eq!(status, 0, "{output}");
    }

    /// The points by which the share that is furthest from its target misses it.
    pub fn miss(&self, tally: &Tally, targets: [f64; 3]) -> f64 {
        let miss = |(replica, target): (&Replica, f64)| tally.share(&replica.origin) - target;
        100.0 * self.pool.iter().zip(targets).map(miss).map(f64::abs).fold(0.0, f64::max)
    }

    /// For each whole second from which 3 s of requests follow, the miss in those.
    pub fn misses(&self, tally: &Tally, targets: [f64; 3]) -> Vec<f64> {
        let last = tally.0.iter().map(|sample| sample.due.as_secs_f64()).fold(0.0, f64::max);
        let starts = (0..).map(f64::from).take_while(|start| start + 3.0 <= last.round());
        starts.map(|start| self.miss(&tally.during(start..start + 3.0), targets)).collect()
    }
}
