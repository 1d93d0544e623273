//! Large buffers save processor time, but each slow client fills them. So a worker with many
//! responses on their way moves only a little of each at a time.
//!
//! The count is the thread's, since a worker is one thread and its tasks stay on it.

use std::cell::Cell;

/// With more transfers than this, a worker is busy.
const MANY: usize = 256;
/// The bytes at a time for a busy worker: just under a size at which hyper would double its buffer.
pub(crate) const BUSY_CHUNK_BYTES: usize = 16 * 1024 - 1;

thread_local! {
    static TRANSFERS: Cell<usize> = const { Cell::new(0) };
}

pub(crate) fn is_busy() -> bool {
    TRANSFERS.get() > MANY
}

/// Counts a body that has not ended, or a socket that takes no more for now.
pub(crate) struct Transfer(());

impl Transfer {
    pub(crate) fn start() -> Self {
        TRANSFERS.set(TRANSFERS.get() + 1);
        Self(())
    }
}

impl Drop for Transfer {
    fn drop(&mut self) {
        TRANSFERS.set(TRANSFERS.get().saturating_sub(1));
    }
}
