//! One attempt at an HTTP request: what the replica is sent, and what its answer means.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bytes::Bytes;
use fareway_shared::fields::{
    self, LoadHint, REPLICA_ADDRESSES, REPLICA_DATE, REPLICA_RETRY, ReplicaList,
};
use fareway_shared::proxy::{Download, Error, Exchange, Fault, Reply, hop};
use fareway_shared::routing::{Answer, Failure, Outcome};
use futures_util::FutureExt;
use http::header::{AUTHORIZATION, COOKIE, HOST};
use http::{HeaderMap, HeaderValue, Response, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Body as _;
use tracing::debug;

use crate::proxy::Proxy;
use crate::race::{Attempted, Verdict};
use crate::site::{Flight, LARGE_BYTES, Source, Ticket, Want};

/// A small body is awaited for this long before its head is passed on. Until then, a replica
/// that dies or freezes can be replaced without the client noticing.
const HOLD_BACK: Duration = Duration::from_millis(500);

/// A request, shared by its attempts.
pub(super) struct Errand {
    pub(super) proxy: Arc<Proxy>,
    pub(super) exchange: Exchange,
    pub(super) want: Want,
    /// From then on, it no longer offers to go elsewhere.
    pub(super) was_sent_on: AtomicBool,
}

pub(super) struct Fetched {
    pub(super) response: Response<Download>,
    /// The start of the body, already taken from `response`.
    pub(super) ahead: Bytes,
    pub(super) ticket: Ticket,
}

impl Errand {
    pub(super) async fn attempt(self: Arc<Self>, mut flight: Flight) -> Attempted<Fetched> {
        // An origin in a crowd can spare a short refusal far more easily than a page.
        let offers_retry = self.want.has_rescuer
            && !flight.replica.rescuer
            && !flight.is_confirmation()
            && !flight.is_held
            && !self.was_sent_on.load(Relaxed);
        let offer = offers_retry.then_some((REPLICA_RETRY, HeaderValue::from_static("?1")));
        let fetched = async {
            let mut reply = self.send(&flight, &HeaderMap::from_iter(offer)).await?;
            let waited = flight.started.elapsed().saturating_sub(reply.connecting);
            self.learn(&flight, &reply);
            let ahead = self.hold_back(reply.response.body_mut()).await?;
            Ok((reply.response, ahead, waited))
        };
        match fetched.await {
            Ok((response, ahead, waited)) => {
                let (mut verdict, outcome) = self.judge(&flight, &response, waited);
                flight.end(outcome);
                if self.is_sent_on(&flight, &response, offers_retry) {
                    self.was_sent_on.store(true, Relaxed);
                    if flight.replica.rescuer {
                        flight.blame(Failure::Missing);
                        // Its 421 is for the agent, and would mean nothing to the client.
                        let error = Error::new(Fault::Unavailable, "no replica has room for this");
                        return (Verdict::Unsent, Err(error));
                    }
                    verdict = Verdict::TurnedAway;
                }
                (verdict, Ok(Fetched { response, ahead, ticket: flight.ticket() }))
            }
            Err(error) => {
                let error: Error = error;
                debug!(replica = %flight.replica.url, "an attempt failed: {error}");
                flight.end(Outcome::from(error.fault));
                let repeatable = !error.fault.is_clients();
                let verdict = self.after_failure(error.fault.is_unsent());
                (if repeatable { verdict } else { Verdict::Final }, Err(error))
            }
        }
    }

    /// Sends the request to the flight's replica, with `overrides` in place of its own fields.
    pub(super) async fn send(
        &self,
        flight: &Flight,
        overrides: &HeaderMap,
    ) -> Result<Reply, Error> {
        let (replica, asked) = (&flight.replica, self.exchange.target());
        let target = replica.url.join(flight.site.name.strip(asked).unwrap_or(asked));
        let sending = self.proxy.upstreams.send(&replica.to, &target, &self.exchange, |head| {
            if let Some(host) = &replica.host {
                head.headers.insert(HOST, host.clone());
            }
            if !replica.trusted {
                hop::remove(&mut head.headers, |name| name == COOKIE || name == AUTHORIZATION);
            }
            head.headers.insert(REPLICA_DATE, flight.date.clone());
            overrides
                .iter()
                .for_each(|(name, value)| drop(head.headers.insert(name, value.clone())));
        });
        sending.await
    }

    fn learn(&self, flight: &Flight, reply: &Reply) {
        let (directory, headers) = (&self.proxy.agent.directory, reply.response.headers());
        if flight.is_confirmation() {
            directory.on_own_answer(flight.site.name.origin(), reply.scope, &reply.response);
        } else if headers.contains_key(REPLICA_ADDRESSES) && !flight.replica.rescuer {
            ReplicaList::read(headers)
                .into_iter()
                .for_each(|list| directory.on_replica_list(&flight.site, list));
        }
    }

    async fn hold_back(&self, body: &mut Download) -> Result<Bytes, Error> {
        let is_small = body.size_hint().exact().is_some_and(|length| length < LARGE_BYTES);
        let (mut ahead, mut deadline) = (Bytes::new(), None);
        while is_small && self.want.only_reads && !body.is_end_stream() {
            // The body has usually come with the head, and then no timer is needed.
            let frame = match body.frame().now_or_never() {
                Some(frame) => frame,
                None => {
                    let deadline = *deadline.get_or_insert_with(|| Instant::now() + HOLD_BACK);
                    let Ok(frame) = tokio::time::timeout_at(deadline.into(), body.frame()).await
                    else {
                        break;
                    };
                    frame
                }
            };
            let Some(data) = frame.transpose()?.and_then(|frame| frame.into_data().ok()) else {
                break;
            };
            ahead = if ahead.is_empty() { data } else { [ahead, data].concat().into() };
        }
        Ok(ahead)
    }

    /// Whether the response only says to ask elsewhere: a rescuer's, or an origin's that has one.
    fn is_sent_on(&self, flight: &Flight, response: &Response<Download>, offered: bool) -> bool {
        if flight.replica.rescuer {
            return response.status() == StatusCode::MISDIRECTED_REQUEST;
        }
        // A request that waited for the origin's first rescuer is sent on unasked.
        let brings_news = || {
            response.headers().contains_key(REPLICA_ADDRESSES) && !self.was_sent_on.load(Relaxed)
        };
        response.status() == StatusCode::SERVICE_UNAVAILABLE
            && self.want.public
            && Fault::reported_unsent(response)
            && (offered || brings_news())
    }

    fn judge(
        &self,
        flight: &Flight,
        response: &Response<Download>,
        waited: Duration,
    ) -> (Verdict, Outcome) {
        let (status, headers) = (response.status().as_u16(), response.headers());
        let is_mirror = matches!(flight.site.source, Source::Configured { .. });
        let is_refusal = matches!(status, 500 | 502..=504) || is_mirror && status == 429;
        if is_refusal {
            let unsent = Fault::reported_unsent(response);
            let cause =
                if unsent && status != 503 { Failure::Unreachable } else { Failure::ErrorStatus };
            return (self.after_failure(unsent), Outcome::Failed(cause));
        }
        // A rescuer is a cache, but states its own price afresh with each response.
        let is_fresh = flight.replica.rescuer || !fields::is_from_cache(headers);
        let mut answer = Answer {
            // An upload's time is the client's as much as the replica's.
            seconds: (!self.exchange.has_body()).then_some(waited.as_secs_f64()),
            discount: fields::read_discount(headers).filter(|_| is_fresh),
            hint: LoadHint::read(headers).filter(|_| is_fresh),
        };
        if let (None, Some(hint)) = (answer.seconds, answer.hint) {
            answer.seconds = Some(waited.as_secs_f64().min(hint.spent + hint.service));
        }
        let lacks_file = matches!(status, 403 | 404 | 410) && is_mirror || status == 421;
        if lacks_file && self.want.only_reads && !flight.is_held {
            return (Verdict::Missing, Outcome::Answered(answer));
        }
        (Verdict::Good, Outcome::Answered(answer))
    }

    fn after_failure(&self, unsent: bool) -> Verdict {
        match (self.exchange.may_repeat(unsent), unsent) {
            (false, _) => Verdict::Final,
            (true, true) => Verdict::Unsent,
            (true, false) => Verdict::Failed,
        }
    }
}
