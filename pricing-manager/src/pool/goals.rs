//! What the operator wants of the load.

use std::collections::BTreeMap;
use std::time::Duration;

use fareway_shared::address::BaseUrl;
use serde::Serialize;

use crate::orders::Orders;

/// What prices aim for.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Balance {
    Ceiling,
    Capacity,
    Shares,
}

#[derive(Clone)]
pub(crate) struct Goals {
    /// `None` lets each site's targets, or the lack of them, decide.
    pub(crate) balance: Option<Balance>,
    pub(crate) targets: BTreeMap<BaseUrl, f64>,
    pub(crate) orders: Orders,
    pub(crate) ceiling: f64,
    pub(crate) in_bytes: bool,
    pub(crate) theta: f64,
    pub(crate) interval: Duration,
}

impl Goals {
    /// The mode for a site of these replicas, each given with its capacity, and their target
    /// shares. Under a ceiling there are none.
    pub(crate) fn shares(&self, replicas: &[(&BaseUrl, Option<f64>)]) -> (Balance, Vec<f64>) {
        let targets: Vec<Option<f64>> = replicas
            .iter()
            .map(|(url, _)| self.orders.targets.get(url).or(self.targets.get(url)).copied())
            .collect();
        let usual =
            if targets.iter().any(Option::is_some) { Balance::Shares } else { Balance::Ceiling };
        let balance = self.balance.unwrap_or(usual);
        let given = match balance {
            Balance::Ceiling => return (balance, Vec::new()),
            Balance::Capacity => replicas.iter().map(|(_, capacity)| *capacity).collect(),
            Balance::Shares => targets,
        };
        let positive: Vec<f64> =
            given.iter().flatten().copied().filter(|&weight| weight > 0.0).collect();
        let mean = if positive.is_empty() {
            1.0
        } else {
            positive.iter().sum::<f64>() / positive.len() as f64
        };
        let weights: Vec<f64> = given.iter().map(|weight| weight.unwrap_or(mean)).collect();
        let sum = weights.iter().sum::<f64>().max(f64::MIN_POSITIVE);
        (balance, weights.iter().map(|weight| weight / sum).collect())
    }

    pub(crate) fn describe(&self) -> String {
        let ceiling = format!(
            "a price rises only while its replica is over {:.0}% busy",
            self.ceiling * 100.0
        );
        match (self.balance, self.targets.len()) {
            (Some(Balance::Capacity), _) => "Shares follow each replica's capacity.".into(),
            (Some(Balance::Shares), 0) => "Shares are equal.".into(),
            (Some(Balance::Shares), _) => "Shares follow the targets.".into(),
            (_, 0) => format!("With no targets, {ceiling}."),
            _ => format!("Shares follow the targets. At a site with none, {ceiling}."),
        }
    }
}
