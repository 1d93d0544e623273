//! What an operator can change while the manager runs.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use fareway_formats::address::BaseUrl;
use fareway_support::control::Message;
use serde::{Deserialize, Serialize};

/// The most replicas that orders are kept for.
const MAX_ORDERS: usize = 100_000;
/// The weights that a target may have. The bound keeps their sum finite.
pub(crate) const WEIGHTS: RangeInclusive<f64> = 0.0..=1e12;

/// Why an order is not carried out. The operator is told.
#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum OrderError {
    #[error("{0} is not a replica of any site")]
    UnknownReplica(BaseUrl),
    #[error("targets have no effect under this manager's --balance")]
    TargetsUnused,
    #[error("a weight must be 0 or more")]
    BadWeight,
    #[error("{0} has no target from set-target")]
    NoTarget(BaseUrl),
    #[error("{0} is not drained")]
    NotDrained(BaseUrl),
    #[error("there are too many orders")]
    TooMany,
    #[error("that would leave {0} with no replica")]
    EmptiesSite(String),
    #[error("nothing has changed, since the order cannot be stored; see the log")]
    NotStored,
    #[error(
        "etcd did not confirm the order, which may yet take effect; see status when it is back"
    )]
    Unconfirmed,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Order {
    SetTarget(Vec<(BaseUrl, f64)>),
    ClearTarget(Vec<BaseUrl>),
    Drain(Vec<BaseUrl>),
    Undrain(Vec<BaseUrl>),
}

impl Message for Order {
    const PATH: &str = "/v1/order";
    type Reply = ();
}

impl Order {
    /// The replicas that must be known for the order to make sense.
    pub(crate) fn subjects(&self) -> Vec<&BaseUrl> {
        match self {
            Self::SetTarget(targets) => targets.iter().map(|(url, _)| url).collect(),
            Self::Drain(urls) => urls.iter().collect(),
            Self::ClearTarget(_) | Self::Undrain(_) => Vec::new(),
        }
    }
}

/// The orders in force. Their targets take precedence over `--target`.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Orders {
    pub(crate) targets: BTreeMap<BaseUrl, f64>,
    pub(crate) drained: BTreeSet<BaseUrl>,
}

impl Orders {
    /// The orders as `order` would leave them.
    pub(crate) fn after(&self, order: Order) -> Result<Self, OrderError> {
        let mut orders = self.clone();
        match order {
            Order::SetTarget(targets) => {
                if targets.iter().any(|(_, weight)| !WEIGHTS.contains(weight)) {
                    return Err(OrderError::BadWeight);
                }
                orders.targets.extend(targets);
            }
            Order::Drain(urls) => orders.drained.extend(urls),
            Order::ClearTarget(urls) => {
                for url in urls {
                    orders.targets.remove(&url).ok_or(OrderError::NoTarget(url))?;
                }
            }
            Order::Undrain(urls) => {
                for url in urls {
                    orders.drained.take(&url).ok_or(OrderError::NotDrained(url))?;
                }
            }
        }
        if orders.targets.len() + orders.drained.len() > MAX_ORDERS {
            return Err(OrderError::TooMany);
        }
        Ok(orders)
    }
}
