//! An HTTP request for a site that has replicas.

mod errand;
mod leg;
pub(crate) mod resume;
mod transfer;

use std::sync::Arc;

use fareway_shared::fields::is_replica_field;
use fareway_shared::proxy::{Body, Error, Exchange, Fault, Relocation, body};
use http::header::{AUTHORIZATION, COOKIE, SET_COOKIE};
use http::{HeaderName, Method, Response, StatusCode};
use hyper::body::Body as _;

use self::errand::{Errand, Fetched};
use self::transfer::Transfer;
use crate::proxy::Proxy;
use crate::race;
use crate::site::{Pin, Site, Want};

/// Gets the exchange's request answered by one of `site`'s replicas.
pub(crate) async fn fetch(
    proxy: Arc<Proxy>,
    site: Arc<Site>,
    exchange: Exchange,
) -> Result<Response<Body>, Error> {
    let (head, path) = (&exchange.head, exchange.head.uri.path());
    let is_private = head.headers.contains_key(COOKIE) || head.headers.contains_key(AUTHORIZATION);
    let mut want = Want {
        only_reads: exchange.only_reads(),
        public: exchange.only_reads()
            && !is_private
            && matches!(head.method, Method::GET | Method::HEAD),
        pin: proxy.agent.is_pinned(path).then_some(Pin::Index),
        ..Want::default()
    };
    let first = site.start(&mut want, path);
    let first =
        first.ok_or_else(|| Error::new(Fault::Unavailable, "no replica can take this request"))?;
    let errand = Arc::new(Errand { proxy, exchange, want, was_sent_on: false.into() });
    let Fetched { mut response, ahead, ticket } =
        race::run(first, &want, |flight| errand.clone().attempt(flight)).await?;

    let replica = &ticket.replica;
    let is_withheld = |name: &HeaderName| {
        is_replica_field(name)
            || !replica.trusted && (name == SET_COOKIE || name == "clear-site-data")
    };
    errand.exchange.finish(&mut response, errand.proxy.idle_timeout(), is_withheld)?;
    if Relocation::concerns(response.headers()) {
        let foreign = replica.host.is_some();
        Relocation { served: &replica.url, asked: &site.name, foreign }
            .apply(response.headers_mut());
    }
    let (head, download) = response.into_parts();
    if let (StatusCode::OK, Some(left)) = (head.status, download.size_hint().exact()) {
        site.note_size(errand.exchange.head.uri.path(), ahead.len() as u64 + left);
    }
    let body = if download.is_end_stream() {
        body::full(ahead)
    } else {
        Body::new(Transfer::new(errand, ticket, &head, ahead, download))
    };
    Ok(Response::from_parts(head, body))
}
