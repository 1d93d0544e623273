//! Runs one request's attempts: another when one fails, another when one is late, until one wins.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::Poll;
use std::time::Duration;

use fareway_shared::proxy::Error;
use fareway_shared::routing::Failure;
use tokio::time::{Instant, sleep_until, timeout};

use crate::site::{Flight, Replica, Ticket, Want};

/// Bounds for one request: on attempts of any kind, on those that reached a server and failed,
/// on mirrors that lacked the file, and on attempts at once.
const MAX_ATTEMPTS: usize = 32;
const MAX_FAILED: usize = 3;
const MAX_MISSING: usize = 4;
const MAX_AT_ONCE: usize = 3;
/// A replica that has answered nobody for this long is hedged against whatever the budget.
const STALL: Duration = Duration::from_millis(300);
/// The same for a request that is pinned, where changing replica has a cost of its own.
const PINNED_STALL: Duration = Duration::from_secs(5);
/// The same before leaving a rescuer for its origin. A rescuer is slow when its fetches are, and
/// more requests on the origin's link would slow those further.
const RESCUER_STALL: Duration = Duration::from_secs(2);
/// How long a beaten attempt runs on, so that its replica's true time is learned.
const LOSER_GRACE: Duration = Duration::from_secs(2);

/// How an attempt went.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Verdict {
    /// This is the answer.
    Good,
    /// It failed, and must not be repeated.
    Final,
    /// It reached no web server, so another attempt adds no load.
    Unsent,
    /// As `Unsent`, but only because there is somewhere else to go. It may come back.
    TurnedAway,
    /// It failed, and may be repeated.
    Failed,
    /// The replica lacks what another may have.
    Missing,
}

/// An attempt's verdict, and what the client gets if nothing better comes.
pub(crate) type Attempted<T> = (Verdict, Result<T, Error>);

struct Race<'a, F, A> {
    want: &'a Want,
    attempt: A,
    running: Vec<(Ticket, Pin<Box<F>>)>,
    /// Attempts that have ended badly.
    lost: Vec<(Ticket, Verdict)>,
    /// When the newest attempt is next looked at for lateness.
    deadline: Option<Instant>,
    stall: Duration,
}

/// Runs `attempt` for `first`, and for further replicas as needed.
pub(crate) async fn run<T, F>(
    first: Flight,
    want: &Want,
    attempt: impl FnMut(Flight) -> F,
) -> Result<T, Error>
where
    T: Send + 'static,
    F: Future<Output = Attempted<T>> + Send + 'static,
{
    let stall = if first.is_held { PINNED_STALL } else { STALL };
    let mut race =
        Race { want, attempt, running: Vec::new(), lost: Vec::new(), deadline: None, stall };
    race.launch(first);
    let mut fallback: Option<Attempted<T>> = None;
    loop {
        let Some((ticket, (verdict, result))) = race.next().await else {
            race.hedge();
            continue;
        };
        if verdict == Verdict::Good {
            race.crown(&ticket);
            return result;
        }
        race.lost.push((ticket, verdict));
        race.retry();
        if race.running.is_empty() {
            race.come_back();
        }
        // The client hears the most that any server said.
        let is_unsent = matches!(verdict, Verdict::Unsent | Verdict::TurnedAway);
        let best = match fallback.take() {
            Some(old) if old.0 == Verdict::Missing || is_unsent && old.0 != Verdict::TurnedAway => {
                old
            }
            _ => (verdict, result),
        };
        if race.running.is_empty() {
            return best.1;
        }
        fallback = Some(best);
    }
}

impl<T, F, A> Race<'_, F, A>
where
    T: Send + 'static,
    F: Future<Output = Attempted<T>> + Send + 'static,
    A: FnMut(Flight) -> F,
{
    fn launch(&mut self, flight: Flight) {
        let least = if flight.is_held { self.stall } else { Duration::ZERO };
        let late = Instant::from_std(flight.started) + flight.late_after().max(least);
        self.deadline =
            (self.want.only_reads && self.running.len() + 1 < MAX_AT_ONCE).then_some(late);
        self.running.push((flight.ticket(), Box::pin((self.attempt)(flight))));
    }

    /// The next attempt to end, or `None` if the deadline comes first.
    async fn next(&mut self) -> Option<(Ticket, Attempted<T>)> {
        let mut timer = pin!(self.deadline.map(sleep_until));
        poll_fn(|cx| {
            for index in 0..self.running.len() {
                if let Poll::Ready(attempted) = self.running[index].1.as_mut().poll(cx) {
                    return Poll::Ready(Some((self.running.remove(index).0, attempted)));
                }
            }
            timer.as_mut().as_pin_mut().map_or(Poll::Pending, |timer| timer.poll(cx).map(|()| None))
        })
        .await
    }

    fn another(&self) -> Option<Flight> {
        self.another_of(|_| true)
    }

    fn another_of(&self, allowed: impl Fn(&Replica) -> bool) -> Option<Flight> {
        let all = || self.running.iter().map(|(t, _)| t).chain(self.lost.iter().map(|(t, _)| t));
        let site = &all().next().filter(|_| all().count() < MAX_ATTEMPTS)?.site;
        let is_new = |replica: &Replica| all().all(|old| old.replica.url != replica.url);
        site.start_another(self.want, |replica| allowed(replica) && is_new(replica))
    }

    fn hedge(&mut self) {
        self.deadline = None;
        let Some((late, _)) = self.running.last().filter(|(late, _)| late.site.hedges_at_all())
        else {
            return;
        };
        let is_pinned = self.stall == PINNED_STALL;
        let is_affordable = || !is_pinned && late.is_worth_hedging() && late.site.spend_hedge();
        if !late.is_stalled(self.stall) && !is_affordable() {
            self.deadline = Some(Instant::now() + self.stall / 3);
            return;
        }
        let leaves_rescuer = late.replica.rescuer;
        if leaves_rescuer && !late.is_stalled(RESCUER_STALL) {
            match self.another_of(|replica| replica.rescuer).filter(|flight| flight.was_live) {
                Some(flight) => self.launch(flight),
                None => self.deadline = Some(Instant::now() + self.stall),
            }
            return;
        }
        // An origin may be ejected only because it has sent requests on to that rescuer.
        match self.another().filter(|flight| flight.was_live || leaves_rescuer) {
            Some(flight) => self.launch(flight),
            None => self.come_back(),
        }
    }

    fn retry(&mut self) {
        let Some((loser, verdict)) = self.lost.last() else { return };
        let alike = self.lost.iter().filter(|(_, other)| other == verdict).count();
        let flight = match verdict {
            Verdict::Unsent | Verdict::TurnedAway => self.another(),
            Verdict::Missing if alike < MAX_MISSING => {
                self.another().filter(|flight| flight.was_live)
            }
            // Leaving a dead replica for a healthy one cannot snowball, and so needs no budget.
            Verdict::Failed if alike < MAX_FAILED => self
                .another()
                .filter(|flight| flight.was_live && !loser.is_live() || loser.site.spend_retry()),
            _ => None,
        };
        flight.into_iter().for_each(|flight| self.launch(flight));
    }

    /// With nothing else left, asks again where the request was turned away.
    fn come_back(&mut self) {
        let turned_away = self.lost.iter().position(|(_, verdict)| *verdict == Verdict::TurnedAway);
        let Some((Ticket { site, replica, .. }, _)) = turned_away.map(|at| self.lost.remove(at))
        else {
            return;
        };
        let flight = site.start_another(self.want, |other| other.url == replica.url);
        flight.into_iter().for_each(|flight| self.launch(flight));
    }

    fn crown(self, winner: &Ticket) {
        if let Some(pin) = self.want.pin {
            winner.site.pin(pin, &winner.replica);
        }
        for (loser, _) in self.lost.iter().filter(|(_, verdict)| *verdict == Verdict::Missing) {
            loser.blame(Failure::Missing);
        }
        for (loser, mut attempt) in self.running {
            tokio::spawn(async move {
                if timeout(LOSER_GRACE, &mut attempt).await.is_err()
                    && loser.is_stalled(LOSER_GRACE)
                {
                    loser.blame(Failure::Silent);
                }
            });
        }
    }
}
