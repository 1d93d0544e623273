//! The form in which the ledger is stored.

use std::collections::BTreeMap;

use fareway_shared::address::BaseUrl;
use fareway_shared::fields::ReplicaList;
use serde::{Deserialize, Serialize};

use crate::ledger::Ledger;
use crate::orders::Orders;
use crate::pool::{Goals, Member, Pool};

pub(crate) const FILE: &str = "pools.json";
pub(crate) const FORMAT: u64 = 1;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Stored {
    sites: BTreeMap<String, StoredPool>,
    orders: Orders,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct StoredPool {
    list: ReplicaList,
    discounts: BTreeMap<BaseUrl, f64>,
}

impl Stored {
    pub(crate) fn of(ledger: &Ledger) -> Self {
        let stored = |(site, pool): (&String, &Pool)| {
            let discounts =
                pool.members.iter().map(|(url, member)| (url.clone(), member.price.discount()));
            (site.clone(), StoredPool { list: pool.list.clone(), discounts: discounts.collect() })
        };
        Self {
            sites: ledger.pools.iter().map(stored).collect(),
            orders: ledger.goals.orders.clone(),
        }
    }

    pub(crate) fn into_ledger(self, goals: Goals) -> Ledger {
        let restored = |(site, pool): (String, StoredPool)| {
            let members =
                pool.discounts.into_iter().map(|(url, discount)| (url, Member::new(discount)));
            (site, Pool::restored(pool.list, members.collect()))
        };
        Ledger::new(
            Goals { orders: self.orders, ..goals },
            self.sites.into_iter().map(restored).collect(),
        )
    }
}
