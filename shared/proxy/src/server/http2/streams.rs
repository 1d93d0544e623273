//! Runs each stream as a task, and ends one whose client has stopped reading.
//!
//! hyper does not look at a body while the client's window is shut, so the body cannot time that itself.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::Poll;
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep};

tokio::task_local! {
    static AWAITS_CLIENT: Cell<bool>;
}

/// Says whether this task's stream now waits for its client, and not for its body.
pub(super) fn set_awaits_client(awaits_client: bool) {
    let _ = AWAITS_CLIENT.try_with(|flag| flag.set(awaits_client));
}

#[derive(Clone)]
pub(super) struct Streams {
    pub(super) idle: Duration,
}

impl<F: Future<Output = ()> + Send + 'static> hyper::rt::Executor<F> for Streams {
    fn execute(&self, stream: F) {
        tokio::spawn(
            AWAITS_CLIENT.scope(Cell::new(false), until_stalled(Box::pin(stream), self.idle)),
        );
    }
}

/// Dropping a stream resets it.
async fn until_stalled(stream: impl Future<Output = ()>, idle: Duration) {
    let mut stream = pin!(stream);
    let mut timer: Option<Pin<Box<Sleep>>> = None;
    poll_fn(|cx| {
        let is_stalled =
            AWAITS_CLIENT.with(Cell::get) && timer.as_ref().is_some_and(|t| t.is_elapsed());
        if is_stalled || stream.as_mut().poll(cx).is_ready() {
            return Poll::Ready(());
        }
        if !AWAITS_CLIENT.with(Cell::get) {
            return Poll::Pending;
        }
        let timer = timer.get_or_insert_with(|| Box::pin(sleep(idle)));
        timer.as_mut().reset(Instant::now() + idle);
        timer.as_mut().poll(cx)
    })
    .await;
}
