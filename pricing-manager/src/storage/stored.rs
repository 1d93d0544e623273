//! The form in which the state is stored.

use std::collections::BTreeMap;

use fareway_formats::address::BaseUrl;
use fareway_formats::wire::ReplicaList;
use fareway_support::control::Offer;
use serde::{Deserialize, Serialize};

use crate::state::State;
use crate::state::orders::{Order, OrderError, Orders};
use crate::state::pool::{Member, Pool};

pub(super) const FORMAT: u64 = 1;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Stored {
    sites: BTreeMap<String, StoredPool>,
    pub(super) orders: Orders,
    community: Vec<Offer>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct StoredPool {
    list: ReplicaList,
    #[serde(rename = "discounts")]
    prices: BTreeMap<BaseUrl, f64>,
}

impl Stored {
    pub(super) fn of(state: &State) -> Self {
        let stored = |(site, pool): (&String, &Pool)| {
            let prices =
                pool.members.iter().map(|(url, member)| (url.clone(), member.price.value()));
            (site.clone(), StoredPool { list: pool.list.clone(), prices: prices.collect() })
        };
        Self {
            sites: state.pools.iter().map(stored).collect(),
            orders: state.goals.orders.clone(),
            community: state.registry.offers().collect(),
        }
    }

    /// The state as `order` would leave it.
    pub(super) fn after(state: &State, order: Order) -> Result<Self, OrderError> {
        Ok(Self { orders: state.orders_after(order)?, ..Self::of(state) })
    }

    pub(super) fn differs_in_prices_only(&self, other: &Self) -> bool {
        let lists = |stored: &Self| {
            stored
                .sites
                .iter()
                .map(|(site, pool)| (site.clone(), pool.list.date))
                .collect::<Vec<_>>()
        };
        (&self.orders, &self.community) == (&other.orders, &other.community)
            && lists(self) == lists(other)
    }

    /// Replaces what `state` knows. Its settings stay.
    pub(super) fn restore(self, state: &mut State) {
        let restored = |(site, pool): (String, StoredPool)| {
            let members = pool.prices.into_iter().map(|(url, price)| (url, Member::new(price)));
            (site, Pool::restored(pool.list, members.collect()))
        };
        state.pools = self.sites.into_iter().map(restored).collect();
        state.registry = self.community.into_iter().collect();
        state.goals.orders = self.orders;
    }
}
