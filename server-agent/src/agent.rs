//! What all workers and background tasks of one agent share.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use fareway_shared::proxy::{Traffic, Via};
use ipnet::IpNet;
use tokio::time::MissedTickBehavior;

use crate::backend::Backend;
use crate::monitor::{Meter, Queue};
use crate::pool::Advert;
use crate::settings::{Identity, Settings};

/// How often rates and averages are brought up to date.
const TICK: Duration = Duration::from_millis(100);

pub(crate) struct Agent {
    pub(crate) identity: Option<Identity>,
    pub(crate) backend: Option<Backend>,
    pub(crate) advert: Advert,
    pub(crate) traffic: Traffic,
    pub(crate) meter: Meter,
    pub(crate) queue: Queue,
    pub(crate) via: Via,
    pub(crate) trusted_proxies: Vec<IpNet>,
    pub(crate) status_hosts: Vec<String>,
    /// Requests a second, as the operator has stated it.
    stated_capacity: Option<f64>,
    stopping: AtomicBool,
}

impl Agent {
    pub(crate) fn new(settings: &Settings, bound: SocketAddr, traffic: Traffic) -> Self {
        Self {
            identity: settings.identity(bound),
            backend: settings
                .backend
                .clone()
                .map(|url| Backend::new(url, settings.health_path.clone())),
            advert: Advert::new(settings),
            traffic,
            meter: Meter::default(),
            queue: Queue::default(),
            via: Via::unique(),
            trusted_proxies: settings.trust_forwarded.clone(),
            status_hosts: settings.status_host.clone(),
            stated_capacity: settings.capacity,
            stopping: AtomicBool::new(false),
        }
    }

    pub(crate) async fn keep_time(self: Arc<Self>) {
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            ticks.tick().await;
            let now = Instant::now();
            self.meter.on_tick(now, self.traffic.bytes_sent());
            self.queue.on_tick(now);
        }
    }

    pub(crate) fn stop(&self) {
        self.stopping.store(true, Relaxed);
    }

    /// Why this replica should get no traffic now, if it should not.
    pub(crate) fn unfit(&self) -> Option<&'static str> {
        if self.stopping.load(Relaxed) {
            return Some("the agent is stopping");
        }
        self.backend
            .as_ref()
            .is_some_and(|backend| !backend.is_up())
            .then_some("the backend is down")
    }

    /// Requests a second that the replica can carry, as stated or else as its queueing shows.
    pub(crate) fn capacity(&self) -> Option<f64> {
        self.stated_capacity.or_else(|| self.queue.capacity())
    }

    /// How much of the replica's capacity is in use; 0 if there is no telling.
    pub(crate) fn utilisation(&self) -> f64 {
        self.capacity().map_or(0.0, |capacity| self.meter.rates().requests / capacity)
    }
}
