//! The servers' shares, which a manager steers toward their capacities where the scenario asks for that.

use crate::manager::{Manager, THETA};
use crate::{Scenario, ServerSpec};

/// The manager's default, in seconds.
const INTERVAL: f64 = 1.0;

pub(super) struct Shares {
    manager: Option<Manager>,
    targets: Vec<f64>,
    last_round: f64,
    /// Each server's requests since the warm-up.
    served: Vec<f64>,
}

impl Shares {
    pub(super) fn new(scenario: &Scenario) -> Self {
        Self {
            manager: scenario.is_steered.then(|| Manager::new(scenario.servers.len())),
            targets: scenario.servers.iter().map(ServerSpec::capacity).collect(),
            last_round: 0.0,
            served: vec![0.0; scenario.servers.len()],
        }
    }

    /// A server agent counts a request as it takes it on.
    pub(super) fn on_taken(&mut self, time: f64, server: usize, is_counted: bool) {
        self.served[server] += f64::from(is_counted);
        let Some(manager) = &mut self.manager else { return };
        manager.count(server, 1.0);
        if time >= self.last_round + INTERVAL {
            self.last_round = time;
            manager.round(&self.targets, THETA, false);
        }
    }

    pub(super) fn price(&self, server: usize) -> f64 {
        self.manager.as_ref().map_or(1.0, |manager| manager.price(server))
    }

    pub(super) fn tolerance(&self) -> f64 {
        self.manager.as_ref().map_or(0.0, |manager| manager.steering.tolerance())
    }

    /// The most points by which a server's share has missed its target.
    pub(super) fn miss(&self) -> f64 {
        let misses = crate::prices::misses(&self.served, &self.targets);
        misses.into_iter().map(f64::abs).fold(0.0, f64::max)
    }
}
