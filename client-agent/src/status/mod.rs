//! The client agent's state at one moment, and the recent past of its busiest sites.

mod charts;
mod history;
mod metrics;
mod page;
mod port;
pub(crate) mod summary;

use std::net::SocketAddr;
use std::sync::Arc;

use fareway_formats::address::BaseUrl;
use fareway_proxy::Traffic;
use fareway_routing::{Failure, ReplicaStatus};
use fareway_support::status::{AnswerCounts, MAX_SERIES, Metrics, Observed};
use serde::Serialize;

pub(crate) use self::history::Recorder;
use self::history::Timeline;
use crate::directory::Directory;
use crate::site::{Reason, Site, Source, Tally, TunnelCounts};

/// The most sites shown, those used most recently.
const MAX_SITES: usize = 200;

#[derive(Serialize)]
pub(crate) struct Snapshot {
    pub(crate) k: f64,
    pub(crate) site_count: usize,
    pub(crate) sites: Vec<SiteView>,
    #[serde(skip)]
    omitted_replicas: usize,
    /// Where the agent listens, with no final slash.
    #[serde(skip)]
    own_url: String,
}

#[derive(Serialize)]
pub(crate) struct SiteView {
    pub(crate) site: BaseUrl,
    pub(crate) source: &'static str,
    #[serde(flatten)]
    pub(crate) tally: Option<Tally>,
    /// For a site with no tally, once it has had any while it had a timeline.
    #[serde(rename = "failovers", skip_serializing_if = "Option::is_none")]
    seen_failovers: Option<u64>,
    pub(crate) replicas: Vec<ReplicaView>,
    /// Whether all its traffic is in tunnels, so that what is counted as requests are tunnels.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    tunnelled: bool,
    /// Servers that are not on its list, and have tunnels open.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    unlisted: Vec<UnlistedView>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    warnings: Vec<Warning>,
    #[serde(skip)]
    answers: AnswerCounts,
    /// The seconds that the site has added to every T.
    #[serde(skip)]
    tolerance: f64,
    #[serde(skip)]
    timeline: Option<Timeline>,
}

#[derive(Serialize)]
pub(crate) struct ReplicaView {
    pub(crate) url: BaseUrl,
    pub(crate) rescuer: bool,
    #[serde(flatten)]
    pub(crate) status: ReplicaStatus,
    /// Why it is used only as a last resort, if it is. This reads after its name.
    pub(crate) set_aside: Option<String>,
    /// Absent at a site that has had no tunnel.
    #[serde(flatten)]
    tunnels: Option<TunnelCounts>,
    #[serde(skip)]
    answers: AnswerCounts,
}

#[derive(Serialize)]
struct Warning {
    /// This reads after the site's name.
    text: String,
}

#[derive(Serialize)]
struct UnlistedView {
    url: BaseUrl,
    #[serde(flatten)]
    tunnels: TunnelCounts,
}

impl SiteView {
    fn with(self, timeline: Option<Timeline>) -> Self {
        let seen = timeline.as_ref().map(|timeline| timeline.failovers);
        let seen_failovers = seen.filter(|count| *count > 0 && self.tally.is_none());
        Self { timeline, seen_failovers, ..self }
    }
}

/// What the status routes look at.
#[derive(Clone)]
pub(crate) struct Status {
    pub(crate) directory: Arc<Directory>,
    pub(crate) traffic: Traffic,
    pub(crate) recorder: Arc<Recorder>,
    pub(crate) address: SocketAddr,
}

impl Observed for Status {
    const PROGRAM: &str = "client-agent";
    type Snapshot = Snapshot;

    fn traffic(&self) -> &Traffic {
        &self.traffic
    }

    fn page(snapshot: &Snapshot) -> maud::Markup {
        page::render(snapshot)
    }

    fn metrics(snapshot: &Snapshot, out: &mut Metrics) {
        metrics::write(snapshot, out);
    }

    /// Only named sites get series. The others are unbounded, and would record where a user has been.
    fn snapshot_for_metrics(&self) -> Snapshot {
        let (mut sites, mut snapshot) = self.by_use();
        sites.retain(|site| site.is_counted());
        let mut room = MAX_SERIES;
        for site in sites {
            let count = site.replica_count();
            match room.checked_sub(count.max(1)) {
                Some(left) => {
                    room = left;
                    snapshot.sites.push(view(&site));
                }
                None => snapshot.omitted_replicas += count,
            }
        }
        snapshot
    }

    fn snapshot(&self) -> Snapshot {
        let (mut sites, snapshot) = self.by_use();
        sites.truncate(MAX_SITES);
        sites.sort_by(|a, b| a.name.cmp(&b.name));
        let sites = sites.iter().map(|site| view(site).with(self.recorder.timeline(site)));
        Snapshot { sites: sites.collect(), ..snapshot }
    }
}

impl Status {
    /// The sites, with the latest used first, and a snapshot that has none of them yet.
    fn by_use(&self) -> (Vec<Arc<Site>>, Snapshot) {
        let mut sites = self.directory.all();
        sites.sort_by_cached_key(|site| std::cmp::Reverse(site.last_used()));
        let snapshot = Snapshot {
            k: self.directory.rule().k,
            site_count: sites.len() + self.directory.learned.resting_count(),
            sites: Vec::new(),
            omitted_replicas: 0,
            own_url: BaseUrl::of_listener(self.address).origin().to_string(),
        };
        (sites, snapshot)
    }
}

pub(crate) fn view(site: &Site) -> SiteView {
    let source = match site.source {
        Source::Configured { .. } => "configured",
        Source::Service => "service",
        Source::Learned => "learned",
        Source::WellKnown { .. } => "discovered",
    };
    let tunnelled = site.is_tunnelled();
    let mut counts = site.tunnel_counts();
    let has_tunnels = tunnelled || !counts.is_empty();
    let replicas = site.statuses().into_iter().map(|(replica, status)| {
        let fault =
            site.has_mirrors().then(|| site.mirrors(|m| m.fault_of(&replica.url))).flatten();
        let tls = site.tls_fault(&replica.url).filter(|_| status.ejected == Some(Failure::Tls));
        let unhealthy =
            site.unhealthy(&replica.url).map(|cause| format!("fails its health check: {cause}"));
        let set_aside = tls.map(|tls| tls.to_string()).or(unhealthy);
        let set_aside = set_aside.or_else(|| why_set_aside(fault, status.ejected));
        let tunnels = has_tunnels.then(|| counts.remove(&replica.url).unwrap_or_default());
        ReplicaView {
            url: replica.url.clone(),
            rescuer: replica.rescuer,
            status,
            set_aside,
            tunnels,
            answers: replica.answers.counts(),
        }
    });
    let replicas = replicas.collect();
    let still_open = counts.into_iter().filter(|(_, tunnels)| tunnels.open > 0);
    let mut unlisted =
        Vec::from_iter(still_open.map(|(url, tunnels)| UnlistedView { url, tunnels }));
    unlisted.sort_by(|a, b| a.url.cmp(&b.url));
    let tally = site.has_mirrors().then(|| site.mirrors(|mirrors| *mirrors.tally()));
    SiteView {
        site: site.name.clone(),
        source,
        tally,
        seen_failovers: None,
        replicas,
        tunnelled,
        unlisted,
        warnings: site.warnings().into_iter().map(|text| Warning { text }).collect(),
        answers: site.answers.counts(),
        tolerance: site.tolerance(),
        timeline: None,
    }
}

/// `fault` is a mirror's latest, and whether that set it aside.
fn why_set_aside(fault: Option<(Reason, bool)>, ejected: Option<Failure>) -> Option<String> {
    let text = match (fault, ejected) {
        (Some((reason, true)), _)
        | (Some((reason @ Reason::Error(_), _)), Some(Failure::ErrorStatus)) => {
            return Some(reason.to_string());
        }
        (_, None) => return None,
        (_, Some(Failure::Unreachable)) => "is unreachable",
        (_, Some(Failure::Tls)) => "has no valid certificate, or does not speak TLS",
        (_, Some(Failure::NotServing)) => "says that it cannot serve",
        (_, Some(Failure::Broken)) => "breaks off its answers",
        (_, Some(Failure::Silent)) => "is not answering",
        (_, Some(Failure::ErrorStatus)) => "answers with errors",
        (_, Some(Failure::Missing)) => "lacks files",
    };
    Some(text.into())
}
