//! Offers a server evenly spaced requests, whether or not it has answered the earlier ones.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fareway_proxy::{Destination, Exchange, Upstreams};
use http::{Method, StatusCode};
use http_body_util::BodyExt;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::batch::Batch;
use super::search::Trial;

/// A trial ends early with this many requests unanswered.
const MAX_OUTSTANDING: usize = 900;
/// However short a trial, it sends this many requests, so that it has a rate of answers at all.
const MIN_REQUESTS: f64 = 3.0;
/// One in this many answers at each end is left out of the rate, since they come while the server's
/// workers are not all busy.
const TRIMMED_ONE_IN: usize = 10;

#[derive(Debug, thiserror::Error)]
pub(super) enum FetchError {
    #[error("{0}")]
    Unanswered(#[from] fareway_proxy::Error),
    #[error("it answered {0}")]
    Status(StatusCode),
}

pub(super) struct Probe {
    pub(super) upstreams: Upstreams,
    pub(super) to: Destination,
    pub(super) target: String,
    /// A request that takes this long counts as dropped.
    pub(super) drop_after: Duration,
}

impl Probe {
    /// One request, with its whole body.
    pub(super) async fn fetch(&self) -> Result<(), FetchError> {
        let exchange = Exchange::internal(Method::GET, Bytes::new());
        let reply = self.upstreams.send(&self.to, &self.target, &exchange, |_| ()).await;
        let (head, mut body) = reply?.response.into_parts();
        while body.frame().await.transpose()?.is_some() {}
        if head.status.as_u16() < 400 { Ok(()) } else { Err(FetchError::Status(head.status)) }
    }

    /// Offers `rate` for `length`, and lets the server finish. `None` if `deadline` came first.
    pub(super) async fn trial(
        self: &Arc<Self>,
        rate: f64,
        length: Duration,
        deadline: Instant,
    ) -> Option<Trial> {
        let start = Instant::now();
        let mut requests = JoinSet::new();
        let mut ended = Vec::new();
        for number in 0..(rate * length.as_secs_f64()).max(MIN_REQUESTS) as u32 {
            let due = start + Duration::from_secs_f64(f64::from(number) / rate);
            sleep_until(due.min(deadline)).await;
            ended.extend(std::iter::from_fn(|| requests.try_join_next()).flatten());
            // Far past the knee, more load would only do harm.
            let is_swamped = ended
                .last()
                .is_some_and(|(_, time): &(_, Option<Duration>)| *time > Some(self.drop_after));
            if is_swamped || requests.len() >= MAX_OUTSTANDING || due > deadline {
                break;
            }
            let probe = self.clone();
            requests.spawn(async move {
                let outcome = timeout_at(due + 2 * probe.drop_after, probe.fetch()).await;
                (
                    start.elapsed(),
                    outcome.is_ok_and(|outcome| outcome.is_ok()).then(|| due.elapsed()),
                )
            });
        }
        ended.extend(timeout_at(deadline, requests.join_all()).await.ok()?);

        let mut finishes: Vec<f64> = ended
            .iter()
            .filter(|(_, time)| time.is_some())
            .map(|(at, _)| at.as_secs_f64())
            .collect();
        finishes.sort_by(f64::total_cmp);
        let middle = &finishes
            [finishes.len() / TRIMMED_ONE_IN..finishes.len() - finishes.len() / TRIMMED_ONE_IN];
        let throughput = match middle {
            [first, .., last] if last > first => (middle.len() - 1) as f64 / (last - first),
            _ => rate,
        };
        let batch = Batch(ended.into_iter().map(|(_, time)| time).collect());
        let trial = Trial {
            rate,
            throughput,
            answers: finishes.len(),
            drop_rate: batch.drop_rate(self.drop_after),
            mean: batch.mean(),
        };
        (Instant::now() < deadline).then_some(trial)
    }
}
