//! How long one attempt may keep its client waiting.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::time::{Sleep, sleep_until};

use super::upload::Recording;

#[derive(Clone, Copy)]
pub(super) enum Limit {
    /// Nothing may pass in either direction for this long.
    Silence(Duration),
    /// A gRPC call's own deadline. One with none may be silent for ever, as a watch is.
    Call(Option<Instant>),
}

pub(crate) struct Deadline {
    limit: Limit,
    upload: Option<Arc<Mutex<Recording>>>,
    /// Since when the server has been waited for.
    waiting_since: Option<Instant>,
    timer: Option<Pin<Box<Sleep>>>,
}

impl Deadline {
    pub(super) fn new(limit: Limit, upload: Option<Arc<Mutex<Recording>>>) -> Self {
        Self { limit, upload, waiting_since: None, timer: None }
    }

    /// Notes that the server has sent something. From now on it may be silent for this `long`.
    pub(crate) fn on_progress(&mut self, long: Duration) {
        self.waiting_since = None;
        if let Limit::Silence(limit) = &mut self.limit {
            *limit = long;
        }
    }

    /// Call this whenever the server has nothing yet. It completes with what the server did wrong.
    pub(crate) fn poll_expired(&mut self, cx: &mut Context<'_>) -> Poll<String> {
        let since = *self.waiting_since.get_or_insert_with(Instant::now);
        let due = match self.limit {
            Limit::Silence(limit) => {
                let uploaded = self.upload.as_ref().and_then(|upload| upload.lock().last_read());
                uploaded.map_or(since, |uploaded| uploaded.max(since)) + limit
            }
            Limit::Call(Some(due)) => due,
            Limit::Call(None) => return Poll::Pending,
        };
        let timer = self.timer.get_or_insert_with(|| Box::pin(sleep_until(due.into())));
        if timer.deadline() != due.into() {
            timer.as_mut().reset(due.into());
        }
        ready!(timer.as_mut().poll(cx));
        Poll::Ready(match self.limit {
            Limit::Silence(limit) => format!("was silent for {limit:?}"),
            Limit::Call(_) => "missed the call's deadline".into(),
        })
    }
}
