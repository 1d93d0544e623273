//! Logging in to container registries.
//!
//! A registry refuses a request with a *challenge*, which names the server to get a token from. Each
//! mirror has its own, and a client knows of only one. So the agent gets the tokens, and keeps the
//! challenges from the client, which would answer them with its password for the site.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use fareway_formats::address::{BaseUrl, Scope};
use fareway_proxy::{Exchange, Upstreams, body};
use fareway_routing::MayHandBack;
use http::header::WWW_AUTHENTICATE;
use http::response::Parts;
use http::{HeaderValue, Method, StatusCode};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use tokio::time::timeout;
use tracing::debug;

use crate::proxy::entry::Entry;
use crate::proxy::fetch::{Fetched, SiteRequest};
use crate::redirects::{OwnRequest, Place, stays_secure};
use crate::repository::ecosystems::oci;
use crate::site::{Attempt, Needs, Replica, Site};

const TOKEN_TIME: Duration = Duration::from_secs(5);
const MAX_TOKEN_BYTES: usize = 32 * 1024;

/// A registry's 401.
pub(super) struct Refusal<'a> {
    pub(super) mirror: &'a Replica,
    /// What a token must be good for.
    pub(super) scope: &'a str,
    /// The space that the mirror is in.
    pub(super) reach: Scope,
    pub(super) head: &'a Parts,
    /// When its request was sent.
    pub(super) sent: Instant,
}

#[derive(Deserialize)]
struct Grant {
    token: Option<String>,
    access_token: Option<String>,
}

/// What the agent's tokens must be good for. A client that names a mirror logs in there by itself.
pub(super) fn token_scope(path: &str, entry: &Entry) -> Option<Arc<str>> {
    oci::token_scope(path).filter(|_| entry.mirror().is_none()).map(Arc::from)
}

/// The mirror that the client logs in to, if this request is part of that. Its token is good only there.
pub(super) fn login(site: &Site, exchange: &Exchange, needs: &Needs) -> Option<BaseUrl> {
    needs
        .token_scope
        .as_ref()
        .filter(|_| needs.is_final || oci::is_ping(exchange.head.uri.path()))?;
    let usable = site.mirrors(|mirrors| mirrors.usable());
    usable
        .into_iter()
        .find(|(mirror, _)| mirror.takes_clients_login())
        .map(|(own, _)| own.url.clone())
}

/// Whether an answer tells the client how to log in to a mirror that may have its password.
pub(super) fn is_for_client(request: &SiteRequest, fetched: &Fetched, is_named: bool) -> bool {
    let path = request.exchange.head.uri.path();
    fetched.head.status == StatusCode::UNAUTHORIZED
        && oci::token_scope(path).is_some()
        && (is_named || oci::is_ping(path) && fetched.attempt.replica.takes_clients_login())
}

pub(super) fn hide_challenge(exchange: &Exchange, fetched: &mut Fetched, entry: &Entry) {
    let mirror = &fetched.attempt.replica;
    // To a client, all the sites at the agent's `/v2/` are one registry, with one password.
    let is_trusted = mirror.takes_clients_login() && !matches!(entry, Entry::Registry(_))
        || entry.mirror() == Some(&mirror.url);
    // Whatever it says: a client's parser may make sense of more than this one does.
    if !is_trusted && oci::token_scope(exchange.head.uri.path()).is_some() {
        fetched.head.headers.remove(WWW_AUTHENTICATE);
    }
}

/// Gets the token that a mirror has `refused` the request for want of, and begins another attempt there.
pub(super) async fn log_in(request: &SiteRequest, refused: &Fetched) -> Option<Attempt> {
    let Fetched { head, attempt, scope: reach, .. } = refused;
    let (site, mirror) = (&attempt.site, &attempt.replica);
    let scope = request.needs.token_scope.as_deref()?;
    if request.logs_in_itself(mirror) || is_for_client(request, refused, false) {
        return None;
    }
    let refusal = Refusal { mirror, scope, reach: *reach, head, sent: attempt.started };
    refusal.renew(&request.worker.upstreams, site).await.then_some(())?;
    site.start_another(
        &request.needs,
        |url| (*url == mirror.url).then_some(MayHandBack::None),
        true,
    )
}

impl Refusal<'_> {
    /// Returns whether there is now a token that the request was not sent with.
    pub(super) async fn renew(&self, upstreams: &Upstreams, site: &Site) -> bool {
        let Some(url) = challenge(self.head) else { return false };
        let tokens =
            site.mirrors(|m| m.standing(&self.mirror.url).tokens.get_or_insert_default().clone());
        let renewing = async {
            let _fetching = tokens.fetching.lock().await;
            if tokens.get(self.scope).is_none_or(|(_, got)| got < self.sent) {
                site.mirrors(|mirrors| mirrors.ledger().budget.charge(1, 0));
                tokens.set(self.scope, self.fetch_token(upstreams, &url).await?);
            }
            Some(())
        };
        let is_renewed = timeout(TOKEN_TIME, renewing).await.is_ok_and(|outcome| outcome.is_some());
        if !is_renewed {
            debug!(mirror = %self.mirror.url, "got no token from {url}");
        }
        is_renewed
    }

    /// It is asked for with the password in the mirror's own URL, or with none.
    async fn fetch_token(&self, upstreams: &Upstreams, url: &str) -> Option<HeaderValue> {
        let own = Place { to: self.mirror.to.clone(), target: "/".into() };
        let place = own.resolve(self.reach, url).filter(|place| stays_secure(&own, place))?;
        let origin = place.to.origin.clone();
        let password = self.mirror.mirror.as_ref().and_then(|mirror| mirror.authorization.clone());
        let exchange = Exchange::internal(Method::GET, Bytes::new());
        let request =
            OwnRequest { upstreams, exchange, credentials: password.map(|own| (&origin, own)) };
        let (_, reply) = request.send(place, stays_secure).await.ok()?;
        reply.response.status().is_success().then_some(())?;
        let content = body::collect(reply.response.into_body(), MAX_TOKEN_BYTES).await.ok()?;
        let grant: Grant = serde_json::from_slice(&content).ok()?;
        let token = grant.token.filter(|token| !token.is_empty()).or(grant.access_token)?;
        let mut value = HeaderValue::try_from(format!("Bearer {token}")).ok()?;
        value.set_sensitive(true);
        Some(value)
    }
}

/// The URL to get a token from, if the answer has such a challenge.
fn challenge(head: &Parts) -> Option<String> {
    let lines = head.headers.get_all(WWW_AUTHENTICATE).iter().filter_map(|line| line.to_str().ok());
    let mut challenges = lines.flat_map(http_auth::ChallengeParser::new).map_while(Result::ok);
    let bearer = challenges.find(|challenge| challenge.scheme.eq_ignore_ascii_case("bearer"))?;
    let value = |name: &str| {
        let (_, value) = bearer.params.iter().find(|(own, _)| own.eq_ignore_ascii_case(name))?;
        Some(value.to_unescaped())
    };
    let mut url = value("realm").filter(|realm| realm.contains('/'))?;
    let scopes = value("scope").unwrap_or_default();
    let scopes = scopes.split_whitespace().map(|scope| ("scope", scope.to_owned()));
    for (name, value) in
        value("service").map(|service| ("service", service)).into_iter().chain(scopes)
    {
        let separator = if url.contains('?') { '&' } else { '?' };
        url += &format!("{separator}{name}={}", utf8_percent_encode(&value, NON_ALPHANUMERIC));
    }
    Some(url)
}
