//! Keeps one fast stream from taking a worker over.

use std::pin::pin;
use std::task::{Context, Poll};

/// The most that is read from one stream before the worker looks at its other sockets. A fast body
/// keeps its two tasks waking each other, which would hold up every new request.
const MAX_BYTES_IN_A_ROW: usize = 512 * 1024;

/// The bytes that have been read from a stream since it last had to wait.
#[derive(Default)]
pub(crate) struct Turn(usize);

impl Turn {
    /// Calls `read`, which returns how many bytes it has taken, unless it is time to yield.
    pub(crate) fn poll<E>(
        &mut self,
        cx: &mut Context<'_>,
        read: impl FnOnce(&mut Context<'_>) -> Poll<Result<usize, E>>,
    ) -> Poll<Result<(), E>> {
        let before = std::mem::take(&mut self.0);
        if before >= MAX_BYTES_IN_A_ROW && pin!(tokio::task::yield_now()).poll(cx).is_pending() {
            return Poll::Pending;
        }
        read(cx).map_ok(|bytes| self.0 = before + bytes)
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use super::*;

    #[tokio::test]
    async fn a_stream_that_is_always_ready_lets_other_tasks_run() {
        let other = tokio::spawn(async {});
        let mut turn = Turn::default();
        for _ in 0..3 {
            let read = |_: &mut Context<'_>| Poll::Ready(Ok::<_, ()>(MAX_BYTES_IN_A_ROW / 2));
            assert!(!other.is_finished());
            poll_fn(|cx| turn.poll(cx, read)).await.unwrap();
        }
        assert!(other.is_finished());
    }
}
