//! Stopping without losing what is in progress.

use std::time::{Duration, Instant};

use tokio::time::sleep;

use super::{Handler, Server, Traffic};

/// How long kept connections get to bring one more request and be told to close. Closing them at once
/// would race with that request.
const GRACE: Duration = Duration::from_secs(1);
/// A tunnel hides its requests, so a pause this long is taken to show that it has none.
const TUNNEL_GRACE: Duration = Duration::from_secs(10);
const CHECK_PERIOD: Duration = Duration::from_millis(20);

impl<H: Handler> Server<H> {
    /// Stops accepting, and waits at most `limit` until every response has left. Returns how many
    /// remain.
    pub async fn drain(&self, limit: Duration) -> usize {
        self.drain_until_none(limit, Traffic::unfinished, GRACE).await
    }

    /// As [`drain`](Self::drain), and waits for tunnels that may hold a request.
    pub async fn drain_with_tunnels(&self, limit: Duration) -> usize {
        self.drain_until_none(limit, Traffic::unfinished, TUNNEL_GRACE).await
    }

    /// As [`drain`](Self::drain), and waits for upgraded connections too, however quiet they are.
    pub async fn drain_with_upgraded(&self, limit: Duration) -> usize {
        let remaining = |traffic: &Traffic| traffic.unfinished() + traffic.upgraded();
        self.drain_until_none(limit, remaining, GRACE).await
    }

    async fn drain_until_none(
        &self,
        limit: Duration,
        remaining: fn(&Traffic) -> usize,
        tunnel_grace: Duration,
    ) -> usize {
        let traffic = self.traffic();
        let start = Instant::now();
        self.acceptor.stop();
        let mut last_active = start;
        let mut bytes_sent = traffic.bytes_sent();
        loop {
            sleep(CHECK_PERIOD).await;
            if remaining(traffic) > 0 || traffic.bytes_sent() != bytes_sent {
                last_active = Instant::now();
                bytes_sent = traffic.bytes_sent();
            }
            let grace = if traffic.upgraded() > 0 { tunnel_grace } else { GRACE };
            let quiet = traffic.connections() == 0 || last_active.elapsed() > grace;
            if quiet || start.elapsed() > limit {
                return remaining(traffic);
            }
        }
    }
}
