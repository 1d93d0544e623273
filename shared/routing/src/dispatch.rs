//! When one request is tried again, when it is copied, and which answer its client gets.
//!
//! A retry follows an attempt that has ended. A copy runs beside one that has not, so the request
//! may be acted on twice; it is made only for a replica that is shown dead, or where the user has
//! allowed more.

mod search;

use std::time::{Duration, Instant};

use smallvec::SmallVec;

pub use self::search::Extent;
use self::search::Search;
use super::liveness::MIN_QUIET;
use super::{Budgets, Finding};

/// Bounds for one request: on attempts of any kind, on those that reached a server and failed,
/// on replicas that lacked the file, and on attempts at once at replicas that live.
const MAX_ATTEMPTS: usize = 32;
const MAX_FAILED: usize = 3;
const MAX_MISSING: usize = 4;
const MAX_AT_ONCE: usize = 3;
/// After this many hand-backs a request waits wherever it is sent, unless that has stalled.
const MAX_BUSY_OFFERS: usize = 3;
/// From this attempt on, a request offers nothing, so that its last attempts are served.
const MAX_OFFERS: usize = 16;
/// How soon a copy that could not be made, or a 4xx that is held back, is thought of again.
const RECONSIDER: Duration = Duration::from_millis(100);
/// How long a 4xx is held back for a silent twin attempt, which may still bring the true answer.
const HOLD: Duration = Duration::from_secs(5);

/// When a request may be copied.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Hedging {
    /// Never: it does more than read, or belongs to a session.
    #[default]
    Never,
    /// When its replica is dead.
    IfDead,
    /// When its replica is dead and it has waited this long, since moving has a cost of its own.
    IfDeadAfter(Duration),
    /// When its replica is dead, or it is late and another has room.
    IfLate,
}

/// When a server agent may hand a request back, before it has begun it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum MayHandBack {
    /// Never.
    #[default]
    None,
    /// If its backend has stopped answering.
    IfStalled,
    /// Also if the request would wait so long that another replica is the better choice.
    IfBusy,
}

/// How an attempt went.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    /// This is the answer.
    Good,
    /// This is the answer, but a 4xx, which a twin attempt may have caused: a link that works
    /// once is gone for whichever comes second.
    ClientError,
    /// It failed, and must not be repeated.
    Final,
    /// It reached no web server, so another attempt adds no load.
    Unsent,
    /// As `Unsent`, but only because there is a rescuer to go to. It may come back.
    TurnedAway,
    /// As `Unsent`, but only because of its [`MayHandBack`].
    HandedBack,
    /// It failed, and may be repeated.
    Failed,
    /// The replica lacks what another may have.
    Missing,
    /// As `Missing`, but its answer does not even say that there is no such file.
    Wrong,
}

/// When an attempt is due a look, counted from its start.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    /// How long its replica may be silent before that is abnormal.
    pub suspect_after: Duration,
    /// When it is late.
    pub late_after: Duration,
}

/// Where a further attempt may go.
pub struct Target<'a, R> {
    /// Whether it may go to a replica.
    pub allows: &'a dyn Fn(&R) -> bool,
    /// Whether it may go to an ejected one, if no other is allowed.
    pub or_ejected: bool,
    /// What it offers to a replica.
    pub offer: &'a dyn Fn(&R) -> MayHandBack,
}

/// The replicas of a site, as a [`Dispatch`] needs them.
pub trait Replicas {
    /// Names a replica.
    type Replica: PartialEq;
    /// Names an attempt.
    type Attempt;

    /// The attempt's replica.
    fn replica(attempt: &Self::Attempt) -> &Self::Replica;
    /// When the attempt is due a look.
    fn timing(attempt: &Self::Attempt) -> Timing;
    /// Chooses a replica and sends the request there. `None` if the target allows none.
    fn start(&mut self, now: Instant, target: Target<'_, Self::Replica>) -> Option<Self::Attempt>;
    /// Whether the attempt's replica is listed and not ejected.
    fn is_live(&self, attempt: &Self::Attempt) -> bool;
    /// Whether a replica is live that satisfies `allows`.
    fn has_live(&self, allows: &dyn Fn(&Self::Replica) -> bool) -> bool;
    /// Whether another replica could answer a late attempt soon, with no queue to lengthen.
    fn has_room_elsewhere(&self, now: Instant, attempt: &Self::Attempt) -> bool;
    /// Whether every other replica has a queue so long that overload could explain the silence.
    fn are_others_behind(&self, now: Instant, attempt: &Self::Attempt) -> bool;
    /// Whether silence proves the attempt's replica dead. That of a server agent does; a bare
    /// server may have no worker free even for a probe.
    fn is_silence_proof(&self, attempt: &Self::Attempt) -> bool;
    /// Checks the replica's [`Liveness`](super::Liveness), and sends a probe if that asks for one.
    fn check(
        &mut self,
        now: Instant,
        attempt: &Self::Attempt,
        since: Instant,
        quiet: Duration,
    ) -> Finding;
    /// Draws on the site's budgets.
    fn spend(&mut self, spend: fn(&mut Budgets) -> bool) -> bool;
}

struct Tracked<A> {
    attempt: A,
    started: Instant,
    /// `None` while it runs.
    verdict: Option<Verdict>,
    /// When it is next looked at for silence, and for lateness.
    checks: Option<Instant>,
    late: Option<Instant>,
    is_copied: bool,
    /// Whether its replica has left a probe unanswered, and whether that proves it dead.
    is_silent: bool,
    is_dead: bool,
}

/// One request's attempts, numbered from 0 in the order that the [`Replicas`] started them.
///
/// Its driver reports each verdict, and calls [`on_deadline`](Self::on_deadline) when the
/// [`deadline`](Self::deadline) comes, until [`is_done`](Self::is_done).
pub struct Dispatch<P: Replicas> {
    hedging: Hedging,
    tries: SmallVec<[Tracked<P::Attempt>; 1]>,
    /// The verdict of the answer that the client gets if nothing better comes.
    kept: Option<Verdict>,
    /// Until when a kept 4xx waits for the attempts that still run.
    held_until: Option<Instant>,
    /// `Some` if the replicas are mirrors, of which any number may be wrong.
    search: Option<Search>,
    is_done: bool,
}

impl<P: Replicas> Dispatch<P> {
    /// Follows a request whose `first` attempt has just started.
    pub fn new(now: Instant, first: P::Attempt, hedging: Hedging) -> Self {
        let mut dispatch = Self {
            hedging,
            tries: SmallVec::new(),
            kept: None,
            held_until: None,
            search: None,
            is_done: false,
        };
        dispatch.add(now, first);
        dispatch
    }

    /// Whether the answer that was kept last is the client's.
    pub fn is_done(&self) -> bool {
        self.is_done
    }

    /// Every attempt, with its verdict if it has ended.
    pub fn attempts(&self) -> impl Iterator<Item = (&P::Attempt, Option<Verdict>)> {
        self.tries.iter().map(|tried| (&tried.attempt, tried.verdict))
    }

    /// When something may need doing though no attempt has ended.
    pub fn deadline(&self) -> Option<Instant> {
        self.running()
            .flat_map(|tried| [tried.checks, tried.late])
            .chain([self.held_until, self.search.as_ref().and_then(Search::deadline)])
            .flatten()
            .min()
    }

    /// Looks at the attempts that are due a look.
    pub fn on_deadline(&mut self, now: Instant, replicas: &mut P) {
        self.on_search_deadline(now, replicas);
        if self.is_done {
            return;
        }
        if self.held_until.is_some_and(|until| now >= until) {
            // An attempt whose replica is alive is worth waiting for, however long it takes.
            let is_in_vain = self.running().all(|tried| tried.is_silent);
            self.is_done = is_in_vain;
            self.held_until = Some(now + RECONSIDER);
            if self.is_done {
                return;
            }
        }
        for number in 0..self.tries.len() {
            let tried = &self.tries[number];
            let is_due =
                |at: Option<Instant>| tried.verdict.is_none() && at.is_some_and(|at| now >= at);
            let is_suspect = is_due(tried.checks);
            let is_late = is_due(tried.late);
            if is_late {
                self.on_late(now, number, replicas);
            }
            if is_suspect {
                self.on_silence(now, number, replicas);
            }
        }
    }

    /// Takes the verdict of an attempt. Returns whether its answer replaces the one kept so far.
    pub fn on_verdict(
        &mut self,
        now: Instant,
        number: usize,
        verdict: Verdict,
        replicas: &mut P,
    ) -> bool {
        if verdict == Verdict::Missing {
            self.on_absence(now, number);
        }
        let verdict = if verdict == Verdict::Wrong { Verdict::Missing } else { verdict };
        self.tries[number].verdict = Some(verdict);
        let has_twin = self.running().any(|tried| !tried.is_dead);
        let is_answer = verdict == Verdict::Good || verdict == Verdict::ClientError && !has_twin;
        let is_kept = is_answer || self.kept.is_none_or(|kept| replaces(verdict, kept));
        self.kept = if is_kept { Some(verdict) } else { self.kept };
        if !is_answer && self.kept != Some(Verdict::ClientError) {
            self.retry(now, number, verdict, replicas);
        }
        if matches!(verdict, Verdict::ClientError | Verdict::Missing) && has_twin {
            self.held_until.get_or_insert(now + HOLD);
        }
        let is_dead = self.running().all(|tried| tried.is_dead);
        let has_response =
            matches!(self.kept, Some(Verdict::ClientError | Verdict::Missing | Verdict::Failed));
        self.is_done = is_answer || self.running().next().is_none() || is_dead && has_response;
        is_kept
    }

    fn running(&self) -> impl Iterator<Item = &Tracked<P::Attempt>> {
        self.tries.iter().filter(|tried| tried.verdict.is_none())
    }

    fn count(&self, verdict: Verdict) -> usize {
        self.tries.iter().filter(|tried| tried.verdict == Some(verdict)).count()
    }

    fn add(&mut self, now: Instant, attempt: P::Attempt) {
        let timing = P::timing(&attempt);
        self.tries.push(Tracked {
            attempt,
            started: now,
            verdict: None,
            checks: Some(now + timing.suspect_after.max(MIN_QUIET)),
            late: (self.hedging == Hedging::IfLate).then(|| now + timing.late_after),
            is_copied: false,
            is_silent: false,
            is_dead: false,
        });
    }

    fn on_late(&mut self, now: Instant, number: usize, replicas: &mut P) {
        let is_copied = replicas.has_room_elsewhere(now, &self.tries[number].attempt)
            && self.copy(now, number, Budgets::spend_on_late, replicas);
        self.tries[number].late = (!is_copied).then(|| now + RECONSIDER);
    }

    /// Even a request that cannot be copied is watched, so that others are spared its replica.
    fn on_silence(&mut self, now: Instant, number: usize, replicas: &mut P) {
        let Tracked { attempt, started, .. } = &self.tries[number];
        let waited = now - *started;
        let finding = replicas.check(now, attempt, *started, P::timing(attempt).suspect_after);
        let is_dead = finding == Finding::Dead && replicas.is_silence_proof(attempt);
        let may_copy = match self.hedging {
            Hedging::Never => false,
            Hedging::IfDeadAfter(least) => waited >= least,
            Hedging::IfDead | Hedging::IfLate => true,
        };
        // A bare server may only be overloaded. If the others are too, a copy would feed that.
        let is_worth_it = || is_dead || !replicas.are_others_behind(now, attempt);
        if finding == Finding::Dead && may_copy && is_worth_it() {
            self.copy(now, number, Budgets::spend_on_dead, replicas);
        }
        let tried = &mut self.tries[number];
        tried.is_silent = finding == Finding::Dead;
        tried.is_dead = is_dead;
        tried.checks = Some(match finding {
            Finding::Wait(at) | Finding::Probe(at) => at,
            Finding::Dead => now + RECONSIDER,
        });
    }

    /// Copies an attempt unless that has been done. Returns whether it has a copy now.
    fn copy(
        &mut self,
        now: Instant,
        number: usize,
        spend: fn(&mut Budgets) -> bool,
        replicas: &mut P,
    ) -> bool {
        let may_copy = !self.tries[number].is_copied
            && self.running().filter(|tried| !tried.is_silent).count() < MAX_AT_ONCE
            && self.kept != Some(Verdict::ClientError);
        let has_live = may_copy && replicas.has_live(&|replica| self.is_open(replica));
        let can_come_back = may_copy && self.turned_away().is_some();
        if (has_live || can_come_back) && replicas.spend(spend) {
            self.tries[number].is_copied =
                self.start_elsewhere(now, false, None, replicas) || self.come_back(now, replicas);
        }
        self.tries[number].is_copied
    }

    fn retry(&mut self, now: Instant, number: usize, verdict: Verdict, replicas: &mut P) {
        let alike = self.count(verdict);
        // Once one mirror has said that there is no such file, dead ones are not waited for.
        let or_ejected = self.search.is_none() || self.kept != Some(Verdict::Missing);
        match verdict {
            Verdict::Unsent | Verdict::TurnedAway => {
                self.start_elsewhere(now, or_ejected, None, replicas);
            }
            Verdict::Missing if self.search.is_some() => self.on_miss(now, replicas),
            Verdict::HandedBack => {
                let _ = self.start_elsewhere(now, false, Some(number), replicas)
                    || self.start_at(now, number, replicas)
                    || self.start_elsewhere(now, true, None, replicas);
            }
            Verdict::Missing if alike < MAX_MISSING => {
                self.start_elsewhere(now, false, None, replicas);
            }
            Verdict::Failed if alike < MAX_FAILED || self.search.is_some() => {
                // Leaving a dead replica for a healthy one cannot snowball, so it needs no budget.
                let is_free = !replicas.is_live(&self.tries[number].attempt)
                    && replicas.has_live(&|replica| self.is_open(replica));
                if is_free || replicas.spend(Budgets::spend_on_retry) {
                    self.start_elsewhere(now, or_ejected, None, replicas);
                }
            }
            _ => {}
        }
        if self.running().all(|tried| tried.is_silent) {
            self.come_back(now, replicas);
        }
    }

    /// Whether the request may still go to `replica`: it has not been there, or was handed back.
    fn is_open(&self, replica: &P::Replica) -> bool {
        self.visits(replica).all(|tried| tried.verdict == Some(Verdict::HandedBack))
    }

    fn visits(&self, replica: &P::Replica) -> impl Iterator<Item = &Tracked<P::Attempt>> {
        self.tries.iter().filter(move |tried| P::replica(&tried.attempt) == replica)
    }

    /// Starts an attempt at an open replica other than that of the attempt `not`.
    fn start_elsewhere(
        &mut self,
        now: Instant,
        or_ejected: bool,
        not: Option<usize>,
        replicas: &mut P,
    ) -> bool {
        let not = not.map(|number| P::replica(&self.tries[number].attempt));
        let allows = |replica: &P::Replica| self.is_open(replica) && Some(replica) != not;
        let offer = |replica: &P::Replica| match self.count(Verdict::HandedBack) {
            _ if self.visits(replica).next().is_some() => MayHandBack::None,
            _ if self.tries.len() >= MAX_OFFERS => MayHandBack::None,
            count if count < MAX_BUSY_OFFERS => MayHandBack::IfBusy,
            _ => MayHandBack::IfStalled,
        };
        let target = Target { allows: &allows, or_ejected, offer: &offer };
        let attempt =
            (self.tries.len() < MAX_ATTEMPTS).then(|| replicas.start(now, target)).flatten();
        attempt.map(|attempt| self.add(now, attempt)).is_some()
    }

    /// Starts an attempt that offers nothing, at the replica of an earlier one.
    fn start_at(&mut self, now: Instant, number: usize, replicas: &mut P) -> bool {
        let same = P::replica(&self.tries[number].attempt);
        let target = Target {
            allows: &|replica| replica == same,
            or_ejected: true,
            offer: &|_| MayHandBack::None,
        };
        let attempt =
            (self.tries.len() < MAX_ATTEMPTS).then(|| replicas.start(now, target)).flatten();
        attempt.map(|attempt| self.add(now, attempt)).is_some()
    }

    /// An attempt that was turned away, at a replica that has not been asked since.
    fn turned_away(&self) -> Option<usize> {
        (0..self.tries.len()).find(|&number| {
            let replica = P::replica(&self.tries[number].attempt);
            let is_elsewhere = |later: &Tracked<P::Attempt>| P::replica(&later.attempt) != replica;
            self.tries[number].verdict == Some(Verdict::TurnedAway)
                && self.tries[number + 1..].iter().all(is_elsewhere)
        })
    }

    /// With nothing else left, asks again where the request was turned away.
    fn come_back(&mut self, now: Instant, replicas: &mut P) -> bool {
        self.turned_away().is_some_and(|number| self.start_at(now, number, replicas))
    }
}

/// Whether `new` replaces `old` as the answer to fall back on. The more informative wins: a 4xx,
/// then a missing file, then a failure, and last an attempt that reached no server.
fn replaces(new: Verdict, old: Verdict) -> bool {
    use Verdict::{ClientError, HandedBack, Missing, TurnedAway, Unsent};
    match (new, old) {
        (_, ClientError) => false,
        (ClientError, _) => true,
        (_, Missing) | (HandedBack, _) => false,
        (Unsent | TurnedAway, old) => matches!(old, TurnedAway | HandedBack),
        _ => true,
    }
}

#[cfg(test)]
mod tests;
