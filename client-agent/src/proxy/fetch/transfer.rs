//! A body that carries on when its connection dies or is too slow, and that takes on more mirrors
//! when it is large.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use fareway_proxy::Error;
use fareway_routing::Failure;
use futures_util::future::BoxFuture;
use http::response::Parts;
use hyper::body::{Body, Frame, SizeHint};
use tokio::time::{Instant, Sleep, sleep};
use tracing::debug;

use super::identity::{Identity, OVERLAP_BYTES};
use super::pace::{CHECK_PERIOD, Pace};
use super::part::File;
use super::request::SiteRequest;
use super::resume::{Cause, Found, Search};
use super::segment::Segment;
use super::split::{Halt, Helpers, Split};
use crate::site::{Replica, Site};

/// The most times that a body is taken up again with no new byte coming of it.
const MAX_FRUITLESS_MOVES: u32 = 8;

enum Source {
    One(Box<Segment>),
    Several(Split),
    /// It has ended early.
    Broken(Error),
}

pub(super) struct Transfer {
    site: Arc<Site>,
    /// `None` if nothing could show another answer to be of the same file.
    file: Option<File>,
    source: Source,
    /// The replica of the latest segment.
    current: Arc<Replica>,
    /// Bytes that come before the source's next ones.
    ahead: Bytes,
    /// Bytes at the start of the segment that an earlier one has delivered already.
    skip: u64,
    length: Option<u64>,
    delivered: u64,
    tail: Vec<u8>,
    /// A search in progress, and `delivered` when it began. The old segment flows meanwhile.
    search: Option<(BoxFuture<'static, Found>, u64)>,
    fruitless_moves: u32,
    may_split: bool,
    pace: Pace,
    timer: Option<Pin<Box<Sleep>>>,
}

impl Transfer {
    pub(super) fn new(
        request: Arc<SiteRequest>,
        head: &Parts,
        ahead: Bytes,
        segment: Segment,
    ) -> Self {
        let length = segment.body.size_hint().exact().map(|left| left + ahead.len() as u64);
        let needs = &request.needs;
        let resumable = needs.only_reads && request.exchange.head.method == http::Method::GET;
        let current = segment.attempt.replica.clone();
        let may_split = needs.searches && needs.pin.is_none();
        let identity = Identity::of(head, length).filter(|_| resumable);
        Self {
            site: segment.attempt.site.clone(),
            file: identity.map(|identity| File {
                request,
                identity,
                source: current.clone(),
                opening: Bytes::new(),
            }),
            source: Source::One(Box::new(segment)),
            current,
            ahead,
            skip: 0,
            length,
            delivered: 0,
            tail: Vec::new(),
            search: None,
            fruitless_moves: 0,
            may_split,
            pace: Pace::default(),
            timer: None,
        }
    }

    /// Starts a search, in place of any that is running. Returns whether it could.
    fn search(&mut self, cause: Cause) -> bool {
        let Some(file) = self.file.clone().filter(|_| self.fruitless_moves < MAX_FRUITLESS_MOVES)
        else {
            return false;
        };
        let search = Search {
            file,
            site: self.site.clone(),
            current: self.current.clone(),
            cause,
            received: self.delivered,
            tail: self.tail.clone(),
        };
        self.search = Some((Box::pin(search.run()), self.delivered));
        true
    }

    fn poll_search(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let Some((search, from)) = &mut self.search else { return Poll::Ready(()) };
        let found = ready!(search.as_mut().poll(cx));
        let from = *from;
        self.search = None;
        let Some((segment, ahead)) = found else { return Poll::Ready(()) };
        debug!(replica = %segment.attempt.replica.url, from, "a download carries on");
        if let Source::One(given_up) = &mut self.source {
            given_up.report_rate();
        }
        if self.site.has_mirrors() {
            self.site.mirrors(|mirrors| mirrors.tally().failovers += 1);
        }
        self.current = segment.attempt.replica.clone();
        self.source = Source::One(Box::new(segment));
        self.ahead = ahead;
        self.skip = self.delivered - from;
        self.fruitless_moves += 1;
        self.pace.on_new_segment();
        Poll::Ready(())
    }

    /// Called while the segment keeps the client waiting. Returns whether anything has changed.
    fn watch_pace(&mut self, cx: &mut Context<'_>) -> bool {
        let left = self.size_hint().exact().filter(|_| self.search.is_none());
        let (Source::One(segment), Some(file), Some(left)) = (&self.source, &self.file, left)
        else {
            return false;
        };
        let timer = self.timer.get_or_insert_with(|| Box::pin(sleep(CHECK_PERIOD)));
        while timer.as_mut().poll(cx).is_ready() {
            timer.as_mut().reset(Instant::now() + CHECK_PERIOD);
        }
        if self.may_split
            && self.skip == 0
            && self.tail.len() == OVERLAP_BYTES
            && let Some(rate) = self.pace.rate_to_beat(segment, left)
            && let Some(helpers) = Helpers::find(file, &self.site, left)
            && let Source::One(segment) =
                std::mem::replace(&mut self.source, Source::Broken(Halt::AllFailed.into()))
        {
            let from = file.identity.first + self.delivered;
            self.source = Source::Several(Split::start(
                helpers,
                *segment,
                rate,
                from..from + left,
                &self.tail,
            ));
            self.may_split = false;
            return true;
        }
        let Source::One(segment) = &self.source else { return false };
        let is_final = file.request.needs.is_final;
        let trouble = self.pace.trouble(segment, left);
        trouble.is_some_and(|cause| !(is_final && cause == Cause::Slow) && self.search(cause))
    }

    /// Accounts for bytes from the source, and returns those that the client has not had.
    fn deliver(&mut self, mut data: Bytes) -> Bytes {
        let repeated = self.skip.min(data.len() as u64);
        data.advance(repeated as usize);
        self.skip -= repeated;
        // A replica that ignores ranges may go on past the part that the client asked for.
        data.truncate(
            self.size_hint()
                .exact()
                .map_or(usize::MAX, |left| left.try_into().unwrap_or(usize::MAX)),
        );
        self.delivered += data.len() as u64;
        self.pace.on_data();
        if !data.is_empty() {
            self.fruitless_moves = 0;
        }
        if let Some(file) = &mut self.file {
            if let wanted @ 1.. = (OVERLAP_BYTES - file.opening.len()).min(data.len()) {
                file.opening = [&file.opening[..], &data[..wanted]].concat().into();
            }
            self.tail.extend_from_slice(&data[data.len().saturating_sub(OVERLAP_BYTES)..]);
            self.tail.drain(..self.tail.len().saturating_sub(OVERLAP_BYTES));
        }
        data
    }

    fn poll_source(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        match &mut self.source {
            _ if !self.ahead.is_empty() => {
                Poll::Ready(Some(Ok(Frame::data(std::mem::take(&mut self.ahead)))))
            }
            Source::One(segment) => {
                let polled = segment.poll_frame(cx);
                if let Poll::Ready(Some(Err(_))) = polled {
                    segment.attempt.blame(Failure::Broken);
                }
                polled
            }
            Source::Several(split) => {
                let polled = ready!(split.poll_data(cx));
                if polled == Err(Halt::Spoiled) {
                    self.file = None;
                }
                Poll::Ready(Some(polled.map(Frame::data).map_err(Error::from)))
            }
            Source::Broken(error) => Poll::Ready(Some(Err(error.clone()))),
        }
    }
}

impl Body for Transfer {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let this = self.get_mut();
        while !this.is_end_stream() {
            let search = this.poll_search(cx);
            if let Source::Broken(error) = &this.source {
                ready!(search);
                return Poll::Ready(Some(Err(error.clone())));
            }
            match this.poll_source(cx) {
                Poll::Pending if this.watch_pace(cx) => {}
                Poll::Ready(Some(Ok(frame))) => {
                    match frame.into_data().map(|data| this.deliver(data)) {
                        Ok(data) if data.is_empty() => {}
                        Ok(data) => return Poll::Ready(Some(Ok(Frame::data(data)))),
                        Err(trailers) => return Poll::Ready(Some(Ok(trailers))),
                    }
                }
                Poll::Ready(Some(Err(error))) => {
                    this.source = Source::Broken(error);
                    this.search(Cause::Broken);
                }
                pending_or_end => return pending_or_end,
            }
        }
        Poll::Ready(None)
    }

    fn is_end_stream(&self) -> bool {
        self.length == Some(self.delivered)
    }

    fn size_hint(&self) -> SizeHint {
        let left = self.length.map(|length| length.saturating_sub(self.delivered));
        left.map_or_else(SizeHint::default, SizeHint::with_exact)
    }
}
