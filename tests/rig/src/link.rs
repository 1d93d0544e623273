//! A link of limited bandwidth, which its senders take turns on.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

#[derive(Clone)]
pub(crate) struct Link {
    /// Bytes a second.
    bandwidth: f64,
    /// When it will have sent everything so far.
    free: Arc<Mutex<Instant>>,
}

impl Link {
    /// The most bytes that a sender should send in one turn.
    pub(crate) const TURN: usize = 16 * 1024;

    pub(crate) fn new(bandwidth: f64) -> Self {
        Self { bandwidth, free: Arc::new(Mutex::new(Instant::now())) }
    }

    /// The same link at another bandwidth.
    pub(crate) fn at(&self, bandwidth: f64) -> Self {
        Self { bandwidth, ..self.clone() }
    }

    /// Waits until this many more bytes have been sent.
    pub(crate) async fn send(&self, bytes: usize) {
        let sent = {
            let mut free = self.free.lock();
            // A little credit makes up for the timer's rounding.
            *free = (*free).max(Instant::now() - crate::ms(2))
                + Duration::from_secs_f64(bytes as f64 / self.bandwidth);
            *free
        };
        sleep_until(sent).await;
    }
}
