//! The manager: it counts each replica's load, and runs the shipped round on that.

use fareway_pricing::{ReplicaLoad, Steering};

/// The manager's default.
pub(crate) const THETA: f64 = 0.5;

pub(crate) struct Manager {
    pub(crate) steering: Steering,
    loads: Vec<ReplicaLoad>,
    /// Since the last round that had enough.
    requests: u64,
}

impl Manager {
    pub(crate) fn new(replicas: usize) -> Self {
        Self {
            steering: Steering::default(),
            loads: vec![ReplicaLoad::default(); replicas],
            requests: 0,
        }
    }

    /// Counts a request, whose `load` is 1 or its size.
    pub(crate) fn count(&mut self, replica: usize, load: f64) {
        self.loads[replica].routed += load;
        self.requests += 1;
    }

    pub(crate) fn round(&mut self, targets: &[f64], theta: f64, in_bytes: bool) {
        self.loads.iter_mut().zip(targets).for_each(|(load, target)| load.goal = *target);
        if self.steering.round(&mut self.loads, self.requests, theta, in_bytes) {
            self.requests = 0;
            self.loads.iter_mut().for_each(|load| load.routed = 0.0);
        }
    }

    pub(crate) fn price(&self, replica: usize) -> f64 {
        self.loads[replica].price.value()
    }
}
