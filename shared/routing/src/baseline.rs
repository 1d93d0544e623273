//! The part of every answer's time that load does not change, for a server with no agent.
//!
//! It is mostly distance. Left in, it would make a far server look as if each request held a worker
//! for a whole round trip, and a near one as if a few requests at once made a long queue. A
//! handshake cannot show it, since a relay on the way may answer that.

/// The baseline is this part of the quickest answer, less this many seconds: some of that was work.
const PART: f64 = 0.9;
const MIN_WORK: f64 = 0.005;
/// Seconds. Few round trips are longer, so the rest is work: the server has had no cheap request yet.
const MAX_DISTANCE: f64 = 0.3;
/// By what factor the quickest answer gives way with each answer, in case the route has changed.
const DRIFT: f64 = 1.001;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Baseline {
    quickest: Option<f64>,
}

impl Baseline {
    /// Takes the seconds to the head of an answer.
    pub(crate) fn add(&mut self, seconds: f64) {
        self.quickest = Some(self.quickest.map_or(seconds, |old| seconds.min(old * DRIFT)));
    }

    pub(crate) fn seconds(&self) -> f64 {
        self.quickest.map_or(0.0, |quickest| (PART * quickest - MIN_WORK).clamp(0.0, MAX_DISTANCE))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn most_of_the_quickest_answer_is_distance_unless_no_network_is_so_slow() {
        let after = |times: &[f64]| {
            let mut baseline = Baseline::default();
            times.iter().for_each(|seconds| baseline.add(*seconds));
            (baseline.seconds() * 1e3).round()
        };
        assert_eq!([after(&[0.9, 0.1, 0.5]), after(&[0.003]), after(&[2.0])], [85.0, 0.0, 300.0]);
    }
}
