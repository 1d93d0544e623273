//! How fast a replica sends large bodies, which is kept apart from how soon it answers.

use std::time::Instant;

use super::costs::Costs;
use super::model::Model;
use super::{Class, Pending};

/// Treats each body as a request for one megabyte. It takes no room until there has been one.
#[derive(Clone, Debug, Default)]
pub(crate) struct Throughput(Option<Box<(Model, Costs)>>);

impl Throughput {
    pub(crate) fn start(&mut self, now: Instant) -> Pending {
        let (model, costs) = &mut **self.0.get_or_insert_default();
        model.start(now, Class::default(), costs)
    }

    /// `rate` is in bytes a second, if the replica was what limited it.
    pub(crate) fn end(&mut self, now: Instant, transfer: &Pending, rate: Option<f64>) {
        if let Some((model, costs)) = self.0.as_deref_mut() {
            model.end(now, transfer, rate.map(|rate| 1e6 / rate.max(1.0)), costs);
        }
    }

    /// Seconds for one more body of `bytes`. Until one has been timed, it is assumed to take none.
    pub(crate) fn time(&self, now: Instant, bytes: u64) -> f64 {
        let Some((model, costs)) = self.0.as_deref().filter(|(m, _)| bytes > 0 && m.has_learned())
        else {
            return 0.0;
        };
        let cost = costs.overall(true);
        let forecast = model.forecast(now, &cost, costs, model.slowness.value(), 1.0, None);
        (forecast.alone + forecast.wait) * bytes as f64 / 1e6
    }
}
