//! Whether the same work has grown slower with more of it in progress.
//!
//! Slow requests pile up by themselves, so a high count beside long times proves nothing. The
//! question is whether a request that met more others *on arrival* is less likely to have ended by
//! a given age. That is a log-rank test for trend, which also uses the requests that are still
//! waiting, and so decides long before the backlog has come back.
//!
//! Three things guard against a false alarm. Requests are compared only within their class. A
//! slight slowing does not count. And the trend must survive a cut at any one moment, since
//! a sudden change to slower work raises both the times and the count.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use fareway_routing::Class;

use super::{Pass, QUICK};

/// Samples are kept for each of a ladder of counts, with this many rungs to a doubling. So they
/// span the whole of a pile-up, whatever its rate.
const RUNGS_TO_DOUBLE: f64 = 2.0;
const SAMPLES_PER_RUNG: usize = 96;
/// A sample that has not ended keeps its place for this long. None is used past its life.
const HOLD: Duration = Duration::from_secs(5);
const LIFE: Duration = Duration::from_secs(30);
/// Times may grow by this power of the count without counting as slower. In a queue it is 1.
const TOLERATED_POWER: f64 = 0.1;
/// The standard errors by which the trend must stand out.
const SIGNIFICANCE: f64 = 3.0;
/// Classes with fewer samples are compared with each other.
const MIN_PER_CLASS: usize = 4;
/// The fewest answers that the time with the least load is taken from.
const UNLOADED_SAMPLES: usize = 4;
/// One that took this many times their median met the load that came after it.
const UNLOADED_OUTLIER: f64 = 4.0;

struct Sample {
    pass: Pass,
    /// Its seconds once it has ended, and whether by an answer.
    end: Option<(f64, bool)>,
}

impl Sample {
    fn is_alive(&self, now: Instant) -> bool {
        now < self.pass.started + LIFE
    }
}

/// A sample as the test sees it.
struct Observation {
    id: u64,
    /// 0 for the rare classes.
    group: usize,
    /// The root of the count. A logarithm would stress the low counts, at which nothing queues.
    load: f64,
    /// How long it has lasted so far, less the slowing that is tolerated.
    time: f64,
    is_answered: bool,
}

#[derive(Default)]
pub(super) struct Evidence {
    rungs: Vec<VecDeque<Sample>>,
    /// The cut that last explained the trend away. Trying it first usually spares all the others.
    last_cut: u64,
}

fn rung_of(count: usize) -> usize {
    ((count as f64).log2() * RUNGS_TO_DOUBLE) as usize
}

impl Evidence {
    pub(super) fn on_start(&mut self, pass: Pass) {
        let rung = rung_of(pass.count);
        if self.rungs.len() <= rung {
            self.rungs.resize_with(rung + 1, VecDeque::new);
        }
        // What lies well above is from a pile-up that has passed.
        self.rungs.iter_mut().skip(rung + 2).for_each(VecDeque::clear);
        let samples = &mut self.rungs[rung];
        if samples.len() == SAMPLES_PER_RUNG {
            samples.pop_front_if(|old| old.end.is_some() || pass.started > old.pass.started + HOLD);
        }
        if samples.len() < SAMPLES_PER_RUNG {
            samples.push_back(Sample { pass, end: None });
        }
    }

    pub(super) fn on_end(&mut self, pass: &Pass, seconds: f64, is_answered: bool) {
        let Some(samples) = self.rungs.get_mut(rung_of(pass.count)) else { return };
        match samples.binary_search_by_key(&pass.id, |sample| sample.pass.id) {
            Ok(index) if seconds < QUICK => drop(samples.remove(index)),
            Ok(index) => samples[index].end = Some((seconds, is_answered)),
            Err(_) => {}
        }
    }

    /// The mean seconds of the answers that met the fewest others. Those over `longest` are left
    /// out: they were slow for another reason.
    pub(super) fn unloaded_time(&self, now: Instant, longest: f64) -> Option<f64> {
        let mut times = Vec::new();
        for rung in &self.rungs {
            let ends =
                rung.iter().filter(|sample| sample.is_alive(now)).filter_map(|sample| sample.end);
            times.extend(ends.filter(|end| end.1 && end.0 <= longest).map(|end| end.0));
            if times.len() >= UNLOADED_SAMPLES {
                times.sort_by(f64::total_cmp);
                let most = UNLOADED_OUTLIER * times[(times.len() - 1) / 2];
                times.retain(|&time| time <= most);
                return Some(times.iter().sum::<f64>() / times.len() as f64);
            }
        }
        None
    }

    pub(super) fn shows_slowing(&mut self, now: Instant) -> bool {
        let mut observations = self.observe(now);
        observations.sort_by(|a, b| b.time.total_cmp(&a.time));
        let mut cuts =
            [self.last_cut, 0].into_iter().chain(observations.iter().map(|seen| seen.id));
        let explaining = cuts.find(|&cut| trend(&observations, cut) < SIGNIFICANCE);
        self.last_cut = explaining.unwrap_or(0);
        explaining.is_none()
    }

    fn observe(&self, now: Instant) -> Vec<Observation> {
        let so_far = |sample: &Sample| {
            let age = now.saturating_duration_since(sample.pass.started).as_secs_f64();
            (sample.pass, sample.end.unwrap_or((age, false)))
        };
        let slow: Vec<_> = self
            .rungs
            .iter()
            .flatten()
            .filter(|sample| sample.is_alive(now))
            .map(so_far)
            .filter(|(_, end)| end.0 >= QUICK)
            .collect();
        let mut classes: Vec<(Class, usize)> = Vec::new();
        for (pass, _) in &slow {
            match classes.iter_mut().find(|(class, _)| *class == pass.class) {
                Some((_, count)) => *count += 1,
                None => classes.push((pass.class, 1)),
            }
        }
        classes.retain(|(_, count)| *count >= MIN_PER_CLASS);
        let observe = |(pass, (seconds, is_answered)): (Pass, (f64, bool))| Observation {
            id: pass.id,
            group: classes
                .iter()
                .position(|(class, _)| *class == pass.class)
                .map_or(0, |at| at + 1),
            load: (pass.count as f64).sqrt(),
            time: seconds / (pass.count as f64).powf(TOLERATED_POWER),
            is_answered,
        };
        slow.into_iter().map(observe).collect()
    }
}

/// By how many standard errors answers came from lower counts than those that lasted at least as
/// long. `observations` are longest first. Those from the id `cut` on are compared only with each
/// other.
fn trend(observations: &[Observation], cut: u64) -> f64 {
    let groups = observations.iter().map(|observation| observation.group).max().unwrap_or(0) + 1;
    // For each group and side of the cut: how many have lasted, and the sums of their loads
    // and of the squares.
    let mut lasting = vec![[[0.0; 3]; 2]; groups];
    let mut score = 0.0;
    let mut variance = 0.0f64;
    for Observation { id, group, load, is_answered, .. } in observations {
        let [number, sum, squares] = &mut lasting[*group][usize::from(*id >= cut)];
        *number += 1.0;
        *sum += load;
        *squares += load * load;
        if *is_answered {
            let mean = *sum / *number;
            // Early answers weigh more: over a long life, requests meet much the same load.
            score += (mean - load) * *number;
            variance += (*squares / *number - mean * mean).max(0.0) * number.powi(2);
        }
    }
    // With no spread among the counts, the score is only rounding.
    if variance > 1e-3 { score / variance.sqrt() } else { 0.0 }
}
