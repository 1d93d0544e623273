//! A timer for a deadline that nearly always passes unneeded.
//!
//! Filing a timer with the runtime and taking it out again is dear, and putting one off is not. So a
//! busy worker leaves its timers filed, and reuses them. One that runs out unused wakes its last task
//! for nothing.

use std::cell::RefCell;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Instant;

use tokio::time::{self, Sleep};

use super::workload;

const MOST_SPARES: usize = 64;

thread_local! {
    static SPARES: RefCell<Vec<Pin<Box<Sleep>>>> = const { RefCell::new(Vec::new()) };
}

/// As tokio's, for a task that stays on this thread. A quiet worker is spared the box that reuse needs.
pub async fn sleep_until(deadline: Instant) {
    match workload::is_busy() {
        true => Timer::until(deadline).await,
        false => time::sleep_until(deadline.into()).await,
    }
}

/// It is empty only while it is dropped.
struct Timer(Option<Pin<Box<Sleep>>>);

impl Timer {
    fn until(deadline: Instant) -> Self {
        Self(Some(match SPARES.with_borrow_mut(Vec::pop) {
            Some(mut spare) => {
                spare.as_mut().reset(deadline.into());
                spare
            }
            None => Box::pin(time::sleep_until(deadline.into())),
        }))
    }
}

impl Future for Timer {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        self.0.as_mut().map_or(Poll::Pending, |sleep| sleep.as_mut().poll(cx))
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        let Some(sleep) = self.0.take().filter(|_| workload::is_busy()) else { return };
        // A thread that is ending may have dropped its spares already.
        let _ = SPARES.try_with(|spares| {
            let mut spares = spares.borrow_mut();
            if spares.len() < MOST_SPARES {
                spares.push(sleep);
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use futures_util::FutureExt;

    use super::*;
    use crate::proxy::workload::{BUSY, InProgress};

    #[tokio::test(start_paused = true)]
    async fn a_reused_timer_keeps_its_new_deadline_whether_the_old_is_sooner_later_or_past() {
        let _in_progress = [(); BUSY].map(|()| InProgress::start());
        let now = || tokio::time::Instant::now().into_std();
        let timer = |seconds| Timer::until(now() + Duration::from_secs(seconds));
        for (old, idle) in [(2, 0), (9, 0), (2, 3)] {
            assert_eq!(timer(old).now_or_never(), None);
            assert_eq!(SPARES.with_borrow(Vec::len), 1);
            tokio::time::sleep(Duration::from_secs(idle)).await;
            let start = now();
            timer(5).await;
            assert_eq!((now() - start).as_secs(), 5, "after one of {old} s");
        }
    }
}
