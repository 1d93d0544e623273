//! Runs one request's attempts as its [`Dispatch`] directs, until one wins.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use fareway_formats::address::BaseUrl;
use fareway_proxy::{Error, Fault, Upstreams};
use fareway_routing::{Budgets, Dispatch, Failure, Finding, Replicas, Target, Timing, Verdict};
use smallvec::SmallVec;
use tokio::time::sleep_until;
use tokio::time::timeout;

use super::probe;
use crate::site::{Attempt, AttemptHandle, Needs, Reason, Site};

/// How long a beaten attempt runs on, so that its replica's true time is learned.
const LOSER_GRACE: Duration = Duration::from_secs(2);

/// How long a mirror that lives may take to begin a package or an index, before another is asked.
/// Fetching one twice does no harm, and pacman gives up after 10 s.
const FILE_PATIENCE: Duration = Duration::from_secs(4);

/// An attempt's verdict, and what the client gets if nothing better comes.
pub(crate) type Attempted<T> = (Verdict, Result<T, Error>);

/// A site's replicas as one request sees them, and the attempts that it has made at them.
struct Attempts<'a, F, A> {
    site: Arc<Site>,
    needs: &'a Needs,
    upstreams: &'a Upstreams,
    make: A,
    /// By the dispatch's numbers; `None` once ended.
    running: SmallVec<[Option<Pin<Box<F>>>; 1]>,
}

/// Runs what `make` returns for `first`, and for further replicas as needed. Each outcome passes through
/// `on_end`, unless it comes after the request has its answer.
pub(crate) async fn run<T, F>(
    first: Attempt,
    needs: &Needs,
    upstreams: &Upstreams,
    make: impl FnMut(Attempt) -> F,
    mut on_end: impl FnMut(Attempted<T>) -> Attempted<T>,
) -> Result<T, Error>
where
    T: Send + 'static,
    F: Future<Output = Attempted<T>> + Send + 'static,
{
    let site = first.site.clone();
    let started = first.started;
    if first.has_probes_due {
        probe::ejected(&site, upstreams);
    }
    let mut attempts = Attempts { site, needs, upstreams, make, running: SmallVec::new() };
    let mut dispatch = Dispatch::new(started, attempts.launch(first), needs.hedging);
    if needs.searches {
        dispatch =
            dispatch.searching(needs.extent, needs.is_for_file.then(|| started + FILE_PATIENCE));
    }
    let mut kept = None;
    while !dispatch.is_done() {
        match attempts.next(dispatch.deadline()).await {
            Some((number, ended)) => {
                let (verdict, result) = on_end(ended);
                if dispatch.on_verdict(Instant::now(), number, verdict, &mut attempts) {
                    kept = Some((number, result));
                }
            }
            None => dispatch.on_deadline(Instant::now(), &mut attempts),
        }
    }
    let (number, result) =
        kept.ok_or_else(|| Error::new(Fault::Unavailable, "no replica answered"))?;
    attempts.conclude(&dispatch, number, started);
    result
}

impl<T, F, A> Attempts<'_, F, A>
where
    T: Send + 'static,
    F: Future<Output = Attempted<T>> + Send + 'static,
    A: FnMut(Attempt) -> F,
{
    fn launch(&mut self, attempt: Attempt) -> AttemptHandle {
        let handle = attempt.handle();
        // With its box made first, the large future need not be copied there.
        let future = Box::write(Box::new_uninit(), (self.make)(attempt));
        self.running.push(Some(Box::into_pin(future)));
        handle
    }

    /// The next attempt to end, or `None` if the deadline comes first.
    async fn next(&mut self, deadline: Option<Instant>) -> Option<(usize, Attempted<T>)> {
        let mut timer = pin!(deadline.map(|deadline| sleep_until(deadline.into())));
        poll_fn(|cx| {
            for (number, slot) in self.running.iter_mut().enumerate() {
                if let Some(Poll::Ready(attempted)) = slot.as_mut().map(|f| f.as_mut().poll(cx)) {
                    *slot = None;
                    return Poll::Ready(Some((number, attempted)));
                }
            }
            timer.as_mut().as_pin_mut().map_or(Poll::Pending, |timer| timer.poll(cx).map(|()| None))
        })
        .await
    }

    /// Acts on the answer of the attempt `kept`: pins its replica, and blames those that lacked the
    /// file. Attempts that are still running go on for a while, to be timed.
    fn conclude(self, dispatch: &Dispatch<Self>, kept: usize, started: Instant) {
        if let Some((winner, Some(Verdict::Good | Verdict::ClientError))) =
            dispatch.attempts().nth(kept)
        {
            if let Some(pin) = self.needs.pin {
                self.site.pin(pin, &winner.replica);
            }
            for (loser, verdict) in dispatch.attempts() {
                match verdict {
                    Some(Verdict::Missing) if !self.needs.tunnel => loser.blame(Failure::Missing),
                    // Many broken mirrors would otherwise use up the budget for retries.
                    Some(Verdict::Failed) if self.needs.searches => {
                        loser.eject_if_unproven(Failure::ErrorStatus);
                    }
                    _ => {}
                }
            }
        }
        if self.needs.is_for_file && started.elapsed() >= FILE_PATIENCE {
            let first = dispatch.attempts().next().filter(|(_, verdict)| verdict.is_none());
            first.into_iter().for_each(|(first, _)| first.report(Reason::Hangs));
        }
        for (running, (loser, _)) in self.running.into_iter().zip(dispatch.attempts()) {
            let Some(mut running) = running else { continue };
            let loser = loser.clone();
            let beaten = Instant::now();
            tokio::spawn(async move {
                if timeout(LOSER_GRACE, &mut running).await.is_err() && !loser.is_heard(beaten) {
                    loser.blame(Failure::Silent);
                }
            });
        }
    }
}

impl<T, F, A> Replicas for Attempts<'_, F, A>
where
    T: Send + 'static,
    F: Future<Output = Attempted<T>> + Send + 'static,
    A: FnMut(Attempt) -> F,
{
    type Replica = BaseUrl;
    type Attempt = AttemptHandle;

    fn replica(handle: &AttemptHandle) -> &BaseUrl {
        &handle.replica.url
    }

    fn timing(handle: &AttemptHandle) -> Timing {
        handle.timing()
    }

    fn start(&mut self, _: Instant, target: Target<'_, BaseUrl>) -> Option<AttemptHandle> {
        let offer = |url: &BaseUrl| (target.allows)(url).then(|| (target.offer)(url));
        let attempt = self.site.start_another(self.needs, offer, target.or_ejected)?;
        Some(self.launch(attempt))
    }

    fn is_live(&self, handle: &AttemptHandle) -> bool {
        handle.is_live()
    }

    fn has_live(&self, allows: &dyn Fn(&BaseUrl) -> bool) -> bool {
        self.site.has_live(self.needs, allows)
    }

    fn has_room_elsewhere(&self, now: Instant, handle: &AttemptHandle) -> bool {
        handle.has_room_elsewhere(now)
    }

    fn are_others_behind(&self, now: Instant, handle: &AttemptHandle) -> bool {
        handle.are_others_behind(now)
    }

    fn is_silence_proof(&self, handle: &AttemptHandle) -> bool {
        handle.has_agent()
    }

    fn check(
        &mut self,
        now: Instant,
        handle: &AttemptHandle,
        since: Instant,
        quiet: Duration,
    ) -> Finding {
        let finding = handle.check(now, since, quiet);
        // Opening a tunnel costs a replica no more than a probe would, so its silence says as much.
        if matches!(finding, Finding::Probe(_)) && !self.needs.tunnel {
            probe::send(&self.site, handle.key(), &handle.replica, self.upstreams);
        }
        finding
    }

    fn spend(&mut self, spend: fn(&mut Budgets) -> bool) -> bool {
        self.site.spend(spend)
    }
}
