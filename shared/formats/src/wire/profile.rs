//! What a list says of each member, so that a client can choose well before it has tried any.

use std::fmt;
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};
use sfv::Parameters;

use super::PRICES;

/// The values that are believed: requests a second, seconds, and requests in progress.
const CAPACITIES: RangeInclusive<f64> = 0.001..=1e9;
const SERVICES: RangeInclusive<f64> = 1e-6..=600.0;
const COUNTS: RangeInclusive<f64> = 0.0..=1e9;

/// A replica's capacity, recent load and price. Each is absent where it is not known.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Profile {
    /// Requests a second that it can carry.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub capacity: Option<f64>,
    /// Seconds that a request takes with nothing else in progress.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub service: Option<f64>,
    /// Requests in progress, on average of late.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub busy: Option<f64>,
    /// Its price w.
    #[serde(rename = "discount", skip_serializing_if = "Option::is_none")]
    pub price: Option<f64>,
}

impl Profile {
    /// The profile in a member's parameters.
    pub(super) fn read(parameters: &Parameters) -> Self {
        let number = |key: &str| {
            let value = parameters.get(key)?;
            let whole = || value.as_integer().map(|whole| i64::from(whole) as f64);
            value.as_decimal().map(f64::from).or_else(whole)
        };
        Self {
            capacity: number("capacity"),
            service: number("service").map(|micros| micros / 1e6),
            busy: number("busy"),
            price: number("discount"),
        }
        .believed()
    }

    /// The same, less whatever is absurd.
    pub fn believed(self) -> Self {
        let within =
            |value: Option<f64>, range: RangeInclusive<f64>| value.filter(|v| range.contains(v));
        Self {
            capacity: within(self.capacity, CAPACITIES),
            service: within(self.service, SERVICES),
            busy: within(self.busy, COUNTS),
            price: within(self.price, PRICES),
        }
    }
}

/// Writes the parameters of a member.
impl fmt::Display for Profile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { capacity, service, busy, price } = self.believed();
        let thousandths = |value: f64| (value * 1e3).round() / 1e3;
        [
            ("capacity", capacity.map(thousandths)),
            ("service", service.map(|seconds| (seconds * 1e6).round())),
            ("busy", busy.map(|count| (count * 10.0).round() / 10.0)),
            ("discount", price.map(thousandths)),
        ]
        .into_iter()
        .try_for_each(|(key, value)| value.map_or(Ok(()), |value| write!(f, ";{key}={value}")))
    }
}
