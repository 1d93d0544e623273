//! A site's tunnels: what is open at each replica and has passed, and what they are routed by.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Instant;

use fareway_formats::address::BaseUrl;
use fareway_proxy::tunnel::Passed;
use fareway_routing::{Failure, ReplicaStatus};
use parking_lot::Mutex;
use serde::Serialize;
use tokio_util::sync::CancellationToken;

use super::{Replica, Site, Source};

/// All the tunnels to one replica of one site.
#[derive(Default)]
pub(crate) struct Tunnels {
    open: AtomicU64,
    sent: AtomicU64,
    received: AtomicU64,
    /// Whether the last bytes were a client's.
    is_owing: AtomicBool,
    /// Whether a task is watching for silence.
    pub(crate) is_watched: AtomicBool,
    closing: Mutex<CancellationToken>,
}

/// The names are those of `/status.json`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub(crate) struct TunnelCounts {
    #[serde(rename = "open_tunnels")]
    pub(crate) open: u64,
    #[serde(rename = "tunnel_bytes_sent")]
    pub(crate) sent: u64,
    #[serde(rename = "tunnel_bytes_received")]
    pub(crate) received: u64,
}

impl Tunnels {
    pub(crate) fn count(&self, passed: Passed) {
        self.is_owing.store(passed.up > 0, Relaxed);
        self.sent.fetch_add(passed.up as u64, SeqCst);
        self.received.fetch_add(passed.down as u64, SeqCst);
    }

    pub(crate) fn counts(&self) -> TunnelCounts {
        let [open, sent, received] =
            [&self.open, &self.sent, &self.received].map(|count| count.load(SeqCst));
        TunnelCounts { open, sent, received }
    }

    pub(crate) fn is_owing(&self) -> bool {
        self.is_owing.load(Relaxed)
    }

    /// Ends those that are open now.
    pub(crate) fn close_all(&self) {
        std::mem::take(&mut *self.closing.lock()).cancel();
    }
}

/// Counts a tunnel as open until it is dropped.
pub(crate) struct OpenTunnel {
    pub(crate) all: Arc<Tunnels>,
    /// Cancelled when the tunnel must end.
    pub(crate) closing: CancellationToken,
}

impl Drop for OpenTunnel {
    fn drop(&mut self) {
        self.all.open.fetch_sub(1, Relaxed);
    }
}

impl Site {
    pub(crate) fn open_tunnel(&self, url: &BaseUrl) -> OpenTunnel {
        let mut state = self.state.lock();
        let all = state.tunnels.entry(url.clone()).or_default().clone();
        all.open.fetch_add(1, Relaxed);
        let closing = all.closing.lock().clone();
        OpenTunnel { all, closing }
    }

    pub(crate) fn tunnel_counts(&self) -> HashMap<BaseUrl, TunnelCounts> {
        let state = self.state.lock();
        state.tunnels.iter().map(|(url, tunnels)| (url.clone(), tunnels.counts())).collect()
    }

    pub(crate) fn has_tunnels_to(&self, url: &BaseUrl) -> bool {
        self.state.lock().tunnels.get(url).is_some_and(|tunnels| tunnels.counts().open > 0)
    }

    /// Whether all that it has had are tunnels, whose requests cannot be counted.
    pub(crate) fn is_tunnelled(&self) -> bool {
        let state = self.state.lock();
        let is_for_tunnels = matches!(self.source, Source::WellKnown { .. });
        is_for_tunnels || !state.has_requests && !state.tunnels.is_empty()
    }

    pub(crate) fn set_times(&self, seconds_of: impl Fn(&BaseUrl) -> f64) {
        self.state.lock().router.set_times(|replica| seconds_of(&replica.url));
    }

    /// Ejects a replica for a `failure`, or with none takes it back.
    pub(crate) fn set_health(&self, url: &BaseUrl, failure: Option<Failure>) {
        self.state.lock().router.set_health(Instant::now(), |replica| replica.url == *url, failure);
    }

    /// A replica's chance in the next draw; `None` if it is not listed.
    pub(crate) fn chance_of(&self, url: &BaseUrl) -> Option<f64> {
        self.status_of(url).map(|status| status.probability)
    }

    /// Whether a server is not known to hold the site's certificate: it is unlisted, or has shown none.
    pub(crate) fn is_unverified(&self, url: &BaseUrl) -> bool {
        *url != self.name
            && self.status_of(url).is_none_or(|status| status.ejected == Some(Failure::Tls))
    }

    fn status_of(&self, url: &BaseUrl) -> Option<ReplicaStatus> {
        self.statuses()
            .into_iter()
            .find(|(replica, _)| replica.url == *url)
            .map(|(_, status)| status)
    }

    /// The replicas that a tunnel could go to in place of the one at `url`, the likeliest first.
    pub(crate) fn others_than(&self, url: &BaseUrl) -> Vec<Arc<Replica>> {
        let mut others = self.statuses();
        others.retain(|(replica, _)| replica.url != *url && !replica.rescuer);
        others.sort_by(|(_, a), (_, b)| b.probability.total_cmp(&a.probability));
        others.into_iter().map(|(replica, _)| replica).collect()
    }
}
