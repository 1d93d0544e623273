//! Counts the requests on this worker. A worker is one thread, and its tasks stay on it.

use std::cell::Cell;
use std::future::poll_fn;
use std::task::Poll;

/// With fewer requests than this in progress, two would hardly ever be at the same step.
pub(super) const BUSY: usize = 4;

thread_local! {
    static IN_PROGRESS: Cell<usize> = const { Cell::new(0) };
    static RECENT: Cell<Recent> = const { Cell::new(Recent { period: 0, in_progress: 0, ended: 0 }) };
}

/// The requests that began in the present period and are in progress, and all that ended in it.
/// Older ones, such as long polls, say nothing of how long the others take.
#[derive(Clone, Copy)]
pub(super) struct Recent {
    period: u64,
    pub(super) in_progress: usize,
    pub(super) ended: usize,
}

pub(super) fn recent() -> Recent {
    RECENT.get()
}

pub(super) fn begin_period() {
    RECENT.set(Recent { period: recent().period + 1, in_progress: 0, ended: 0 });
}

/// Counts a request until it is dropped. It holds the period in which that began.
pub(super) struct InProgress(u64);

impl InProgress {
    pub(super) fn start() -> Self {
        let recent = recent();
        IN_PROGRESS.set(IN_PROGRESS.get() + 1);
        RECENT.set(Recent { in_progress: recent.in_progress + 1, ..recent });
        Self(recent.period)
    }
}

impl Drop for InProgress {
    fn drop(&mut self) {
        let Recent { period, in_progress, ended } = recent();
        IN_PROGRESS.set(IN_PROGRESS.get().saturating_sub(1));
        let in_progress = in_progress.saturating_sub(usize::from(period == self.0));
        RECENT.set(Recent { period, in_progress, ended: ended + 1 });
    }
}

pub(super) fn is_busy() -> bool {
    IN_PROGRESS.get() >= BUSY
}

/// On a busy worker, lets the tasks that are ready run first. Requests then go through the step before
/// this together, and through the step after it.
pub(super) fn let_others_run() -> impl Future<Output = ()> {
    let mut must_wait = is_busy();
    // tokio's own yield would also look at the sockets.
    poll_fn(move |cx| {
        if !std::mem::take(&mut must_wait) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
}
