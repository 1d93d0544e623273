//! Accounts for HTTP/2's windows. A peer may send a stream's whole window unasked, and what has not been
//! read of it is held in this process.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The bytes that open windows could come to hold.
#[derive(Default)]
pub(crate) struct Windows(AtomicU64);

impl Windows {
    pub(crate) fn bytes(&self) -> u64 {
        self.0.load(Relaxed)
    }

    pub(crate) fn open(self: &Arc<Self>, bytes: u64) -> Window {
        self.0.fetch_add(bytes, Relaxed);
        Window { all: self.clone(), size: bytes, counted: bytes.into() }
    }
}

/// One stream's part, until it is dropped.
pub(crate) struct Window {
    all: Arc<Windows>,
    size: u64,
    counted: AtomicU64,
}

impl Window {
    /// Counts no more than this many `bytes` of it. It holds none while its reader is waiting.
    pub(crate) fn holds_at_most(&self, bytes: u64) {
        let bytes = bytes.min(self.size);
        self.all.0.fetch_add(bytes, Relaxed);
        self.all.0.fetch_sub(self.counted.swap(bytes, Relaxed), Relaxed);
    }
}

impl Drop for Window {
    fn drop(&mut self) {
        self.holds_at_most(0);
    }
}
