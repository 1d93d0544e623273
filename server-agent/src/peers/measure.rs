//! What counts as an agent's load.

use fareway_support::config::{Invalid, Raw, parse};

use crate::load::{Load, Readings};

const NAMES: [&str; 3] = ["requests", "connections", "cpu"];
/// The percentage of CPU past which a machine is taken to queue.
const CPU_LIMIT: f64 = 80.0;

/// The weights of requests at the backend, of open connections, and of CPU in percent.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct LoadMeasure([f64; NAMES.len()]);

impl LoadMeasure {
    /// Parses `requests`, or `requests=1,cpu=0.1`.
    pub(crate) fn from_setting(raw: &Raw) -> Result<Self, Invalid> {
        let mut weights = [0.0; NAMES.len()];
        for part in raw.split(',') {
            let (name, weight) = part.split_once('=').unwrap_or((part, "1"));
            let index = NAMES.iter().position(|known| *known == name.trim());
            let index = index.ok_or_else(|| parse::not_one_of(name, NAMES.into_iter()))?;
            weights[index] = parse::number(0.001..=1000.0)(&weight.into())
                .map_err(|cause| format!("a weight {cause}"))?;
        }
        Ok(Self(weights))
    }

    /// Whether the load is just what a load hint counts.
    pub(crate) fn is_requests(self) -> bool {
        self.0 == [1.0, 0.0, 0.0]
    }

    pub(crate) fn needs_cpu(self) -> bool {
        self.0[2] > 0.0
    }

    pub(super) fn of(self, load: &Load) -> f64 {
        let [requests, connections, cpu] = self.0;
        let percent = if self.needs_cpu() {
            100.0 * load.readings.lock().get(Readings::CPU).unwrap_or(0.0)
        } else {
            0.0
        };
        requests * f64::from(load.waiting())
            + connections * load.traffic.connections() as f64
            + cpu * percent
    }

    /// The load at which the backend begins to queue; `None` until it has been seen to.
    pub(super) fn natural_limit(self, load: &Load) -> Option<f64> {
        let [requests, connections, cpu] = self.0;
        let slots = if requests + connections > 0.0 { load.slots()? } else { 0.0 };
        Some((requests + connections) * slots + cpu * CPU_LIMIT)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_measure_is_a_name_or_weighted_names() {
        let parse = |text: &str| LoadMeasure::from_setting(&text.into());
        assert_eq!(parse("connections"), Ok(LoadMeasure([0.0, 1.0, 0.0])));
        assert_eq!(parse("requests=2, cpu=0.1"), Ok(LoadMeasure([2.0, 0.0, 0.1])));
        assert!(parse("request").unwrap_err().to_string().contains("did you mean"));
    }
}
