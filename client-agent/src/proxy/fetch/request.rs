//! One attempt at an HTTP request: what the replica is sent, and what is learned from its answer.

mod judge;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bytes::Bytes;
use fareway_formats::address::{BaseUrl, Scope};
use fareway_formats::wire::{
    self, HandBackReason, LoadHint, REPLICA_ADDRESSES, REPLICA_DATE, REPLICA_PATIENCE,
    REPLICA_RETRY, ReplicaList,
};
use fareway_proxy::{
    Answerer, Delivery, Download, Error, Exchange, Fault, Reply, RequestMark, grpc, headers,
};
use fareway_routing::{Answer, Failure, Outcome, Verdict};
use fareway_support::status::Answers;
use http::header::{AUTHORIZATION, HOST, RANGE};
use http::response::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};
use hyper::body::Body as _;
use parking_lot::Mutex;
use tracing::debug;

use super::hold_back::hold_back;
use crate::proxy::attempts::Attempted;
use crate::proxy::worker::Worker;
use crate::site::{Attempt, Needs, Replica, Source};

/// A request, shared by its attempts.
pub(in crate::proxy) struct SiteRequest {
    pub(in crate::proxy) worker: Arc<Worker>,
    pub(in crate::proxy) exchange: Exchange,
    pub(in crate::proxy) needs: Needs,
    /// Whether an origin or its rescuer has refused it and said to ask elsewhere. It then stops
    /// offering to go elsewhere, so that it is served in the end.
    was_told_to_ask_elsewhere: AtomicBool,
    /// Whether any attempt has failed.
    pub(in crate::proxy) has_failed: AtomicBool,
    working_failures: AtomicU32,
    /// The attempts that have failed after a server may have acted.
    failures: AtomicU32,
    /// The mirrors whose word was taken that there is no such file, while others had yet to answer.
    pub(in crate::proxy) believed: Mutex<Vec<BaseUrl>>,
}

/// A replica's answer. It is large, and so is passed on in a box.
pub(in crate::proxy) struct Fetched {
    pub(in crate::proxy) head: Parts,
    pub(in crate::proxy) body: Download,
    /// The start of the body, already taken from `body`.
    pub(in crate::proxy) ahead: Bytes,
    /// Whether that is all of it.
    pub(in crate::proxy) is_whole: bool,
    /// It has ended unless more of the body is to come.
    pub(in crate::proxy) attempt: Attempt,
    /// How long the replica has taken so far, if that says anything of its speed.
    pub(in crate::proxy) waited: Option<Duration>,
    /// The space that the replica is in.
    pub(in crate::proxy) scope: Scope,
}

impl SiteRequest {
    pub(in crate::proxy) fn new(worker: Arc<Worker>, exchange: Exchange, needs: Needs) -> Self {
        Self {
            worker,
            exchange,
            needs,
            was_told_to_ask_elsewhere: false.into(),
            has_failed: false.into(),
            working_failures: 0.into(),
            failures: 0.into(),
            believed: Mutex::default(),
        }
    }

    pub(in crate::proxy) async fn run(
        self: Arc<Self>,
        mut attempt: Attempt,
    ) -> Attempted<Box<Fetched>> {
        // An origin in a traffic spike can spare a short refusal far more easily than a page.
        let offers_retry = self.needs.has_rescuer
            && !attempt.replica.rescuer
            && !attempt.is_confirmation
            && !attempt.is_pinned
            && !self.was_told_to_ask_elsewhere.load(Relaxed);
        let offers = [
            offers_retry.then_some((REPLICA_RETRY, HeaderValue::from_static("?1"))),
            attempt.patience().map(|patience| (REPLICA_PATIENCE, patience.header_value())),
        ];
        let reply = match self.send(&attempt, offers.iter().flatten()).await {
            Ok(reply) => reply,
            Err(error) => return self.fail(attempt, error),
        };
        self.learn(&attempt, &reply);
        let scope = reply.scope;
        let mut response = reply.response;
        let head_came = Instant::now();
        let waited = self.exchange.waited(attempt.started + reply.connecting, head_came);
        if self.needs.is_counted {
            let (answers, is_whole) =
                (attempt.replica.answers.get(), response.body().is_end_stream());
            answers.time(head_came - attempt.started);
            self.count_status(answers, Some((response.status(), response.headers(), is_whole)));
        }
        let handed_back = attempt.patience().and_then(|_| HandBackReason::read(&response));
        let answer = match attempt.is_sample() || handed_back.is_some() {
            true => read_answer(&attempt, &response, waited),
            false => Answer::default(),
        };
        if let Some(reason) = handed_back {
            attempt.on_hand_back(&answer, reason == HandBackReason::Stalled);
            return (Verdict::HandedBack, Err(no_room()));
        }
        let (mut verdict, failure) = self.judge(&attempt, &response);
        let ahead = match hold_back(&mut response, &self.needs).await {
            Ok(ahead) => ahead,
            Err(error) => return self.fail(attempt, error),
        };
        let now = Instant::now();
        let waited = waited.map(|waited| waited + (now - head_came));
        match failure {
            Some(cause) => {
                self.has_failed.store(true, Relaxed);
                attempt.end(Outcome::Failed(cause));
            }
            None => attempt.on_head_at(now, &answer),
        }
        if response.body().is_end_stream() {
            attempt.end_at(now, Outcome::Completed(waited.map(|waited| waited.as_secs_f64())));
        }
        if self.says_ask_elsewhere(&attempt, &response, offers_retry) {
            self.was_told_to_ask_elsewhere.store(true, Relaxed);
            if attempt.replica.rescuer {
                attempt.blame(Failure::Missing);
                return (Verdict::Unsent, Err(no_room()));
            }
            verdict = Verdict::TurnedAway;
        }
        let (head, body) = response.into_parts();
        let is_whole = body.is_end_stream();
        (verdict, Ok(Box::new(Fetched { head, body, ahead, is_whole, attempt, waited, scope })))
    }

    pub(in crate::proxy) fn fail<T>(&self, mut attempt: Attempt, error: Error) -> Attempted<T> {
        debug!(replica = %attempt.replica.url, "an attempt failed: {error}");
        attempt.fail(&error);
        if self.needs.is_counted && !error.fault.is_client_fault() {
            attempt.replica.answers.get().count(None);
        }
        if attempt.is_confirmation {
            self.worker.directory.learned.on_own_failure(attempt.site.name.origin(), error.fault);
        }
        self.has_failed.store(true, Relaxed);
        let delivery = error.fault.into();
        let is_final = error.fault.is_client_fault()
            || attempt.is_in_session && delivery == Delivery::Possible;
        (if is_final { Verdict::Final } else { self.after_failure(delivery) }, Err(error))
    }

    /// Counts a `head`, which says too whether the answer has ended. If a gRPC call has not, its
    /// `segment` counts it by its trailers.
    pub(in crate::proxy) fn count_status(
        &self,
        answers: &Answers,
        head: Option<(StatusCode, &HeaderMap, bool)>,
    ) {
        match head {
            Some((StatusCode::OK, headers, has_ended)) if self.exchange.is_grpc() => {
                if has_ended {
                    answers.count(grpc::Code::read(headers).map(grpc::Code::status));
                }
            }
            head => answers.count(head.map(|(status, ..)| status)),
        }
    }

    /// Sends the request to the attempt's replica, with `overrides` in place of its own headers.
    pub(super) async fn send(
        &self,
        attempt: &Attempt,
        overrides: impl Iterator<Item = &(HeaderName, HeaderValue)> + Clone,
    ) -> Result<Reply, Error> {
        let replica = &attempt.replica;
        let target = replica.target(&attempt.site.name, self.exchange.target());
        let scope = self.needs.token_scope.as_deref().filter(|_| !self.logs_in_itself(replica));
        let token = scope.and_then(|scope| attempt.site.token(&replica.url, scope));
        let sending = self.worker.upstreams.send(&replica.to, &target, &self.exchange, |headers| {
            replica.address(headers);
            token.iter().for_each(|token| headers.set(AUTHORIZATION, token.clone()));
            if overrides.clone().any(|(name, _)| name == RANGE) {
                // The client's conditions have been met, by another replica's validators.
                headers.remove(|name| name.as_str().starts_with("if-"));
            }
            headers.set(REPLICA_DATE, attempt.date.clone());
            if replica.to.origin.is_tls() && !self.needs.is_secure {
                headers.set(wire::REPLICA_SCHEME, HeaderValue::from_static("http"));
            }
            for (name, value) in overrides.clone() {
                headers.set(name.clone(), value.clone());
            }
        });
        sending.await
    }

    /// Whether the client's own `Authorization` is what `replica` gets.
    pub(in crate::proxy) fn logs_in_itself(&self, replica: &Replica) -> bool {
        replica.takes_clients_login() && self.exchange.head.headers.contains_key(AUTHORIZATION)
    }

    fn learn(&self, attempt: &Attempt, reply: &Reply) {
        let learned = &self.worker.directory.learned;
        let headers = reply.response.headers();
        if attempt.is_confirmation {
            learned.on_own_answer(attempt.site.name.origin(), reply.scope, &reply.response);
        } else if headers::has(headers, REPLICA_ADDRESSES) && !attempt.replica.rescuer {
            ReplicaList::read(headers)
                .into_iter()
                .for_each(|list| learned.on_replica_list(&attempt.site, list));
            attempt.site.set_profiles(headers);
        }
    }

    /// Whether the response only says to ask elsewhere: a rescuer's, or an origin's that has one.
    fn says_ask_elsewhere(
        &self,
        attempt: &Attempt,
        response: &Response<Download>,
        offered: bool,
    ) -> bool {
        if attempt.replica.rescuer {
            return response.status() == StatusCode::MISDIRECTED_REQUEST;
        }
        // An origin that has just found its first rescuer refuses the requests that waited for it,
        // although they made no offer. Its new list comes with the refusal.
        let brings_news = || {
            response.headers().contains_key(REPLICA_ADDRESSES)
                && !self.was_told_to_ask_elsewhere.load(Relaxed)
        };
        response.status() == StatusCode::SERVICE_UNAVAILABLE
            && self.needs.public
            && self.delivery(attempt, response) == Delivery::Unsent
            && (offered || brings_news())
    }

    fn delivery(&self, attempt: &Attempt, response: &Response<Download>) -> Delivery {
        Delivery::of(response, || match attempt.site.source {
            Source::Configured { .. } | Source::Service => {
                let (head, replica) = (&self.exchange.head, &attempt.replica);
                let host = replica.host.as_ref().or(head.headers.get(HOST));
                let target = replica.target(&attempt.site.name, self.exchange.target());
                Answerer::Unknown(RequestMark::of(&head.method, host, &target))
            }
            _ => Answerer::Member,
        })
    }

    fn after_failure(&self, delivery: Delivery) -> Verdict {
        match delivery {
            _ if !self.exchange.may_repeat(delivery) => Verdict::Final,
            Delivery::Unsent => Verdict::Unsent,
            Delivery::Possible => {
                let retries = self.needs.options.as_ref().and_then(|options| options.retries);
                let is_spent =
                    retries.is_some_and(|most| self.failures.fetch_add(1, Relaxed) >= most);
                if is_spent { Verdict::Final } else { Verdict::Failed }
            }
        }
    }
}

fn read_answer(
    attempt: &Attempt,
    response: &Response<Download>,
    waited: Option<Duration>,
) -> Answer {
    let headers = response.headers();
    // A rescuer is a cache, but states its own price afresh with each response.
    let is_fresh = attempt.replica.rescuer || !wire::is_from_cache(headers);
    Answer {
        seconds: waited.map(|waited| waited.as_secs_f64()),
        price: wire::read_price(headers).filter(|_| is_fresh),
        hint: LoadHint::read(headers).filter(|_| is_fresh),
    }
}

/// Stands in for a 421, which is for this agent and would mean nothing to its client.
fn no_room() -> Error {
    Error::new(Fault::Unavailable, "no replica has room for this")
}
