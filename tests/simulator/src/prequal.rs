//! Prequal: Wydrowski, Kleinberg, Rumble and Archer, *Load is not what you should balance*, NSDI
//! 2024.
//!
//! Each request sends probes to a few servers, which answer with their requests in flight and
//! their recent latency at that count. A request goes to the quickest server in the pool of
//! answers whose count is not among the highest; if all are, to that with the lowest count.

use std::collections::VecDeque;

pub(super) const PROBES_PER_REQUEST: usize = 3;
const REMOVALS_PER_REQUEST: f64 = 1.0;
const POOL: usize = 16;
/// Seconds for which an answer is used.
const LIFE: f64 = 1.0;
/// The quantile of counts above which a server is hot: 2 to the power of -0.25.
const HOT: f64 = 0.84;
/// How many counts that quantile is taken over.
const COUNTS: usize = 64;

/// A server's answer to a probe.
#[derive(Clone, Copy, Debug)]
pub(super) struct Report {
    pub(super) server: usize,
    pub(super) in_flight: usize,
    pub(super) latency: f64,
}

struct Pooled {
    report: Report,
    received: f64,
    uses: f64,
}

#[derive(Default)]
pub(super) struct Prequal {
    /// Oldest first.
    pool: Vec<Pooled>,
    counts: VecDeque<usize>,
    removes_oldest: bool,
}

impl Prequal {
    pub(super) fn on_report(&mut self, time: f64, report: Report) {
        self.pool.retain(|pooled| pooled.report.server != report.server);
        self.pool.drain(..usize::from(self.pool.len() == POOL));
        self.pool.push(Pooled { report, received: time, uses: 0.0 });
        self.counts.drain(..usize::from(self.counts.len() == COUNTS));
        self.counts.push_back(report.in_flight);
    }

    /// `None` if the pool is too small to choose from, and the choice is left to chance.
    pub(super) fn choose(
        &mut self,
        time: f64,
        servers: usize,
        allows: impl Fn(usize) -> bool,
    ) -> Option<usize> {
        self.pool.retain(|pooled| time < pooled.received + LIFE);
        if self.pool.len() < 2 {
            return None;
        }
        let mut counts = Vec::from(self.counts.clone());
        counts.sort_unstable();
        let most_cold = counts[(counts.len() as f64 * HOT) as usize];
        let badness = |pooled: &Pooled| match pooled.report {
            report if report.in_flight > most_cold => (report.in_flight, 0),
            report => (0, report.latency.to_bits()),
        };
        let allowed = self.pool.iter_mut().filter(|pooled| allows(pooled.report.server));
        let best = allowed.min_by_key(|pooled| badness(pooled))?;
        best.report.in_flight += 1;
        best.uses += 1.0;
        let server = best.report.server;

        // An answer is reused as often as it takes to keep the pool from draining.
        let fresh = PROBES_PER_REQUEST as f64 * (1.0 - POOL as f64 / servers as f64);
        let reuses = 2.0 / (fresh - REMOVALS_PER_REQUEST).max(0.0);
        self.pool.retain(|pooled| pooled.uses < reuses.max(1.0));
        self.removes_oldest = !self.removes_oldest;
        let worst = (0..self.pool.len()).max_by_key(|&index| badness(&self.pool[index]));
        if let Some(worst) = worst {
            self.pool.remove(if self.removes_oldest { 0 } else { worst });
        }
        Some(server)
    }
}

/// A server's recent latency at each count of requests in flight.
#[derive(Default)]
pub(super) struct Latencies(Vec<VecDeque<f64>>);

impl Latencies {
    const KEPT: usize = 9;
    const MAX_IN_FLIGHT: usize = 256;

    pub(super) fn add(&mut self, in_flight: usize, seconds: f64) {
        let in_flight = in_flight.min(Self::MAX_IN_FLIGHT);
        self.0.resize_with(self.0.len().max(in_flight + 1), VecDeque::new);
        let recent = &mut self.0[in_flight];
        recent.drain(..usize::from(recent.len() == Self::KEPT));
        recent.push_back(seconds);
    }

    /// The median at this count, or at the nearest below it that has any.
    pub(super) fn at(&self, in_flight: usize) -> f64 {
        let nearest = self.0.iter().take(in_flight + 1).rfind(|recent| !recent.is_empty());
        let mut recent: Vec<f64> = nearest.into_iter().flatten().copied().collect();
        recent.sort_by(f64::total_cmp);
        recent.get(recent.len() / 2).copied().unwrap_or(0.0)
    }
}
