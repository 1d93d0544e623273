//! Gets a request answered by a site's replicas, and streams the answer.

pub(super) mod certificates;
mod hold_back;
pub(crate) mod identity;
mod pace;
mod part;
mod request;
mod resume;
mod segment;
mod split;
mod transfer;

use std::sync::Arc;

use fareway_proxy::{Body, Error, Notes, Relocation, body};
use http::{HeaderName, Response, StatusCode};
use hyper::body::Body as _;

pub(super) use self::request::{Fetched, SiteRequest};
use self::segment::Segment;
use self::transfer::Transfer;
use super::attempts;
use super::entry::Entry;
use crate::site::{Attempt, Site};

/// Runs the request's attempts, beginning with `first`, until one wins.
pub(super) async fn race(
    request: &Arc<SiteRequest>,
    first: Attempt,
) -> Result<Box<Fetched>, Error> {
    let run = |attempt| request.clone().run(attempt);
    attempts::run(first, &request.needs, &request.worker.upstreams, run, std::convert::identity)
        .await
}

/// Makes a replica's answer the site's.
pub(super) fn respond(
    request: Arc<SiteRequest>,
    site: &Arc<Site>,
    fetched: Fetched,
    entry: &Entry,
) -> Result<Response<Body>, Error> {
    let Fetched { head, body, ahead, is_whole, attempt, waited, .. } = fetched;
    let mut response = Response::from_parts(head, body);
    let replica = &attempt.replica;
    let is_trusted = replica.trusted || entry.mirror() == Some(&replica.url);
    let is_unwanted = |name: &HeaderName| {
        !is_trusted
            && match name.as_str() {
                "set-cookie" | "clear-site-data" => true,
                // Clients heed these only over TLS, and would hold the site to them.
                "alt-svc" | "strict-transport-security" => request.needs.is_secure,
                _ => false,
            }
    };
    let idle = request.worker.upstreams.connector().timeouts_for(&replica.to).idle;
    request.exchange.finish(&mut response, idle, is_unwanted)?;
    if let Some(notes) = Notes::of(&request.exchange.head.extensions) {
        notes.served(&site.name, &replica.url);
    }
    if Relocation::concerns(response.headers()) {
        let foreign = replica.host.is_some();
        let (served, asked) = (entry.part_of(&replica.base), entry.address_of(&site.name));
        Relocation { served: &served, asked: &asked, foreign }.apply(response.headers_mut());
    }
    let (head, download) = response.into_parts();
    let path = request.exchange.head.uri.path();
    if let (StatusCode::OK, Some(left)) = (head.status, download.size_hint().exact()) {
        site.note_size(path, ahead.len() as u64 + left);
    }
    let body = match is_whole {
        true => body::full(ahead),
        false => {
            Body::new(Transfer::new(request, &head, ahead, Segment::new(attempt, waited, download)))
        }
    };
    Ok(Response::from_parts(head, body))
}
