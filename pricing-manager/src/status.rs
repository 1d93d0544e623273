//! The manager's state at one moment.

use fareway_shared::address::BaseUrl;
use fareway_shared::control::Offer;
use fareway_shared::fields::ListDate;
use fareway_shared::proxy::Traffic;
use fareway_shared::status::Observed;
use serde::Serialize;

use crate::manager::Manager;
use crate::pool::{Balance, Goals, Member, Pool};

#[derive(Serialize)]
pub(crate) struct Snapshot {
    load_unit: &'static str,
    sites: Vec<SiteView>,
    drained: Vec<BaseUrl>,
    community: Vec<Offer>,
}

#[derive(Serialize)]
struct SiteView {
    site: String,
    balance: Balance,
    list_date: ListDate,
    /// How long no member has reported.
    silent_seconds: f64,
    replicas: Vec<ReplicaView>,
}

#[derive(Serialize)]
struct ReplicaView {
    url: BaseUrl,
    discount: f64,
    surcharge: f64,
    share: f64,
    target: Option<f64>,
    load_per_second: f64,
    utilisation: f64,
    capacity: Option<f64>,
}

impl Observed for Manager {
    const PROGRAM: &str = "pricing-manager";
    type Snapshot = Snapshot;

    fn traffic(&self) -> &Traffic {
        &self.traffic
    }

    fn snapshot(&self) -> Snapshot {
        let ledger = self.ledger.lock();
        Snapshot {
            load_unit: if ledger.goals.in_bytes { "bytes" } else { "requests" },
            drained: ledger.goals.orders.drained.iter().cloned().collect(),
            community: ledger.registry.offers().collect(),
            sites: ledger
                .pools
                .iter()
                .map(|(site, pool)| view(site, pool, &ledger.goals))
                .collect(),
        }
    }
}

fn view(site: &str, pool: &Pool, goals: &Goals) -> SiteView {
    let (balance, targets) = pool.shares(goals);
    let replica = |(index, (url, member)): (usize, (&BaseUrl, &Member))| ReplicaView {
        url: url.clone(),
        discount: member.price.discount(),
        surcharge: member.surcharge(),
        share: member.share,
        target: targets.get(index).copied(),
        load_per_second: member.rate,
        utilisation: member.utilisation(),
        capacity: member.capacity(),
    };
    SiteView {
        site: site.to_owned(),
        balance,
        list_date: pool.list.date,
        silent_seconds: pool.silence.as_secs_f64(),
        replicas: pool.members.iter().enumerate().map(replica).collect(),
    }
}
