//! The servers' side of the simulation: each web server, with the agent before it.

use std::time::Instant;

use fareway_formats::wire::Profile;
use fareway_routing::BackendModel;

use super::Scenario;
use super::prequal::Latencies;
use super::rival::Truth;
use super::server::{Server, ServerSpec};

pub(super) struct Replica {
    pub(super) server: Server,
    pub(super) monitor: BackendModel,
    pub(super) latencies: Latencies,
    /// Requests that have been sent to it and have yet to arrive.
    pub(super) on_the_way: usize,
    pub(super) long_polls: usize,
    /// Counts the changes to when its next job ends, so that outdated events are known.
    pub(super) version: u64,
}

impl Replica {
    pub(super) fn new(spec: ServerSpec) -> Self {
        Self {
            server: Server::new(spec),
            monitor: BackendModel::default(),
            latencies: Latencies::default(),
            on_the_way: 0,
            long_polls: 0,
            version: 0,
        }
    }

    pub(super) fn in_flight(&self) -> usize {
        self.server.present() + self.long_polls
    }

    /// What its agent reports for the list. No capacity is stated, so it has only its estimate.
    pub(super) fn profile(&self, now: Instant, price: f64) -> Profile {
        Profile { price: Some(price), ..self.monitor.profile(now) }
    }
}

/// The true state of the site, for a request of a kind that has this mean `cost`.
pub(super) struct View<'a> {
    pub(super) scenario: &'a Scenario,
    pub(super) replicas: &'a [Replica],
    pub(super) time: f64,
    pub(super) cost: f64,
    pub(super) mean_cost: f64,
}

impl Truth for View<'_> {
    fn capacity(&self, server: usize) -> f64 {
        self.scenario.servers[server].capacity()
    }

    fn distance(&self, server: usize) -> f64 {
        self.scenario.servers[server].distance
    }

    fn expected(&self, server: usize) -> f64 {
        let replica = &self.replicas[server];
        let work = replica.server.expected(replica.on_the_way, self.cost, self.mean_cost);
        self.distance(server) + work * self.scenario.slowness(server, self.time)
    }
}
