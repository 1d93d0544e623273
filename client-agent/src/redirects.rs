//! Sends a request of the agent's own, and follows redirects for it.

use fareway_formats::address::{BaseUrl, Origin, Scope, is_blocked_port};
use fareway_proxy::{Changes, Destination, Error, Exchange, Fault, Reply, Upstreams};
use http::header::{AUTHORIZATION, LOCATION};
use http::{HeaderMap, HeaderValue, StatusCode};

const MAX_REDIRECTS: usize = 5;

/// Where a request is sent.
#[derive(Clone)]
pub(crate) struct Place {
    pub(crate) to: Destination,
    pub(crate) target: String,
}

impl Place {
    /// The place that a server here names by `reference`. A server in `scope` may name no less
    /// public one.
    pub(crate) fn resolve(&self, scope: Scope, reference: &str) -> Option<Self> {
        let (origin, target) = BaseUrl::resolve(&self.to.origin, &self.target, reference).ok()?;
        let is_open = !is_blocked_port(origin.port()) || origin == self.to.origin;
        is_open.then(|| Self { to: Destination::within(origin, scope.max(self.to.reach)), target })
    }

    /// Where an answer from here redirects to.
    pub(crate) fn next(&self, scope: Scope, status: StatusCode, head: &HeaderMap) -> Option<Self> {
        let location = head.get(LOCATION).filter(|_| status.is_redirection())?;
        self.resolve(scope, location.to_str().ok()?)
    }
}

pub(crate) struct OwnRequest<'a> {
    pub(crate) upstreams: &'a Upstreams,
    pub(crate) exchange: Exchange,
    /// An `Authorization`, and the only origin that gets it.
    pub(crate) credentials: Option<(&'a Origin, HeaderValue)>,
}

impl OwnRequest<'_> {
    /// Sends it to `place`, and on through the redirects that it `follows`, from one place to the next.
    /// Returns the last answer, and where that came from.
    pub(crate) async fn send(
        &self,
        mut place: Place,
        follows: impl Fn(&Place, &Place) -> bool,
    ) -> Result<(Place, Reply), Error> {
        for _ in 0..=MAX_REDIRECTS {
            let credentials = self.credentials.as_ref().filter(|(at, _)| **at == place.to.origin);
            let authorize = |headers: &mut Changes<'_>| {
                credentials.iter().for_each(|(_, value)| headers.set(AUTHORIZATION, value.clone()));
            };
            let reply =
                self.upstreams.send(&place.to, &place.target, &self.exchange, authorize).await?;
            let next = place.next(reply.scope, reply.response.status(), reply.response.headers());
            match next.filter(|next| follows(&place, next)) {
                Some(next) => place = next,
                None => return Ok((place, reply)),
            }
        }
        Err(Error::new(Fault::Protocol, "it redirects too many times"))
    }
}

/// Whether going `from` one place `to` another keeps any protection of TLS.
pub(crate) fn stays_secure(from: &Place, to: &Place) -> bool {
    to.to.origin.is_tls() || !from.to.origin.is_tls()
}
