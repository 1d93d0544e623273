//! What the operator wants of the load.

use std::collections::BTreeMap;
use std::time::Duration;

use fareway_formats::address::BaseUrl;
use fareway_support::control::Report;
use serde::Serialize;

use crate::state::orders::Orders;

/// The part of its capacity past which a replica gets more expensive, unless the operator sets another.
const USUAL_CEILING: f64 = 0.8;
/// No report counts for more, so that an absurd one cannot swamp the mean of the others.
const MAX_OVER_CEILING: f64 = 100.0;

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
    /// `None` if the operator has set none.
    pub(crate) ceiling: Option<f64>,
    pub(crate) in_bytes: bool,
    pub(crate) theta: f64,
    /// `None` leaves it to each site's steering.
    pub(crate) tolerance: Option<Duration>,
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

    /// A replica's load over its ceiling.
    ///
    /// An estimated capacity can be a third too low, and client agents see a queue for themselves.
    /// So by default only a load past the whole estimate counts, unless others follow the price.
    pub(crate) fn over_ceiling(&self, report: &Report) -> f64 {
        let ratio = match (self.ceiling, report.known_utilisation) {
            (None, Some(known)) if !report.plain_follows => {
                (known / USUAL_CEILING).max(report.utilisation)
            }
            (ceiling, _) => report.utilisation / ceiling.unwrap_or(USUAL_CEILING),
        };
        ratio.clamp(0.0, MAX_OVER_CEILING)
    }

    pub(crate) fn describe(&self) -> String {
        let ceiling = format!(
            "a price rises only while its replica is over {:.0}% busy",
            self.ceiling.unwrap_or(USUAL_CEILING) * 100.0
        );
        match (self.balance, self.targets.len()) {
            (Some(Balance::Capacity), _) => "Shares are steered to each replica's capacity.".into(),
            (Some(Balance::Shares), 0) => "Shares are steered to be equal.".into(),
            (Some(Balance::Shares), _) => "Shares are steered to the targets.".into(),
            (_, 0) => format!("With no targets, {ceiling}."),
            _ => format!("Shares are steered to the targets. At a site with none, {ceiling}."),
        }
    }
}
