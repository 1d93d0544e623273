//! What all workers and background tasks of one agent share.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use fareway_shared::proxy::{Traffic, Via};
use ipnet::IpNet;
use parking_lot::Mutex;

use crate::access_log::AccessLog;
use crate::backend::Backend;
use crate::monitor::{Link, Meter, Queue, Readings};
use crate::policy::Policy;
use crate::pool::Advert;
use crate::settings::{Identity, Settings};
use crate::vfs::Tree;

pub(crate) struct Agent {
    pub(crate) identity: Option<Identity>,
    pub(crate) backend: Option<Backend>,
    pub(crate) advert: Advert,
    pub(crate) traffic: Traffic,
    pub(crate) meter: Meter,
    pub(crate) queue: Queue,
    pub(crate) queue_time: Duration,
    /// Present with `--bandwidth-cap`.
    pub(crate) link: Option<Mutex<Link>>,
    pub(crate) readings: Mutex<Readings>,
    pub(crate) tree: Arc<ArcSwap<Tree>>,
    pub(crate) policy: Box<dyn Policy>,
    pub(crate) access_log: AccessLog,
    pub(crate) via: Via,
    pub(crate) trusted_proxies: Vec<IpNet>,
    pub(crate) status_hosts: Vec<String>,
    /// Requests a second, as the operator has stated it.
    stated_capacity: Option<f64>,
    stopping: AtomicBool,
}

impl Agent {
    pub(crate) fn new(
        settings: &Settings,
        policy: Box<dyn Policy>,
        bound: SocketAddr,
        traffic: Traffic,
    ) -> Self {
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
            queue_time: settings.queue_time(),
            link: settings
                .bandwidth_cap
                .map(|cap| Mutex::new(Link::new(cap, settings.queue_time(), Instant::now()))),
            readings: Mutex::default(),
            tree: Arc::default(),
            policy,
            access_log: AccessLog::default(),
            via: Via::unique(),
            trusted_proxies: settings.trust_forwarded.clone(),
            status_hosts: settings.status_host.clone(),
            stated_capacity: settings.capacity,
            stopping: AtomicBool::new(false),
        }
    }

    /// Bytes a second.
    pub(crate) fn cap(&self) -> Option<f64> {
        self.link.as_ref().map(|link| link.lock().cap)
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

    /// How much of the replica's scarcest resource is in use; 0 if there is no telling.
    pub(crate) fn utilisation(&self) -> f64 {
        let backend =
            self.capacity().map_or(0.0, |capacity| self.meter.rates().requests / capacity);
        self.readings.lock().0.values().copied().fold(backend, f64::max).min(1e3)
    }
}
