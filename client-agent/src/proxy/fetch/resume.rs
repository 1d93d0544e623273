//! Finds a replica that has the rest of a body, and makes sure that it is the same body.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use fareway_formats::address::BaseUrl;
use fareway_routing::MayHandBack;
use tokio::time::sleep;

use super::identity::Likeness;
use super::part::{File, Refusal, expect, next_data};
use super::segment::Segment;
use crate::site::{Attempt, Replica, Site};

/// The most other replicas asked in a round.
const MAX_ASKED: usize = 8;
/// The pauses, in milliseconds, before further rounds for a body that has broken off. They outlast
/// a server's restart or a change of network.
const PAUSES: [u64; 6] = [100, 250, 500, 1000, 2000, 4000];

/// The segment that carries on, with the first bytes of it.
pub(super) type Found = Option<(Segment, Bytes)>;

/// Why the rest is looked for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Cause {
    /// The replica is slow, so only another can help.
    Slow,
    /// The connection is silent. It may have been lost with the network that it was made on.
    Stalled,
    Broken,
}

/// A search for the rest of a body.
pub(super) struct Search {
    pub(super) file: File,
    pub(super) site: Arc<Site>,
    /// The replica that has carried it so far.
    pub(super) current: Arc<Replica>,
    pub(super) cause: Cause,
    /// How much of the body has been received, and the last bytes of that.
    pub(super) received: u64,
    pub(super) tail: Vec<u8>,
}

impl Search {
    pub(super) async fn run(self) -> Found {
        // Those that have another file, or none, are not asked again.
        let mut hopeless = Vec::new();
        let mut pauses = PAUSES.iter().filter(|_| self.cause == Cause::Broken);
        loop {
            match self.round(&mut hopeless).await {
                Ok(found) => return Some(found),
                Err(Refusal::Failed) => sleep(Duration::from_millis(*pauses.next()?)).await,
                Err(_) => return None,
            }
        }
    }

    /// Asks the others, then the current replica, and last those that can only start over.
    async fn round(&self, hopeless: &mut Vec<BaseUrl>) -> Result<(Segment, Bytes), Refusal> {
        let mut outcome = Refusal::OtherFile;
        let mut asked = hopeless.clone();
        let mut without_ranges = Vec::new();
        for turn in 0..=MAX_ASKED {
            let is_new = |url: &BaseUrl| !asked.contains(url);
            let other = || self.start(|url| is_new(url) && *url != self.current.url);
            let same = || {
                self.start(|url| {
                    is_new(url) && *url == self.current.url && self.cause != Cause::Slow
                })
            };
            let Some(attempt) = (turn < MAX_ASKED).then(other).flatten().or_else(same) else {
                break;
            };
            let url = attempt.replica.url.clone();
            asked.push(url.clone());
            match self.ask(attempt).await {
                Ok(found) => return Ok(found),
                Err(Refusal::Failed) => outcome = Refusal::Failed,
                Err(Refusal::OtherFile) => hopeless.push(url),
                Err(Refusal::IgnoresRanges) => without_ranges.push(url),
            }
        }
        for url in without_ranges.into_iter().filter(|_| self.cause != Cause::Slow) {
            let Some(attempt) = self.start(|other| *other == url) else { continue };
            match self.start_over(attempt).await {
                Ok(found) => return Ok(found),
                Err(Refusal::Failed) => outcome = Refusal::Failed,
                Err(_) => hopeless.push(url),
            }
        }
        Err(outcome)
    }

    fn start(&self, allows: impl Fn(&BaseUrl) -> bool) -> Option<Attempt> {
        let mut needs = self.file.request.needs.clone();
        needs.request.bytes = self.file.identity.total.unwrap_or(0).saturating_sub(self.received);
        let attempt = self.site.start_another(
            &needs,
            |url| allows(url).then_some(MayHandBack::None),
            true,
        )?;
        self.file.request.worker.upstreams.close_idle(&attempt.replica.to);
        Some(attempt)
    }

    /// The offset in the whole file of the tail's first byte.
    fn tail_offset(&self) -> u64 {
        self.file.identity.first + self.received - self.tail.len() as u64
    }

    async fn ask(&self, attempt: Attempt) -> Result<(Segment, Bytes), Refusal> {
        let last = self.file.identity.last;
        let (mut body, likeness) = self.file.part(&attempt, self.tail_offset(), last).await?;
        if likeness == Likeness::Date && self.received > self.tail.len() as u64 {
            // The rest is asked for again, so that the mirror has one connection at a time.
            drop(body);
            self.file.check_opening(&attempt).await?;
            (body, _) = self.file.part(&attempt, self.tail_offset(), last).await?;
        }
        let ahead = expect(&attempt, &mut body, Bytes::new(), &self.tail).await?;
        Ok((Segment::new(attempt, None, body), ahead))
    }

    /// Fetches the whole file, and passes over what the client has had.
    async fn start_over(&self, attempt: Attempt) -> Result<(Segment, Bytes), Refusal> {
        let mut body = self.file.whole(&attempt).await?;
        let opening =
            self.file.opening.len().min((self.received as usize).saturating_sub(self.tail.len()));
        let known = [
            (self.file.identity.first, &self.file.opening[..opening]),
            (self.tail_offset(), &self.tail[..]),
        ];
        let mut data = Bytes::new();
        let mut position = 0;
        for (offset, bytes) in known {
            while position + (data.len() as u64) < offset {
                position += data.len() as u64;
                data = next_data(&mut body).await?;
            }
            data.advance((offset - position) as usize);
            data = expect(&attempt, &mut body, data, bytes).await?;
            position = offset + bytes.len() as u64;
        }
        Ok((Segment::new(attempt, None, body), data))
    }
}
