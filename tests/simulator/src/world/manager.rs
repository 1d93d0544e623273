//! The manager, which steers shares toward capacities where the scenario asks for that.

use fareway_pricing::{ReplicaLoad, Steering};

use crate::Scenario;

/// The manager's defaults: seconds, and θ.
const INTERVAL: f64 = 1.0;
const THETA: f64 = 0.5;

pub(super) struct Manager {
    steering: Option<Steering>,
    loads: Vec<ReplicaLoad>,
    last_round: f64,
    /// Each server's requests since the warm-up.
    served: Vec<f64>,
}

impl Manager {
    pub(super) fn new(scenario: &Scenario) -> Self {
        let load = |goal| ReplicaLoad { goal, ..ReplicaLoad::default() };
        Self {
            steering: scenario.is_steered.then(Steering::default),
            loads: scenario.servers.iter().map(|server| load(server.capacity())).collect(),
            last_round: 0.0,
            served: vec![0.0; scenario.servers.len()],
        }
    }

    pub(super) fn on_served(&mut self, time: f64, server: usize, is_counted: bool) {
        self.served[server] += f64::from(is_counted);
        self.loads[server].routed += 1.0;
        let Some(steering) = &mut self.steering else { return };
        if time >= self.last_round + INTERVAL {
            self.last_round = time;
            let requests = self.loads.iter().map(|load| load.routed).sum::<f64>() as u64;
            if fareway_pricing::is_enough(requests, self.loads.len()) {
                steering.step(&mut self.loads, requests, THETA);
                steering.adapt_tolerance(requests);
                self.loads.iter_mut().for_each(|load| load.routed = 0.0);
            }
        }
    }

    pub(super) fn price(&self, server: usize) -> f64 {
        self.loads[server].price.value()
    }

    pub(super) fn tolerance(&self) -> f64 {
        self.steering.as_ref().map_or(0.0, Steering::tolerance)
    }

    /// The most points by which a server's share has missed its target.
    pub(super) fn miss(&self) -> f64 {
        let targets: Vec<f64> = self.loads.iter().map(|load| load.goal).collect();
        let misses = crate::prices::misses(&self.served, &targets);
        misses.into_iter().map(f64::abs).fold(0.0, f64::max)
    }
}
