//! The requests at the backend, and what their times show of its speed and capacity.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::task::Poll;
use std::time::{Duration, Instant};

use bytes::Bytes;
use fareway_formats::wire::{LoadHint, Outlook, Profile};
use fareway_proxy::{Body, BodyClock, Exchange, Reply, grpc};
use fareway_routing::{BackendModel, Class, Pending};
use hyper::body::Frame;
use parking_lot::Mutex;

#[derive(Default)]
pub(crate) struct Queue {
    /// The requests that await the head of their answer.
    waiting: AtomicU32,
    /// Whether the backend has sent anything since the last `take_progress`.
    progressed: AtomicBool,
    /// Whether it has been given a request since it last sent anything.
    is_asked: AtomicBool,
    stalled: AtomicBool,
    stalled_since: Mutex<Option<Instant>>,
    learned: Mutex<Learned>,
}

#[derive(Default)]
struct Learned {
    model: BackendModel,
    /// While lighter versions make the replica look quick, its service time from before.
    full_service: Option<f64>,
    /// Of the requests since the last sign of life, the first to be overdue: when it was sent, and
    /// how long it may take.
    first_due: Option<(Instant, Duration)>,
}

impl Learned {
    /// By what factor times are raised, so that lighter versions draw no more clients.
    fn lightening(&self) -> f64 {
        self.full_service.zip(self.model.service()).map_or(1.0, |(full, now)| full.max(now) / now)
    }
}

/// Counts a request as at the backend, until its answer's body ends or this is dropped.
pub(crate) struct QueueGuard {
    queue: Arc<Queue>,
    /// `None` once it has been released.
    pending: Option<Pending>,
    entered: Instant,
    /// `None` until the head has come.
    body: Option<BodyClock>,
    /// The time to the head, if that says anything of the backend's speed.
    head: Option<Duration>,
    /// The time that the client took to send the request's body.
    upload: Duration,
}

impl Queue {
    pub(crate) fn enter(self: &Arc<Self>, class: Class) -> QueueGuard {
        let entered = Instant::now();
        self.waiting.fetch_add(1, Relaxed);
        let mut learned = self.learned.lock();
        let pending = Some(learned.model.start(entered, class));
        let limit = learned.model.silence_limit(class);
        let is_first = !self.is_asked.swap(true, Relaxed);
        if is_first || learned.first_due.is_none_or(|(sent, old)| entered + limit < sent + old) {
            learned.first_due = Some((entered, limit));
        }
        QueueGuard {
            queue: self.clone(),
            pending,
            entered,
            body: None,
            head: None,
            upload: Duration::ZERO,
        }
    }

    pub(crate) fn waiting(&self) -> u32 {
        self.waiting.load(Relaxed)
    }

    /// Since when the backend has owed an answer with no sign of life, and how long that is normal.
    pub(crate) fn first_due(&self) -> Option<(Instant, Duration)> {
        self.learned.lock().first_due.filter(|_| self.is_asked.load(Relaxed))
    }

    pub(crate) fn is_busy(&self) -> bool {
        self.learned.lock().model.is_busy()
    }

    /// Whether the backend owes answers and has not even answered a probe.
    pub(crate) fn is_stalled(&self) -> bool {
        self.stalled.load(Relaxed) && !self.progressed.load(Relaxed)
    }

    pub(crate) fn stalled_for(&self) -> Duration {
        let since = self.stalled_since.lock().filter(|_| self.is_stalled());
        since.map_or(Duration::ZERO, |since| since.elapsed())
    }

    pub(crate) fn set_stalled(&self, stalled: bool) {
        let mut since = self.stalled_since.lock();
        *since = stalled.then(|| since.unwrap_or_else(Instant::now));
        self.stalled.store(stalled, Relaxed);
    }

    /// Notes a sign of life from the backend.
    pub(crate) fn on_progress(&self) {
        // Reading first keeps the cache line shared between workers.
        for (flag, value) in [(&self.progressed, true), (&self.is_asked, false)] {
            if flag.load(Relaxed) != value {
                flag.store(value, Relaxed);
            }
        }
    }

    /// Whether there has been a sign of life since the last call.
    pub(crate) fn take_progress(&self) -> bool {
        self.progressed.swap(false, Relaxed)
    }

    pub(crate) fn set_degraded(&self, degraded: bool) {
        let mut learned = self.learned.lock();
        learned.full_service =
            learned.full_service.or(learned.model.service()).filter(|_| degraded);
    }

    /// The seconds that the work in progress would add to a request of `class`.
    pub(super) fn wait(&self, class: Class) -> f64 {
        self.learned.lock().model.wait(Instant::now(), class)
    }

    /// The hint for the answer to a request that `arrived` then; `None` until one has ended.
    pub(super) fn hint(
        &self,
        class: Class,
        arrived: Instant,
        own: Option<&QueueGuard>,
    ) -> Option<LoadHint> {
        let now = Instant::now();
        let spent = (now - arrived).saturating_sub(own.map_or(Duration::ZERO, |own| own.upload));
        let mut learned = self.learned.lock();
        let pending = own.and_then(|own| own.pending.as_ref());
        let hint = learned.model.hint(now, class, spent.as_secs_f64(), pending)?;
        let factor = learned.lightening();
        let outlook = hint
            .outlook
            .map(|outlook| Outlook { cost: outlook.cost.map(|cost| cost * factor), ..outlook });
        Some(LoadHint { service: hint.service * factor, outlook, ..hint })
    }

    /// What the list should say of the backend.
    pub(crate) fn profile(&self) -> Profile {
        let learned = self.learned.lock();
        let profile = learned.model.profile(Instant::now());
        Profile { service: profile.service.map(|now| now * learned.lightening()), ..profile }
    }

    /// The requests that the backend serves at once, if known.
    pub(crate) fn slots(&self) -> Option<u32> {
        self.learned.lock().model.slots()
    }

    /// The seconds that a request takes with no queue, if known.
    pub(crate) fn service(&self) -> Option<f64> {
        self.learned.lock().model.service()
    }

    /// Requests a second, once the backend has been seen to slow under load.
    pub(crate) fn capacity(&self) -> Option<f64> {
        self.learned.lock().model.capacity()
    }
}

impl QueueGuard {
    /// Takes the head of the answer. An error's time is not learned from, since it may be quick.
    pub(crate) fn on_head(&mut self, exchange: &Exchange, reply: &Reply) {
        let now = Instant::now();
        let sent = self.entered + reply.connecting;
        let waited = exchange.waited(sent, now);
        self.upload = now.saturating_duration_since(sent) - waited.unwrap_or_default();
        self.head = waited.filter(|_| !grpc::effective_status(&reply.response).is_server_error());
        self.queue.waiting.fetch_sub(1, Relaxed);
        self.queue.on_progress();
        if self.body.insert(BodyClock::new(reply.response.body())).has_ended() {
            self.release();
        }
    }

    /// Notes what a poll of the answer's `body` gave.
    pub(crate) fn on_poll<E>(
        &mut self,
        polled: &Poll<Option<Result<Frame<Bytes>, E>>>,
        body: &Body,
    ) {
        let Some(clock) = &mut self.body else { return };
        if let Poll::Ready(Some(Ok(frame))) = polled
            && let Some(code) = frame.trailers_ref().and_then(grpc::Code::read)
        {
            self.head.take_if(|_| code.status().is_server_error());
        }
        clock.on_poll(polled, body);
        if polled.is_ready() {
            self.queue.on_progress();
        }
        if clock.has_ended() {
            self.release();
        }
    }

    pub(crate) fn release(&mut self) {
        let Some(pending) = self.pending.take() else { return };
        if self.body.is_none() {
            self.queue.waiting.fetch_sub(1, Relaxed);
        }
        let seconds = self.body.as_ref().zip(self.head).and_then(|(body, head)| body.work(head));
        let model = &mut self.queue.learned.lock().model;
        self.head.into_iter().for_each(|head| model.on_wait(&pending, head + self.upload));
        model.end(Instant::now(), &pending, seconds);
    }
}

impl Drop for QueueGuard {
    fn drop(&mut self) {
        self.release();
    }
}
