//! A server agent with one more policy and one more monitor.
//!
//! ```sh
//! cargo run --example custom_policy -- --manifest site.xml --policy same-region --monitor night
//! ```

use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use fareway_server_agent::{Candidate, Extensions, Monitor, Policy, Readings, Request};

/// Prefers a `<file region="…">` that matches the request's `X-Region`, and by night the version
/// that costs its server least.
#[derive(Default)]
struct SameRegion {
    is_night: AtomicBool,
}

impl Policy for SameRegion {
    fn rank(&self, request: &Request<'_>, candidates: &mut [Candidate<'_>]) {
        let sign = if self.is_night.load(Relaxed) { 1.0 } else { -1.0 };
        candidates.sort_by(|a, b| (sign * a.load()).total_cmp(&(sign * b.load())));
        candidates
            .sort_by_key(|candidate| candidate.attribute("region") != request.field("x-region"));
    }

    fn on_tick(&self, _: Duration, readings: &Readings) {
        self.is_night.store(readings.get("night") == Some(1.0), Relaxed);
    }
}

/// Full from 02:00 to 03:00 UTC, when the backups run.
struct Night;

impl Monitor for Night {
    fn utilisation(&mut self) -> f64 {
        let hour = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() / 3600 % 24;
        f64::from(hour == 2)
    }
}

fn main() -> ExitCode {
    Extensions::default()
        .policy("same-region", SameRegion::default())
        .monitor("night", Night)
        .main()
}
