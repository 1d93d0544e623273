//! The server agent's state at one moment. The field names are those of `/status.json`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use fareway_formats::address::BaseUrl;
use fareway_formats::wire::ReplicaList;
use fareway_support::status::page::History;
use serde::Serialize;

use super::history::{Answers, Sample};
use crate::listen::certificate::{Certificate, Validity};
use crate::load::{Figures, Host};
use crate::peers::PeerView;
use crate::rescue;
use crate::vfs::{PhysicalUrl, Tree};

/// The most paths, and the most hosts, in a snapshot.
const MAX_SHOWN: usize = 200;

#[derive(Serialize)]
pub(crate) struct Snapshot {
    pub(super) site: Option<String>,
    pub(super) url: Option<BaseUrl>,
    /// `None` with no manager.
    pub(super) manager_connected: Option<bool>,
    pub(super) manager_trouble: Option<String>,
    pub(super) list: Arc<ReplicaList>,
    #[serde(rename = "discount")]
    pub(super) base_price: f64,
    pub(super) surcharge: f64,
    pub(super) requests_per_second: f64,
    pub(super) bytes_per_second: f64,
    pub(super) capacity: Option<f64>,
    pub(super) utilisation: f64,
    pub(super) bandwidth_cap: Option<f64>,
    pub(super) throttle: f64,
    pub(super) monitors: BTreeMap<String, f64>,
    pub(super) events: BTreeMap<&'static str, u64>,
    pub(super) backend: BackendView,
    pub(super) load: f64,
    pub(super) peers: Vec<PeerView>,
    pub(super) rescue: Option<rescue::View>,
    pub(super) hosts: Vec<HostView>,
    pub(super) path_count: usize,
    pub(super) paths: Vec<PathView>,
    pub(super) last_minute: Answers,
    pub(super) retired_connections: u64,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) certificates: Vec<CertificateView>,
    /// Why the last ACME order failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) acme_trouble: Option<String>,
    #[serde(skip)]
    pub(super) history: History<Sample>,
    #[serde(skip)]
    pub(super) answers: fareway_support::status::AnswerCounts,
}

#[derive(Serialize)]
pub(super) struct CertificateView {
    pub(super) names: Vec<String>,
    pub(super) source: String,
    /// In seconds since 1970.
    pub(super) expires: u64,
    pub(super) state: Validity,
    pub(super) description: String,
}

impl CertificateView {
    pub(super) fn of(certificate: &Certificate, now: SystemTime) -> Self {
        let expires = certificate.expires.duration_since(SystemTime::UNIX_EPOCH);
        Self {
            names: certificate.names.clone(),
            source: certificate.source.clone(),
            expires: expires.unwrap_or_default().as_secs(),
            state: certificate.validity(now),
            description: certificate.describe(now),
        }
    }
}

#[derive(Serialize)]
pub(super) struct HostView {
    pub(super) host: String,
    pub(super) connections: u32,
    pub(super) reachable: bool,
    #[serde(flatten)]
    pub(super) times: Times,
}

#[derive(Serialize)]
pub(super) struct PathView {
    pub(super) path: String,
    pub(super) versions: Vec<VersionView>,
}

#[derive(Serialize)]
pub(super) struct VersionView {
    pub(super) url: String,
    pub(super) bandwidth: f64,
    pub(super) load: f64,
    #[serde(flatten)]
    pub(super) times: Times,
}

#[derive(Serialize)]
pub(super) struct Times {
    pub(super) answers: u64,
    pub(super) time_ms: Option<f64>,
    pub(super) deviation: f64,
}

impl From<Figures> for Times {
    fn from(figures: Figures) -> Self {
        Self {
            answers: figures.answers,
            time_ms: figures.typical.map(|s| s * 1e3),
            deviation: figures.deviation,
        }
    }
}

#[derive(Serialize)]
pub(super) struct BackendView {
    pub(super) url: Option<String>,
    pub(super) waiting: u32,
    pub(super) service_ms: Option<f64>,
    pub(super) slots: Option<u32>,
    /// While it is overloaded: the most requests that it is given at once, those that wait for it
    /// in the agent, and whether the excess is refused.
    pub(super) limit: Option<usize>,
    pub(super) queued: usize,
    pub(super) shedding: bool,
    /// Whether it owes answers and has not even answered a probe.
    pub(super) stalled: bool,
}

pub(super) fn hosts(tree: &Tree) -> Vec<HostView> {
    let mut hosts: Vec<&Arc<Host>> = tree.hosts.values().collect();
    let now = Instant::now();
    hosts.sort_by_key(|host| &host.to.origin);
    let view = |host: &Arc<Host>| HostView {
        host: host.to.origin.to_string(),
        connections: host.connections(),
        reachable: !host.has_failed_lately(now),
        times: host.gauge.figures(now).into(),
    };
    hosts.into_iter().take(MAX_SHOWN).map(view).collect()
}

pub(super) fn paths(tree: &Tree) -> Vec<PathView> {
    tree.sorted(MAX_SHOWN).into_iter().map(path).collect()
}

fn path(node: &[Arc<PhysicalUrl>]) -> PathView {
    let view = |PhysicalUrl { entry, url, gauge, .. }: &PhysicalUrl| VersionView {
        url: url.clone(),
        bandwidth: entry.bandwidth,
        load: entry.load,
        times: gauge.figures(Instant::now()).into(),
    };
    PathView {
        path: node[0].entry.path.clone(),
        versions: node.iter().map(Arc::as_ref).map(view).collect(),
    }
}
