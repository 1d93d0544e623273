//! Background work that outlives a panic: it is logged, shown in `/healthz`, and begun again.
//!
//! Work that serves one request needs none of this, since its client sees the failure.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::task::JoinHandle;
use tokio::time::Instant;

/// The pause before work is begun again, so that a panic that recurs does not fill the log.
const RESTART_PAUSE: Duration = Duration::from_secs(1);
/// How long a panic makes the program unhealthy: long enough for a usual health check to see it.
const SHOWN_FOR: Duration = Duration::from_secs(15);

static LAST_PANIC: Mutex<Option<Instant>> = Mutex::new(None);

/// Runs `work` on `state` until it returns. After a panic it begins again, with the same state.
pub async fn supervise<S>(name: &str, mut state: S, work: impl Fn(&mut S) -> BoxFuture<'_, ()>) {
    while let Err(panic) = AssertUnwindSafe(work(&mut state)).catch_unwind().await {
        report(name, panic);
        tokio::time::sleep(RESTART_PAUSE).await;
    }
}

/// As [`supervise`], in a task of its own.
pub fn spawn<S: Send + 'static>(
    name: &'static str,
    state: S,
    work: fn(&mut S) -> BoxFuture<'_, ()>,
) -> JoinHandle<()> {
    tokio::spawn(supervise(name, state, work))
}

/// As [`spawn`], for work that blocks, in a thread of its own.
pub fn spawn_thread(
    name: &'static str,
    mut work: impl FnMut() + Send + 'static,
) -> std::io::Result<()> {
    let supervised = move || {
        while let Err(panic) = catch_unwind(AssertUnwindSafe(&mut work)) {
            report(name, panic);
            std::thread::sleep(RESTART_PAUSE);
        }
    };
    std::thread::Builder::new().name(name.into()).spawn(supervised).map(drop)
}

/// What `/healthz` should say, if any work has panicked of late.
pub fn trouble() -> Option<&'static str> {
    let is_recent = LAST_PANIC.lock().is_some_and(|at| at.elapsed() < SHOWN_FOR);
    is_recent.then_some("a background task has panicked; the log names it")
}

fn report(task: &str, panic: Box<dyn Any + Send>) {
    *LAST_PANIC.lock() = Some(Instant::now());
    let text = panic.downcast_ref::<String>().map(String::as_str);
    let cause = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message");
    tracing::error!(task, "a background task has panicked, and will begin again: {cause}");
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep;

    use super::*;

    /// One test for both kinds of work, since the record of panics is the whole process's.
    #[tokio::test(start_paused = true)]
    async fn work_that_panics_begins_again_with_its_state_and_is_unhealthy_for_a_while() {
        assert_eq!(trouble(), None);
        let start = Instant::now();
        let task = spawn("counter", 0, |runs| {
            Box::pin(async {
                *runs += 1;
                assert!(*runs > 2, "a planted fault");
            })
        });
        task.await.unwrap();
        assert_eq!(start.elapsed(), 2 * RESTART_PAUSE);
        assert!(trouble().is_some());
        sleep(SHOWN_FOR).await;
        assert_eq!(trouble(), None);

        let (sender, finished) = std::sync::mpsc::channel();
        let mut runs = 0;
        let work = move || {
            runs += 1;
            assert!(runs > 1, "a planted fault");
            sender.send(runs).unwrap();
        };
        spawn_thread("counter", work).unwrap();
        assert_eq!(finished.recv(), Ok(2));
    }
}
