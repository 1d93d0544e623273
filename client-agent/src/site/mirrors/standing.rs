//! One mirror's record of wrong answers, and for how long it is set aside.
//!
//! A mirror that is *set aside* is asked only when no other has the answer. When its time is up it
//! is drawn as usual; one more wrong answer then sets it aside for twice as long.

use std::sync::Arc;
use std::time::{Duration, Instant};

use fareway_formats::address::Origin;
use http::StatusCode;
use tokio::sync::OnceCell;

use super::{Reason, Tokens};

/// Any mirror lacks a file now and then, so it takes this many in a row.
const ABSENCES: u32 = 3;
/// The first time aside: for a fault that may pass, and for one that seldom does.
const SHORT_TIME: Duration = Duration::from_secs(15);
const LONG_TIME: Duration = Duration::from_secs(60);
const MAX_DOUBLINGS: u32 = 5;
/// How many shapes of answer have their vetting remembered.
const MAX_VETTINGS: usize = 8;

/// Whether a mirror gives answers of one shape whatever it is asked.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Vetting {
    /// If it does: the length of its answer for a name that cannot exist, where that is known.
    pub(crate) catch_all: Option<Option<u64>>,
    pub(crate) expires: Instant,
}

#[derive(Default)]
pub(crate) struct Standing {
    /// Its latest fault, until it next answers rightly.
    pub(super) reason: Option<Reason>,
    faults_in_a_row: u32,
    times_aside: u32,
    pub(super) aside_until: Option<Instant>,
    /// Whether it has answered rightly since its last fault.
    pub(crate) has_served: bool,
    /// Whether it has ever served a file with `Last-Modified`.
    pub(super) sends_dates: bool,
    /// Whether it has given an index that could be parsed, and one that differed from another mirror's
    /// only in length.
    pub(crate) has_shown_index: bool,
    pub(crate) has_own_links: bool,
    /// Whether it ignores a range, and several in one request.
    pub(crate) ignores_ranges: [bool; 2],
    /// A status other than 404 by which it has said that a file does not exist.
    pub(crate) absence_status: Option<StatusCode>,
    /// Until when it is not waited for, since it has kept a request waiting in vain.
    pub(super) late_until: Option<Instant>,
    pub(crate) tokens: Option<Arc<Tokens>>,
    /// A server at which its redirects have found the file, and until when that is relied on.
    pub(crate) good_redirect: Option<(Origin, Instant)>,
    vettings: Vec<(u64, Arc<OnceCell<Vetting>>)>,
}

impl Standing {
    /// Returns whether this sets it aside.
    pub(super) fn on_fault(&mut self, now: Instant, reason: Reason) -> bool {
        let is_busy = matches!(reason, Reason::Busy(_));
        if reason == Reason::IgnoresRanges || self.is_aside(now) && !is_busy {
            return false;
        }
        self.has_served = false;
        self.reason = Some(reason);
        self.faults_in_a_row = self.faults_in_a_row.saturating_add(1);
        let factor = 1 << self.times_aside.min(MAX_DOUBLINGS);
        let time = match reason {
            Reason::Error(_) => return false,
            _ if reason.is_absence() && self.faults_in_a_row < ABSENCES => return false,
            Reason::Busy(time) => time,
            Reason::Refusal(_) | Reason::DeadEnd | Reason::Empty | Reason::CutShort => {
                SHORT_TIME * factor
            }
            _ => LONG_TIME * factor,
        };
        self.times_aside = self.times_aside.saturating_add(1);
        self.aside_until = Some(now + time);
        true
    }

    /// An answer as a last resort clears nothing: a stale mirror has most files.
    pub(super) fn on_right_answer(&mut self, now: Instant) {
        if !self.is_aside(now) {
            self.has_served = true;
            self.reason = None;
            self.faults_in_a_row = 0;
            self.times_aside = 0;
            self.aside_until = None;
        }
    }

    pub(super) fn is_aside(&self, now: Instant) -> bool {
        self.aside_until.is_some_and(|until| now < until)
    }

    /// Whether it is set aside for more than lacking files. One that only lags may still be the best for
    /// some of them.
    pub(super) fn is_broken(&self, now: Instant) -> bool {
        let only_lags = |reason: Reason| reason.is_absence() || matches!(reason, Reason::Behind(_));
        self.is_aside(now) && !self.reason.is_some_and(only_lags)
    }

    pub(super) fn is_late(&self, now: Instant) -> bool {
        self.late_until.is_some_and(|until| now < until)
    }

    /// Whether it has asked not to be asked, even as a last resort.
    pub(super) fn is_resting(&self, now: Instant) -> bool {
        self.is_aside(now) && matches!(self.reason, Some(Reason::Busy(_)))
    }

    /// The vetting of its answers of this `shape`, which is empty if one is due. Requests that come
    /// meanwhile share it.
    pub(crate) fn vetting(&mut self, now: Instant, shape: u64) -> Arc<OnceCell<Vetting>> {
        self.vettings.retain(|(_, cell)| cell.get().is_none_or(|vetting| now < vetting.expires));
        if let Some((_, cell)) = self.vettings.iter().find(|(known, _)| *known == shape) {
            return cell.clone();
        }
        self.vettings.truncate(MAX_VETTINGS - 1);
        self.vettings.insert(0, (shape, Arc::default()));
        self.vettings[0].1.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_time_aside_doubles_until_a_right_answer() {
        let mut standing = Standing::default();
        let mut now = Instant::now();
        for time in [LONG_TIME, LONG_TIME * 2] {
            assert!(standing.on_fault(now, Reason::Parked));
            standing.on_right_answer(now);
            now += time;
            assert_eq!(standing.aside_until, Some(now));
        }
        standing.on_right_answer(now);
        standing.on_fault(now, Reason::Parked);
        assert_eq!(standing.aside_until, Some(now + LONG_TIME));
    }

    #[test]
    fn a_missing_file_counts_only_in_a_row() {
        let mut standing = Standing::default();
        let now = Instant::now();
        let lacks = |s: &mut Standing| s.on_fault(now, Reason::Refusal(StatusCode::NOT_FOUND));
        assert!(!lacks(&mut standing) && !lacks(&mut standing));
        standing.on_right_answer(now);
        assert_eq!([(); 3].map(|()| lacks(&mut standing)), [false, false, true]);
    }
}
