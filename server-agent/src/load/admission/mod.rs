//! Decides which requests go to the backend, which wait and which are refused. No I/O happens here.
//!
//! It has four states, and each step up takes proof:
//!
//! 1. *Open.* Everything goes through, however slow or numerous.
//! 2. *On trial*, once there is `evidence` that the same work is slower with more in progress, and a
//!    backlog has formed. Requests wait a little, while the `trial` finds out if load is the cause.
//! 3. *Limiting*, if it is. The backend gets as many requests at once as the `limit` finds best. The
//!    others wait here, where they can be put in order.
//! 4. *Shedding*, once the `history` shows that the backlog keeps growing. Waits are then short,
//!    and what does not fit is refused. A burst, or a fixed number of users, never comes to this.

mod demand;
mod evidence;
mod history;
mod in_progress;
mod limit;
mod quick;
mod samples;
#[cfg(test)]
mod tests;
mod trial;
mod turns;

use std::collections::VecDeque;
use std::iter;
use std::time::{Duration, Instant};

use fareway_routing::Class;

use self::demand::Demand;
use self::evidence::Evidence;
use self::history::{History, Totals};
use self::in_progress::InProgress;
use self::limit::Limit;
use self::quick::QuickClasses;
use self::trial::{Finding, Trial};
use super::claim::{Claim, Priority};
use super::fair_queue::{FairQueue, Queued};

/// Seconds. A quicker answer has met no queue that matters, and says nothing of overload.
const QUICK: f64 = 0.02;
/// While limiting, this part of the typical time counts as quick too, since the machine is busy.
const QUICK_PART: f64 = 0.3;
/// How often the state is thought over. In a traffic spike of twelve times capacity, each delay costs
/// eleven times as long a backlog.
const LOOK_PERIOD: Duration = Duration::from_millis(25);
/// A backlog matters from this many requests, if it takes this many seconds to work off, and this many
/// times what a request took with the least load.
const MIN_BACKLOG: usize = 8;
const MIN_BACKLOG_TIME: f64 = 0.4;
const MIN_BACKLOG_STRETCH: f64 = 3.0;
/// The first limit is half the count that the latest answers met. It lets them take at least this
/// many times what they did with the least load.
const FIRST_FLOOR_TIMES: f64 = 2.0;
/// In a traffic spike, a backlog that grows by this many requests for each answer needs no trial:
/// times would have to rise by as many seconds a second to do that alone.
const FLOODED: f64 = 5.0;
/// For this long after a trial has found no limit, the next takes this many times the backlog.
const CLEARED_LIFE: Duration = Duration::from_secs(120);
const CLEARED_TIMES: f64 = 3.0;
/// That no longer holds once this many times as many requests arrive.
const CLEARED_DEMAND: f64 = 2.0;
/// The fewest seconds over which the rate before a trial is taken.
const TRIAL_RATE_SPAN: f64 = 1.0;
/// A trial waits while the rate in the later half of that is under this part of the whole's.
const STEADY_PART: f64 = 0.88;
/// While shedding, the queue holds this many seconds of work, or at least this many requests.
const SHEDDING_QUEUE_TIME: f64 = 0.4;
const MIN_QUEUE: f64 = 2.0;
/// While shedding, a request that others keep overtaking is refused after this long.
const SHEDDING_WAIT: Duration = Duration::from_secs(1);
/// What a priority that is spared may wait past `--queue-time`: enough for the backlog that a slow
/// backend took on before the overload was found.
const SPARED_EXTRA_WAIT: Duration = Duration::from_secs(30);
/// How long a state outlasts the need for it.
const SETTLING: Duration = Duration::from_secs(2);
/// Seconds over which the backend's rate is taken.
const RATE_SPAN: f64 = 2.0;

/// Stands for a request that waits.
pub(super) trait Ticket {
    /// Whether its client has left.
    fn is_abandoned(&self) -> bool;
}

/// Counts a request as at the backend, until it is given to [`Admission::finish`].
#[derive(Clone, Copy, Debug)]
pub(super) struct Pass {
    id: u64,
    class: Class,
    started: Instant,
    /// The requests in progress at its start, itself included.
    count: usize,
}

struct Waiter<T> {
    ticket: T,
    class: Class,
    since: Instant,
}

enum State {
    Open,
    OnTrial(Trial),
    Limiting(Control),
}

/// The last trial that found no limit.
#[derive(Clone, Copy)]
struct Cleared {
    at: Instant,
    backlog_time: f64,
    /// Requests a second.
    demand: f64,
}

impl Cleared {
    fn holds(&self, now: Instant, demand: f64) -> bool {
        now < self.at + CLEARED_LIFE && demand < CLEARED_DEMAND * self.demand
    }
}

/// What is kept while limiting.
struct Control {
    limit: Limit,
    /// When a request last had to wait.
    was_needed: Instant,
    /// While shedding, the time of the last refusal.
    shed: Option<Instant>,
}

impl Control {
    fn new(now: Instant, limit: f64, floor: f64) -> Self {
        Self { limit: Limit::new(now, limit, floor), was_needed: now, shed: None }
    }
}

pub(super) struct Admission<T> {
    longest_wait: Duration,
    in_progress: InProgress,
    evidence: Evidence,
    history: History,
    totals: Totals,
    quick: QuickClasses,
    state: State,
    demand: Demand,
    cleared: Option<Cleared>,
    queue: FairQueue<Waiter<T>>,
    /// Taken from the queue, with a pass unless refused.
    decided: VecDeque<(T, Option<Pass>)>,
    looked: Instant,
    /// Answers a second that were not quick, as of the last look.
    rate: f64,
}

impl<T: Ticket> Admission<T> {
    pub(super) fn new(longest_wait: Duration, now: Instant) -> Self {
        Self {
            longest_wait,
            in_progress: InProgress::default(),
            evidence: Evidence::default(),
            history: History::new(now),
            totals: Totals::default(),
            quick: QuickClasses::default(),
            state: State::Open,
            demand: Demand::default(),
            cleared: None,
            queue: FairQueue::default(),
            decided: VecDeque::new(),
            looked: now,
            rate: 1.0,
        }
    }

    /// The most requests that the backend is given at once; `None` while open.
    pub(super) fn limit(&self) -> Option<usize> {
        match &self.state {
            State::Open => None,
            State::OnTrial(trial) => Some(trial.limit()),
            State::Limiting(control) => Some(control.limit.get()),
        }
    }

    /// Whether the overload is beyond doubt. Until then a limit is only an experiment.
    pub(super) fn is_proven(&self) -> bool {
        matches!(self.state, State::Limiting(_))
    }

    pub(super) fn is_shedding(&self) -> bool {
        matches!(self.state, State::Limiting(Control { shed: Some(_), .. }))
    }

    /// Whether load is seen to slow the backend, even if by too little to act on.
    pub(super) fn shows_slowing(&mut self, now: Instant) -> bool {
        self.is_proven() || self.evidence.shows_slowing(now)
    }

    pub(super) fn queued(&self) -> usize {
        self.queue.cost() as usize
    }

    /// The seconds that one more request would wait here.
    pub(super) fn wait(&self) -> f64 {
        let excess = |limit| (self.backlog() + 1).saturating_sub(limit);
        self.limit().map_or(0, excess) as f64 / self.rate
    }

    /// Takes a new request. If it need not wait, returns its pass. If it must, the caller gives its
    /// ticket to [`enqueue`](Self::enqueue).
    pub(super) fn arrive(&mut self, now: Instant, class: Class, claim: Claim) -> Option<Pass> {
        self.totals.arrivals += 1;
        let is_quick = self.quick.contains(class);
        if let Some(limit) = self.limit().filter(|_| !is_quick) {
            self.demand.count(claim.priority);
            let is_full = !(self.queue.is_empty() && self.in_progress.has_room(now, limit));
            if is_full && claim.priority != Priority::RESCUE {
                if let State::Limiting(control) = &mut self.state {
                    control.was_needed = now;
                }
                return None;
            }
        }
        let pass = self.start(now, class);
        // This comes last: the request's version was chosen while there was room, so it must not
        // be queued by a limit that begins now.
        self.look(now);
        Some(pass)
    }

    pub(super) fn enqueue(&mut self, now: Instant, class: Class, claim: Claim, ticket: T) {
        self.queue.push(claim, 1, Waiter { ticket, class, since: now });
        self.look(now);
        self.shed(now);
    }

    /// Ends a request. Its time says something of the backend only if it `is_answered`.
    pub(super) fn finish(&mut self, now: Instant, pass: Pass, is_answered: bool) {
        let seconds = now.saturating_duration_since(pass.started).as_secs_f64();
        self.evidence.on_end(&pass, seconds, is_answered);
        let slow = Some(seconds).filter(|&seconds| is_answered && seconds >= QUICK);
        let has_worked = self.in_progress.end(&pass, slow);
        if is_answered {
            let typical = self.in_progress.typical().filter(|_| self.limit().is_some());
            self.quick
                .on_answer(pass.class, seconds < QUICK.max(typical.unwrap_or(0.0) * QUICK_PART));
            self.totals.answers += 1;
            self.totals.slow_answers += u64::from(slow.is_some());
        }
        match &mut self.state {
            State::OnTrial(trial) => trial.on_end(&pass, is_answered.then_some(seconds)),
            State::Limiting(control) if is_answered && !self.quick.contains(pass.class) => {
                control.limit.on_answer(now, &pass, slow.filter(|_| has_worked));
            }
            _ => {}
        }
        self.look(now);
    }

    /// The next waiting request whose fate is settled: with its pass, or with none if it is
    /// refused. This must be called until it returns `None`, after every other call that changes
    /// anything.
    pub(super) fn next_decision(&mut self, now: Instant) -> Option<(T, Option<Pass>)> {
        if let Some(decision) = self.decided.pop_front() {
            return Some(decision);
        }
        while self.limit().is_none_or(|limit| self.in_progress.has_room(now, limit)) {
            let Waiter { ticket, class, .. } = self.queue.pop_first()?.item;
            if !ticket.is_abandoned() {
                return Some((ticket, Some(self.start(now, class))));
            }
        }
        None
    }

    /// Thinks the state over, if that is due. Call it a few times a second when nothing happens.
    pub(super) fn look(&mut self, now: Instant) {
        let elapsed = now.saturating_duration_since(self.looked);
        if elapsed < LOOK_PERIOD {
            return;
        }
        self.looked = now;
        self.in_progress.expire(now);
        self.history.record(now, self.totals, self.backlog());
        self.rate = self.history.slow_rate(RATE_SPAN).max(1.0);
        self.demand.fade(elapsed);
        self.state = match std::mem::replace(&mut self.state, State::Open) {
            State::Open => self.find_overload(now).unwrap_or(State::Open),
            State::OnTrial(trial) => self.follow_trial(now, trial),
            State::Limiting(control) => self.steer(now, elapsed, control),
        };
        self.shed(now);
    }

    fn backlog(&self) -> usize {
        self.in_progress.count() + self.queued()
    }

    fn start(&mut self, now: Instant, class: Class) -> Pass {
        let pass = self.in_progress.start(now, class);
        match &mut self.state {
            State::Open => self.evidence.on_start(pass),
            State::OnTrial(trial) if !self.quick.contains(class) => trial.on_start(pass),
            _ => {}
        }
        pass
    }

    fn find_overload(&mut self, now: Instant) -> Option<State> {
        let count = self.in_progress.count();
        let latency = self.in_progress.typical().filter(|_| count >= MIN_BACKLOG)?;
        let rate = Some(self.history.slow_rate(latency)).filter(|&rate| rate > 0.0)?;
        let backlog_time = count as f64 / rate;
        if backlog_time < MIN_BACKLOG_TIME {
            return None;
        }
        let demand = self.history.arrival_rate();
        let cleared = self.cleared.filter(|cleared| cleared.holds(now, demand));
        if cleared.is_some_and(|cleared| backlog_time < CLEARED_TIMES * cleared.backlog_time) {
            return None;
        }
        let is_spike = cleared.is_none() && self.history.is_spike();
        let floor = self.evidence.unloaded_time(now, backlog_time)?;
        if backlog_time < MIN_BACKLOG_STRETCH * floor || !self.evidence.shows_slowing(now) {
            return None;
        }
        if is_spike && self.history.growth_per_answer(latency) >= FLOODED {
            return Some(self.begin_limiting(now, rate, latency, floor));
        }
        let span = latency.max(TRIAL_RATE_SPAN);
        let is_steady =
            self.history.slow_rate(span / 2.0) >= STEADY_PART * self.history.slow_rate(span);
        (is_spike || is_steady).then(|| State::OnTrial(Trial::new(now, rate, backlog_time, floor)))
    }

    fn follow_trial(&mut self, now: Instant, mut trial: Trial) -> State {
        if let Some(size) = trial.batch_size().filter(|&size| self.queued() >= size) {
            self.send_batch(now, &mut trial, size);
        }
        let is_needed = self.backlog() >= trial.low_limit();
        let rate = self.history.slow_rate((now - trial.began).as_secs_f64());
        match trial.judge(now, rate) {
            Finding::Pending if is_needed => State::OnTrial(trial),
            Finding::Full(latency) if is_needed => {
                self.begin_limiting(now, rate, latency, trial.floor)
            }
            _ => {
                let demand = self.history.arrival_rate();
                self.cleared = Some(Cleared { at: now, backlog_time: trial.backlog_time, demand });
                State::Open
            }
        }
    }

    fn send_batch(&mut self, now: Instant, trial: &mut Trial, size: usize) {
        let mut batch: Vec<_> = (0..size).zip(iter::from_fn(|| self.queue.pop_first())).collect();
        // Shuffled, since the queue's order may go with the kind of request.
        batch.sort_by_key(|(place, _)| place.reverse_bits());
        for (_, Queued { item: waiter, .. }) in batch {
            let pass = self.in_progress.start(now, waiter.class);
            trial.on_start_in_batch(pass);
            self.decided.push_back((waiter.ticket, Some(pass)));
        }
    }

    fn begin_limiting(&mut self, now: Instant, rate: f64, latency: f64, floor: f64) -> State {
        self.evidence = Evidence::default();
        let first = rate * (latency / 2.0).max(FIRST_FLOOR_TIMES * floor);
        State::Limiting(Control::new(now, first, floor))
    }

    fn steer(&mut self, now: Instant, elapsed: Duration, mut control: Control) -> State {
        if !self.queue.is_empty() {
            control.was_needed = now;
        }
        if now > control.was_needed + SETTLING {
            return State::Open;
        }
        control.shed = control.shed.filter(|&at| now < at + SETTLING);
        if self.queue.is_empty() && control.shed.is_none() || self.in_progress.is_stuck(now) {
            control.limit.relax(now, elapsed);
        }
        control.limit.adjust(now);
        if control.shed.is_none() && self.history.is_losing(control.limit.get(), self.rate) {
            control.shed = Some(now);
        }
        let must_go = |Queued { claim, item: waiter, .. }: &Queued<Waiter<T>>| {
            let patience = match control.shed {
                _ if self.demand.spares(claim.priority, self.rate) => {
                    self.longest_wait + SPARED_EXTRA_WAIT
                }
                Some(_) => self.longest_wait.min(SHEDDING_WAIT),
                None => self.longest_wait,
            };
            now > waiter.since + patience || waiter.ticket.is_abandoned()
        };
        let refused = self.queue.take_where(must_go);
        self.decided.extend(refused.into_iter().map(|waiter| (waiter.ticket, None)));
        State::Limiting(control)
    }

    /// While shedding, refuses from the back of the queue until it is short.
    fn shed(&mut self, now: Instant) {
        let State::Limiting(Control { shed: Some(shed), .. }) = &mut self.state else { return };
        let longest = (self.rate * SHEDDING_QUEUE_TIME).max(MIN_QUEUE);
        while self.queue.cost() as f64 > longest
            && let Some(last) =
                self.queue.pop_last_if(|priority| !self.demand.spares(priority, self.rate))
        {
            self.decided.push_back((last.item.ticket, None));
            *shed = now;
        }
    }
}
