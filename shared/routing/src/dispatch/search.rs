//! The search for a file that the first mirror lacks.
//!
//! Its [`Extent`] says how many are asked. Each miss starts two more attempts, so the time grows with
//! the logarithm of their number.

use std::time::{Duration, Instant};

use super::{Budgets, Dispatch, Replicas, Verdict};

/// The most mirrors that are asked at once.
const MAX_AT_ONCE: usize = 8;
/// How long the mirrors that have been asked may keep the next from being asked.
const WIDEN_AFTER: Duration = Duration::from_secs(1);
/// How long after the first miss the search gives up on mirrors that are silent, and on any.
const SILENT_LIMIT: Duration = Duration::from_secs(3);
const LIMIT: Duration = Duration::from_secs(8);

/// The wait is divided by the number of mirrors that lack the file, up to this.
const MAX_DIVISOR: usize = 4;

/// How far a search goes before it believes that there is no such file.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Extent {
    /// Any one mirror may be the only one that has it, so all are asked, up to the bound on attempts.
    #[default]
    Everywhere,
    /// Until this many `mirrors` have said so. After the first, the others have the `wait` to answer,
    /// or twice as long as that took; each further one that says so shortens the wait.
    Some {
        /// With the first.
        mirrors: usize,
        /// From the first's answer.
        wait: Duration,
    },
}

pub(super) struct Search {
    extent: Extent,
    /// When the first miss came.
    began: Option<Instant>,
    next_look: Option<Instant>,
    /// How many mirrors have said that there is no such file, and when the first did, after how long.
    absences: usize,
    first_absence: Option<(Instant, Duration)>,
    /// When those are believed, whoever has yet to answer.
    ends: Option<Instant>,
}

impl Search {
    pub(super) fn deadline(&self) -> Option<Instant> {
        self.next_look.into_iter().chain(self.ends).min()
    }
}

impl<P: Replicas> Dispatch<P> {
    /// For a request that only reads, among mirrors of which any number may be wrong. If none has
    /// answered `by` then, more are asked even though the first lives.
    pub fn searching(self, extent: Extent, by: Option<Instant>) -> Self {
        let (began, first_absence, ends) = Default::default();
        let search = Search { extent, began, next_look: by, absences: 0, first_absence, ends };
        Self { search: Some(search), ..self }
    }

    pub(super) fn on_absence(&mut self, now: Instant, number: usize) {
        let Some(search) = &mut self.search else { return };
        search.absences += 1;
        let (first, time) =
            *search.first_absence.get_or_insert((now, now - self.tries[number].started));
        if let Extent::Some { wait, .. } = search.extent {
            let wait = wait / search.absences.min(MAX_DIVISOR) as u32;
            search.ends = Some(first + wait.max(2 * time).min(LIMIT));
        }
    }

    pub(super) fn on_miss(&mut self, now: Instant, replicas: &mut P) {
        let Some(search) = &mut self.search else { return };
        if search.began.is_none() {
            (search.began, search.next_look) = (Some(now), Some(now + WIDEN_AFTER));
        }
        // The second mirror is asked alone, unless it is likely to lack the file too.
        let is_routine = search.extent != Extent::Everywhere && search.absences > 0;
        for _ in 0..if is_routine { 2 } else { self.count(Verdict::Missing).min(2) } {
            if self.running().filter(|tried| !tried.is_silent).count() < MAX_AT_ONCE {
                self.widen(now, replicas);
            }
        }
    }

    /// Asks one more mirror, if the extent allows.
    fn widen(&mut self, now: Instant, replicas: &mut P) -> bool {
        let has_room = self.search.as_ref().is_some_and(|search| match search.extent {
            Extent::Everywhere => true,
            Extent::Some { mirrors, .. } => {
                search.absences + self.running().filter(|tried| !tried.is_silent).count() < mirrors
            }
        });
        has_room && self.start_elsewhere(now, false, None, replicas)
    }

    pub(super) fn on_search_deadline(&mut self, now: Instant, replicas: &mut P) {
        if self.search.as_ref().is_some_and(|search| search.ends.is_some_and(|at| now >= at)) {
            self.is_done = true;
            return;
        }
        let is_due = |search: &&mut Search| search.next_look.is_some_and(|at| now >= at);
        let Some(search) = self.search.as_mut().filter(is_due) else { return };
        search.next_look = Some(now + WIDEN_AFTER);
        let Some(began) = search.began else {
            let has_live = replicas.has_live(&|replica| self.is_open(replica));
            if has_live
                && self.running().count() < super::MAX_AT_ONCE
                && replicas.spend(Budgets::spend_on_dead)
            {
                self.start_elsewhere(now, false, None, replicas);
            }
            return;
        };
        // An attempt from before the miss is the request itself, which may simply be long.
        let is_over = now >= began + LIMIT && self.running().all(|tried| tried.started >= began);
        let is_widened = !is_over && self.widen(now, replicas);
        let is_in_vain = now >= began + SILENT_LIMIT && self.running().all(|tried| tried.is_silent);
        self.is_done = is_over || is_in_vain && !is_widened;
    }
}
