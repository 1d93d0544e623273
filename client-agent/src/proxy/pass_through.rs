//! A request for a site with no known list. It goes to the site's own address, and asks on the way
//! whether the site has one.

use std::sync::Arc;

use bytes::Bytes;
use fareway_formats::well_known;
use fareway_formats::wire::{ListDate, REPLICA_ADDRESSES, REPLICA_DATE, REPLICA_RETRY};
use fareway_proxy::{
    Answerer, Body, Changes, Delivery, Destination, Error, Exchange, Notes, TlsFault,
};
use http::header::{COOKIE, SET_COOKIE};
use http::{HeaderValue, Method, Response};

use super::entry::Entry;
use super::fetch::certificates;
use super::pipeline;
use super::worker::Worker;
use crate::site::{Pin, Site};

pub(super) async fn run(
    worker: Arc<Worker>,
    to: Destination,
    exchange: Exchange,
) -> Result<Response<Body>, Error> {
    let directory = &worker.directory;
    let is_asking = directory.learned.agentless.should_ask(&to.origin);
    let may_retry = exchange.is_replayable();
    let ask = |headers: &mut Changes<'_>| {
        if is_asking {
            headers.set(REPLICA_DATE, ListDate::default().header_value());
            if may_retry {
                headers.set(REPLICA_RETRY, HeaderValue::from_static("?1"));
            }
        }
    };
    let reply = worker.upstreams.send(&to, exchange.target(), &exchange, ask).await;
    let mut reply = reply.map_err(|error| match error.tls {
        Some(TlsFault::WantsCertificate) => certificates::wants_certificate(&to.origin, &to.origin),
        _ => error,
    })?;
    if is_asking {
        directory.learned.on_own_answer(&to.origin, reply.scope, &reply.response);
        let is_turned_away = reply.response.headers().contains_key(REPLICA_ADDRESSES)
            && Delivery::of(&reply.response, || Answerer::Member) == Delivery::Unsent
            && exchange.may_repeat(Delivery::Unsent);
        let has_session = exchange.is_bound()
            || exchange.head.headers.contains_key(COOKIE)
            || reply.response.headers().contains_key(SET_COOKIE);
        match directory.find(&to.origin, exchange.target()) {
            // The server had no room for the request, but its refusal has brought the list.
            Some(site) if is_turned_away => {
                return pipeline::serve(worker, site, exchange, Entry::TurnedAway).await;
            }
            // It refused with a list that this client may not use. So the request is sent again,
            // this time with no offer to go elsewhere.
            None if is_turned_away => {
                reply = worker.upstreams.send(&to, exchange.target(), &exchange, |_| ()).await?;
            }
            // If the site is sticky, the session has begun at its own address and must stay there.
            Some(site) if has_session => {
                site.pin(Pin::Session, &site.logical_address());
                directory.note_session(&site);
            }
            _ => {}
        }
    }
    let idle = worker.upstreams.connector().timeouts_for(&to).idle;
    exchange.finish(&mut reply.response, idle, |_| false)?;
    if let Some(notes) = Notes::of(&exchange.head.extensions) {
        notes.served(&to.origin, &to.origin);
    }
    Ok(reply.response.map(Body::new))
}

/// Asks a learned site's own address for its list, with a request of the agent's own.
pub(super) async fn confirm_list(worker: Arc<Worker>, site: Arc<Site>) {
    let to = &site.logical_address().to;
    let learned = &worker.directory.learned;
    let mut exchange = Exchange::internal(Method::HEAD, Bytes::new());
    exchange.head.headers.insert(REPLICA_DATE, ListDate::default().header_value());
    match worker.upstreams.send(to, well_known::PATH, &exchange, |_| ()).await {
        Ok(reply) => learned.on_own_answer(&to.origin, reply.scope, &reply.response),
        Err(error) => learned.on_own_failure(&to.origin, error.fault),
    }
}
