//! The manager's state at one moment.

mod page;
pub(crate) mod summary;
mod warnings;

use std::sync::Arc;

use fareway_formats::address::BaseUrl;
use fareway_formats::wire::ListDate;
use fareway_proxy::Traffic;
use fareway_support::control::Offer;
use fareway_support::status::page::History;
use fareway_support::status::{Metrics, Observed};
use parking_lot::Mutex;
use serde::Serialize;

use self::warnings::Warning;
use crate::state::State;
use crate::state::pool::{Balance, Goals, Member, Pool};
use crate::storage::{Role, Storage};

/// Seconds without a report after which a site is shown as silent. Agents report every second or
/// less.
const WORRYING_SILENCE: f64 = 5.0;

#[derive(Serialize)]
pub(crate) struct Snapshot {
    #[serde(flatten)]
    pub(crate) role: Role,
    pub(crate) etcd_trouble: Option<String>,
    pub(crate) interval_seconds: f64,
    pub(crate) load_unit: &'static str,
    pub(crate) sites: Vec<SiteView>,
    pub(crate) drained: Vec<BaseUrl>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) warnings: Vec<Warning>,
    pub(crate) community: Vec<Offer>,
}

#[derive(Serialize)]
pub(crate) struct SiteView {
    pub(crate) site: String,
    pub(crate) balance: Balance,
    pub(crate) list_date: ListDate,
    /// How long no member has reported.
    pub(crate) silent_seconds: f64,
    /// What its clients add to every T.
    pub(crate) tolerance_seconds: f64,
    /// Present while its shares have targets.
    pub(crate) clients: Option<ClientsView>,
    pub(crate) replicas: Vec<ReplicaView>,
}

/// How a site's clients seem to respond to prices.
#[derive(Serialize)]
pub(crate) struct ClientsView {
    pub(crate) k: f64,
    pub(crate) lag_rounds: f64,
}

#[derive(Serialize)]
pub(crate) struct ReplicaView {
    pub(crate) url: BaseUrl,
    #[serde(rename = "discount")]
    pub(crate) price: f64,
    pub(crate) surcharge: f64,
    pub(crate) share: f64,
    pub(crate) target: Option<f64>,
    pub(crate) load_per_second: f64,
    pub(crate) utilisation: f64,
    pub(crate) capacity: Option<f64>,
    #[serde(skip)]
    pub(crate) history: History<(f64, f64)>,
}

/// What the status routes look at.
pub(crate) struct Status {
    pub(crate) state: Arc<Mutex<State>>,
    pub(crate) storage: Arc<Storage>,
    pub(crate) traffic: Traffic,
    /// The names of `--status-host`.
    pub(crate) hosts: Mutex<Vec<String>>,
}

impl Observed for Status {
    const PROGRAM: &str = "pricing-manager";
    type Snapshot = Snapshot;

    fn traffic(&self) -> &Traffic {
        &self.traffic
    }

    fn trouble(&self) -> Option<&'static str> {
        (self.storage.role() == Role::Leaderless).then_some("there is no leader")
    }

    fn page(snapshot: &Snapshot) -> maud::Markup {
        page::render(snapshot)
    }

    fn metrics(snapshot: &Snapshot, out: &mut Metrics) {
        out.single(
            "leader",
            "1 if this manager makes the decisions.",
            f64::from(snapshot.role == Role::Leader),
        );
        out.single(
            "community_members",
            "Members in the rescue registry.",
            snapshot.community.len() as f64,
        );
        let sizes = snapshot.sites.iter().map(|site| ([&site.site], site.replicas.len() as f64));
        out.labelled("site_replicas", "Replicas that are reporting.", ["site"], sizes);
        let mut each = |name, help, figure: fn(&ReplicaView) -> Option<f64>| {
            let replicas = snapshot
                .sites
                .iter()
                .flat_map(|site| site.replicas.iter().map(move |replica| (site, replica)));
            let series = replicas.filter_map(|(site, replica)| {
                Some(([site.site.clone(), replica.url.to_string()], figure(replica)?))
            });
            out.labelled(name, help, ["site", "replica"], series);
        };
        each("replica_discount", "The price w.", |replica| Some(replica.price));
        each("replica_share", "Its part of the site's load.", |replica| Some(replica.share));
        each("replica_target_share", "The part that it should have.", |replica| replica.target);
        each("replica_utilisation", "The part of its scarcest resource in use.", |replica| {
            Some(replica.utilisation)
        });
    }

    fn snapshot(&self) -> Snapshot {
        let state = self.state.lock();
        let role = self.storage.role();
        let shown = warnings::sites_to_show(&state);
        Snapshot {
            // Only the leader gets reports.
            warnings: if role == Role::Leader { warnings::find(&state) } else { Vec::new() },
            role,
            etcd_trouble: self.storage.etcd_trouble(),
            interval_seconds: state.goals.interval.as_secs_f64(),
            load_unit: if state.goals.in_bytes { "bytes" } else { "requests" },
            drained: state.goals.orders.drained.iter().cloned().collect(),
            community: state.registry.offers().collect(),
            sites: shown.map(|(site, pool)| view(site, pool, &state.goals)).collect(),
        }
    }
}

fn view(site: &str, pool: &Pool, goals: &Goals) -> SiteView {
    let (balance, targets) = pool.shares(goals);
    let replica = |(index, (url, member)): (usize, (&BaseUrl, &Member))| ReplicaView {
        url: url.clone(),
        price: member.price.value(),
        surcharge: member.surcharge(),
        share: member.share,
        target: targets.get(index).copied(),
        load_per_second: member.rate,
        utilisation: member.utilisation(),
        capacity: member.capacity(),
        history: member.history.clone(),
    };
    SiteView {
        site: site.to_owned(),
        balance,
        list_date: pool.list.date,
        silent_seconds: pool.silence.as_secs_f64(),
        tolerance_seconds: pool.tolerance.unwrap_or(0.0),
        clients: pool.steering.as_ref().map(|steering| {
            let (k, lag_rounds) = steering.estimate();
            ClientsView { k, lag_rounds }
        }),
        replicas: pool.members.iter().enumerate().map(replica).collect(),
    }
}
