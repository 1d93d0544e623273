//! When a need to retire connections is acted on. Each retired connection costs a handshake, so this
//! is what keeps a site from a storm of them.

use std::time::{Duration, Instant};

use fareway_support::control::Excess;

/// How long a need must last first. A client agent's list is younger than this when it opens a
/// tunnel, so it will know not to come back.
const NOTICE: Duration = Duration::from_millis(300);
/// The least time between two rounds.
const ROUND: Duration = Duration::from_secs(2);
/// The most of its load that a replica sheds in a round, unless it is leaving or stalled.
pub(super) const MAX_PART: f64 = 0.6;
/// A round has helped if the excess is now under this part of the least so far.
const PROGRESS: f64 = 0.8;
/// After this many rounds that have not, there is a pause. It doubles with each further one.
const MAX_FUTILE_ROUNDS: u32 = 3;
const FIRST_PAUSE: Duration = Duration::from_secs(60);
const MAX_DOUBLINGS: u32 = 3;
/// A need to shed lapses while load is measured afresh, so it is over only after this long.
const LAPSE: Duration = Duration::from_secs(5);
/// Whatever happens, shedding may replace all connections this many times over, and then once in
/// this many seconds.
const MAX_ALLOWANCE: f64 = 3.0;
const SECONDS_PER_ALLOWANCE: f64 = 60.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Need {
    /// It is drained or unlisted, or its backend is down or refuses.
    Leave,
    /// Its backend answers nothing.
    Stalled,
    Over(Excess),
    /// It is much slower than another replica.
    Slow,
}

impl Need {
    fn part(self) -> f64 {
        if let Self::Over(excess) = self { excess.part } else { 1.0 }
    }
}

/// The rounds for one need.
struct Episode {
    is_leaving: bool,
    last_needed: Instant,
    next_round: Instant,
    least_part: f64,
    futile_rounds: u32,
}

#[derive(Default)]
pub(super) struct Schedule {
    episode: Option<Episode>,
    /// How much of the allowance is used, and as of when.
    used: Option<(f64, Instant)>,
}

impl Schedule {
    /// Returns the need, if it is time to act on it.
    pub(super) fn on_tick(&mut self, now: Instant, need: Option<Need>) -> Option<Need> {
        let is_leaving = need == Some(Need::Leave);
        self.episode.take_if(|e| e.is_leaving != is_leaving || now > e.last_needed + LAPSE);
        let Some(need) = need else {
            // The next need gets its own notice.
            self.episode.iter_mut().for_each(|e| e.next_round = e.next_round.max(now + NOTICE));
            return None;
        };
        let episode = self.episode.get_or_insert(Episode {
            is_leaving,
            last_needed: now,
            next_round: now + NOTICE,
            least_part: f64::INFINITY,
            futile_rounds: 0,
        });
        episode.last_needed = now;
        let refill = |at: Instant| (now - at).as_secs_f64() / SECONDS_PER_ALLOWANCE;
        let cost = match need {
            Need::Leave => 0.0,
            Need::Stalled => 1.0,
            _ => need.part().min(MAX_PART),
        };
        let used = self.used.map_or(0.0, |(used, at)| (used - refill(at)).max(0.0)) + cost;
        if now < episode.next_round || !is_leaving && used > MAX_ALLOWANCE {
            return None;
        }
        self.used = Some((used, now));
        if need.part() < episode.least_part * PROGRESS {
            episode.least_part = need.part();
            episode.futile_rounds = 0;
        }
        episode.futile_rounds += 1;
        episode.next_round = now + pause_after(episode.futile_rounds).unwrap_or(ROUND);
        Some(need)
    }

    /// The pause that the last round has begun, if it has.
    pub(super) fn pause(&self) -> Option<Duration> {
        pause_after(self.episode.as_ref()?.futile_rounds)
    }
}

fn pause_after(futile_rounds: u32) -> Option<Duration> {
    let doublings = futile_rounds.checked_sub(MAX_FUTILE_ROUNDS)?;
    Some(FIRST_PAUSE * (1 << doublings.min(MAX_DOUBLINGS)))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The rounds in `seconds`, each with its tenth of a second, given the need at each tenth.
    fn rounds(seconds: u64, need: impl Fn(u64) -> Option<Need>) -> Vec<(u64, Need)> {
        let start = Instant::now();
        let mut schedule = Schedule::default();
        let round = |tenth| {
            let now = start + Duration::from_millis(100 * tenth);
            Some((tenth, schedule.on_tick(now, need(tenth))?))
        };
        (0..10 * seconds).filter_map(round).collect()
    }

    fn times(seconds: u64, need: impl Fn(u64) -> Option<Need>) -> Vec<u64> {
        rounds(seconds, need).into_iter().map(|(tenth, _)| tenth).collect()
    }

    fn over(part: f64) -> Option<Need> {
        Some(Need::Over(Excess { part, rate: 1.0 }))
    }

    #[test]
    fn it_stops_when_load_does_not_follow() {
        for need in [Some(Need::Leave), Some(Need::Slow), over(0.5)] {
            assert_eq!(times(300, |_| need), [3, 23, 43, 643, 1843], "{need:?}");
        }
    }

    #[test]
    fn it_goes_on_while_the_excess_falls() {
        let falling = |tenth| over(0.6 * 0.7f64.powi(tenth as i32 / 20));
        assert_eq!(times(10, falling), [3, 23, 43, 63, 83]);
    }

    #[test]
    fn leaving_never_waits_for_a_pause() {
        let need = |tenth| match tenth {
            ..100 => over(0.5),
            150 => None,
            _ => Some(Need::Leave),
        };
        assert_eq!(times(16, need), [3, 23, 43, 103, 123, 143, 154]);
    }

    #[test]
    fn a_need_that_comes_and_goes_replaces_each_connection_about_once_a_minute() {
        let hour = rounds(3600, |tenth| over(0.5).filter(|_| tenth % 80 < 25));
        let replaced: f64 = hour.iter().map(|(_, need)| need.part()).sum();
        assert!((55.0..=63.0).contains(&replaced), "{replaced}");
    }
}
