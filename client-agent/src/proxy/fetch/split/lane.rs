//! One mirror's work on a split download, over one connection at a time.

use std::sync::Arc;
use std::time::{Duration, Instant};

use fareway_proxy::Download;
use fareway_routing::{Failure, Outcome};
use http_body_util::BodyExt;
use hyper::body::Body as _;
use tokio::time::{sleep, timeout};

use super::Shared;
use super::plan::{Claim, Reading};
use crate::proxy::fetch::identity::OVERLAP_BYTES;
use crate::proxy::fetch::part::{PATIENCE, Refusal};
use crate::proxy::fetch::segment::{Load, Segment};
use crate::site::Attempt;

/// How often a lane that waits looks at the plan.
const POLL_PERIOD: Duration = Duration::from_millis(20);
/// How long a mirror gets to notice that a connection has been closed, before it sees the next.
const CLOSING_TIME: Duration = Duration::from_millis(30);
/// A lane is given up after this many pieces in a row that failed.
const MAX_FAILURES: u32 = 2;

pub(super) struct Lane {
    shared: Arc<Shared>,
    number: usize,
    attempt: Attempt,
    load: Option<Load>,
    /// The seconds that the mirror took to answer.
    head_seconds: Option<f64>,
}

impl Lane {
    /// Lane 0, which carries on with the answer that began the download.
    pub(super) async fn carry_on(shared: Arc<Shared>, segment: Segment) {
        let head_seconds = segment.head_seconds();
        let Segment { attempt, body, load, .. } = segment;
        Self { shared, number: 0, attempt, load, head_seconds }.work(Some(body)).await;
    }

    pub(super) fn new(shared: Arc<Shared>, attempt: Attempt) -> Self {
        let number = shared.add_lane(&attempt);
        Self { shared, number, load: Load::start(&attempt), attempt, head_seconds: None }
    }

    /// A mirror gets no piece until it has shown that it has the file, and takes ranges.
    pub(super) async fn join(mut self) {
        let began = Instant::now();
        if self.shared.file.check_opening(&self.attempt).await.is_ok() {
            let seconds = began.elapsed().as_secs_f64();
            self.head_seconds = Some(seconds);
            self.shared.plan(|plan| plan.set_round_trip(self.number, seconds));
            self.work(None).await;
        }
    }

    async fn work(mut self, mut begun: Option<Download>) {
        let mut failures = 0;
        while failures < MAX_FAILURES {
            let body = match begun.take() {
                Some(body) => Ok(body),
                None => match self.claim().await {
                    Some(body) => body,
                    None => return,
                },
            };
            let outcome = match body {
                Ok(body) => self.read(body).await,
                Err(refusal) => Err(refusal),
            };
            failures = match outcome {
                Ok(()) => 0,
                Err(Refusal::Failed) => failures + 1,
                Err(_) => return,
            };
            if failures > 0 {
                self.shared.plan(|plan| plan.release(self.number));
                self.shared.file.request.worker.upstreams.close_idle(&self.attempt.replica.to);
                self.attempt.blame(Failure::Broken);
            }
        }
        self.head_seconds = None;
        self.attempt.site.mirrors(|mirrors| mirrors.tally().failovers += 1);
    }

    /// The answer for its next piece; `None` if there is to be none.
    async fn claim(&mut self) -> Option<Result<Download, Refusal>> {
        // The connection's own task must run before the connection can be used again.
        tokio::task::yield_now().await;
        loop {
            // Another download has come to this mirror, and has the better claim to it.
            if self.number > 0 && self.attempt.has_company() {
                return None;
            }
            match self.shared.quietly(|plan| plan.claim(Instant::now(), self.number)) {
                Claim::Fetch(piece) => {
                    let from = piece.start - OVERLAP_BYTES as u64;
                    let part =
                        self.shared.file.part(&self.attempt, from, Some(piece.end - 1)).await;
                    return Some(part.map(|(body, _)| body));
                }
                Claim::Wait => sleep(POLL_PERIOD).await,
                Claim::Stop => return None,
            }
        }
    }

    /// Reads until the piece is whole, or has been given to another lane.
    async fn read(&self, mut body: Download) -> Result<(), Refusal> {
        let mut heard = Instant::now();
        loop {
            match self.shared.quietly(|plan| plan.reading(self.number)) {
                Reading::Stop => break,
                Reading::Pause => sleep(POLL_PERIOD).await,
                Reading::Go => match timeout(POLL_PERIOD, body.frame()).await {
                    Ok(Some(Ok(frame))) => {
                        let data = frame.into_data().unwrap_or_default();
                        self.shared.plan(|plan| plan.on_data(Instant::now(), self.number, data));
                    }
                    Err(_) if heard.elapsed() < PATIENCE => continue,
                    _ => return Err(Refusal::Failed),
                },
            }
            heard = Instant::now();
        }
        if !body.is_end_stream() {
            drop(body);
            sleep(CLOSING_TIME).await;
        }
        Ok(())
    }
}

impl Drop for Lane {
    fn drop(&mut self) {
        let rate = self.shared.plan(|plan| {
            plan.remove_lane(self.number);
            plan.rate_of(self.number)
        });
        self.load.iter_mut().for_each(|load| load.rate = rate);
        self.attempt.end(
            self.head_seconds.map_or(Outcome::Void, |seconds| Outcome::Completed(Some(seconds))),
        );
    }
}
