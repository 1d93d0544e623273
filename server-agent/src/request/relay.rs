//! Makes the response of a backend or a peer into the site's own.

use std::sync::Arc;
use std::time::Duration;

use fareway_formats::address::{BaseUrl, Origin};
use fareway_formats::wire::is_replica_header;
use fareway_proxy::{Body, Download, Error, Exchange, Relocation};
use http::Response;
use http::header::HOST;

use super::context::{Context, Sender};
use super::served::ServedBy;
use super::upgraded::Metered;
use crate::load::Load;

/// Where a response comes from.
pub(crate) struct Relay<'a> {
    /// Links into `upstream` become links into the site's `prefix`.
    pub(crate) upstream: &'a BaseUrl,
    pub(crate) prefix: &'a str,
    /// After an upgrade: whose work the bytes are, what counts them, and how long they may pause.
    pub(crate) by: ServedBy,
    pub(crate) load: &'a Arc<Load>,
    pub(crate) idle: Duration,
}

impl Relay<'_> {
    /// Readies the response for the client. After an upgrade, it joins the two connections.
    pub(crate) fn run(
        &self,
        context: &Context,
        exchange: &Exchange,
        mut response: Response<Download>,
    ) -> Result<Response<Body>, Error> {
        exchange.finish_through(&mut response, self.idle, is_replica_header, || {
            let load = self.load.clone();
            let claim = context.claim;
            let is_own = self.by == ServedBy::Backend;
            let from_client_agent = is_own.then_some(context.sender == Sender::ClientAgent);
            move |server| Metered::new(server, load, claim, from_client_agent)
        })?;
        if Relocation::concerns(response.headers())
            && let Some(asked) = self.public_url(context, exchange)
        {
            Relocation { served: self.upstream, asked: &asked, foreign: false }
                .apply(response.headers_mut());
        }
        Ok(response.map(Body::new))
    }

    /// The address of the prefix as the client knows it.
    fn public_url(&self, context: &Context, exchange: &Exchange) -> Option<BaseUrl> {
        let host = exchange.head.headers.get(HOST)?.to_str().ok()?;
        let origin = Origin::parse(host, context.is_over_tls(exchange)).ok()?;
        format!("{origin}{}", self.prefix).parse().ok()
    }
}
