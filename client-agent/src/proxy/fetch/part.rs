//! Asks a replica for part of a file that is being downloaded.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use fareway_proxy::Download;
use fareway_routing::Answer;
use http::StatusCode;
use http::header::RANGE;
use http_body_util::BodyExt;
use hyper::body::Body as _;
use tokio::time::timeout;

use super::identity::{Identity, Likeness};
use super::request::SiteRequest;
use crate::ranges;
use crate::site::{Attempt, Reason, Replica};

/// How long a replica may be silent, before its head or within its body.
pub(super) const PATIENCE: Duration = Duration::from_secs(3);

/// The file that is being downloaded.
#[derive(Clone)]
pub(super) struct File {
    pub(super) request: Arc<SiteRequest>,
    pub(super) identity: Identity,
    /// The replica that `identity` is from.
    pub(super) source: Arc<Replica>,
    /// The first bytes of the body.
    pub(super) opening: Bytes,
}

/// Why a replica gives no part.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Refusal {
    /// It failed, and may do better later.
    Failed,
    /// It has no such file, or another.
    OtherFile,
    IgnoresRanges,
}

impl File {
    /// The file from the offset `from` to at least `last`, or to its end.
    pub(super) async fn part(
        &self,
        attempt: &Attempt,
        from: u64,
        last: Option<u64>,
    ) -> Result<(Download, Likeness), Refusal> {
        let (body, offered, likeness) = self.ask(attempt, from, last).await?;
        let last = last.or(offered.total.and_then(|total| total.checked_sub(1)));
        match offered.first {
            first if first == from && last.is_some() && offered.last >= last => {
                Ok((body, likeness))
            }
            0 => Err(Refusal::IgnoresRanges),
            _ => Err(Refusal::OtherFile),
        }
    }

    /// The file from its very start, for a replica that ignores ranges.
    pub(super) async fn whole(&self, attempt: &Attempt) -> Result<Download, Refusal> {
        let (body, offered, _) = self.ask(attempt, 0, None).await?;
        let is_whole = offered.first == 0 && offered.last.map(|last| last + 1) == offered.total;
        if is_whole { Ok(body) } else { Err(Refusal::OtherFile) }
    }

    /// Checks that the replica's file opens as this one does. Two builds of one file may have the
    /// same length and date, and most of their bytes, but seldom the same header.
    pub(super) async fn check_opening(&self, attempt: &Attempt) -> Result<(), Refusal> {
        let Some(last) = (self.identity.first + self.opening.len() as u64).checked_sub(1) else {
            return Ok(());
        };
        let (mut body, _) = self.part(attempt, self.identity.first, Some(last)).await?;
        expect(attempt, &mut body, Bytes::new(), &self.opening).await?;
        body.discard();
        Ok(())
    }

    async fn ask(
        &self,
        attempt: &Attempt,
        from: u64,
        last: Option<u64>,
    ) -> Result<(Download, Identity, Likeness), Refusal> {
        let range = [(RANGE, ranges::header(from, last))];
        let sent = Instant::now();
        let reply = match timeout(PATIENCE, self.request.send(attempt, range.iter())).await {
            Ok(Ok(reply)) => reply,
            Ok(Err(error)) => {
                attempt.blame_for(error.fault);
                return Err(Refusal::Failed);
            }
            Err(_) => return Err(Refusal::Failed),
        };
        let seconds = sent.elapsed().saturating_sub(reply.connecting).as_secs_f64();
        let (head, body) = reply.response.into_parts();
        if head.status.is_server_error() || head.status == StatusCode::TOO_MANY_REQUESTS {
            Reason::busy(head.status, &head.headers)
                .into_iter()
                .for_each(|busy| attempt.report(busy));
            return Err(Refusal::Failed);
        }
        let offered = Identity::of(&head, body.size_hint().exact()).ok_or(Refusal::OtherFile)?;
        let is_same_server = attempt.replica.url == self.source.url;
        let likeness =
            self.identity.likeness(&offered, is_same_server).ok_or(Refusal::OtherFile)?;
        attempt.on_head(&Answer {
            seconds: attempt.site.has_mirrors().then_some(seconds),
            ..Answer::default()
        });
        Ok((body, offered, likeness))
    }
}

/// The next bytes of a body that is known to have more.
pub(super) async fn next_data(body: &mut Download) -> Result<Bytes, Refusal> {
    let frame = timeout(PATIENCE, body.frame()).await.ok().flatten().and_then(Result::ok);
    frame.and_then(|frame| frame.into_data().ok()).ok_or(Refusal::Failed)
}

/// Reads `expected` from `data` and then from `body`, and returns what came after it.
pub(super) async fn expect(
    attempt: &Attempt,
    body: &mut Download,
    mut data: Bytes,
    mut expected: &[u8],
) -> Result<Bytes, Refusal> {
    loop {
        let overlap = data.split_to(data.len().min(expected.len()));
        match expected.strip_prefix(&overlap[..]) {
            Some([]) => return Ok(data),
            Some(rest) => expected = rest,
            None => {
                attempt.report(Reason::OtherContent);
                return Err(Refusal::OtherFile);
            }
        }
        data = next_data(body).await?;
    }
}
