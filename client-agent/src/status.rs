//! The client agent's state at one moment.

use fareway_shared::address::BaseUrl;
use fareway_shared::proxy::Traffic;
use fareway_shared::routing::Standing;
use fareway_shared::status::Observed;
use serde::Serialize;

use crate::proxy::Agent;
use crate::site::{Site, Source};

/// The most sites shown, those used most recently.
const MAX_SITES: usize = 200;

#[derive(Serialize)]
pub(crate) struct Snapshot {
    site_count: usize,
    sites: Vec<SiteView>,
}

#[derive(Serialize)]
struct SiteView {
    site: BaseUrl,
    source: &'static str,
    replicas: Vec<ReplicaView>,
}

#[derive(Serialize)]
struct ReplicaView {
    url: BaseUrl,
    rescuer: bool,
    #[serde(flatten)]
    standing: Standing,
}

impl Observed for Agent {
    const PROGRAM: &str = "client-agent";
    type Snapshot = Snapshot;

    fn traffic(&self) -> &Traffic {
        &self.traffic
    }

    fn snapshot(&self) -> Snapshot {
        let mut sites = self.directory.all();
        let site_count = sites.len();
        sites.sort_by_cached_key(|site| std::cmp::Reverse(site.last_used()));
        sites.truncate(MAX_SITES);
        sites.sort_by(|a, b| a.name.cmp(&b.name));
        Snapshot { site_count, sites: sites.iter().map(|site| view(site)).collect() }
    }
}

fn view(site: &Site) -> SiteView {
    let source = match site.source {
        Source::Configured { .. } => "configured",
        Source::Learned => "learned",
        Source::Discovered => "discovered",
    };
    let replicas = site.standings().into_iter().map(|(replica, standing)| ReplicaView {
        url: replica.url.clone(),
        rescuer: replica.rescuer,
        standing,
    });
    SiteView { site: site.name.clone(), source, replicas: replicas.collect() }
}
