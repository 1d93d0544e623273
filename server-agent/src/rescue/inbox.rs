//! Takes the messages of the community's other members.

use std::convert::Infallible;
use std::future::ready;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use fareway_formats::address::{AddressError, BaseUrl, Origin, Scope, is_blocked_port};
use fareway_proxy::{Body, Client, Destination, RequestBody, Upstreams, body};
use fareway_support::control::{CallError, Caller, Message, Receiver};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http::{Request, Response, StatusCode};
use tokio::time::timeout;
use tracing::info;

use super::community::Community;
use super::messages::{Grant, Rate, Shutdown, Sos};
use super::pulse;
use super::rescuer::{NoAlias, Quota};
use crate::backend::Readiness;

/// The most addresses of a site's name at which its origin is looked for.
const MAX_ADDRESSES: usize = 16;
/// How long that may take. The origin's clients are waiting, and an alias alone will serve them.
const NAME_TIME_LIMIT: Duration = Duration::from_secs(2);

/// Why a call for help is refused. The caller is told.
#[derive(Debug, thiserror::Error)]
enum Refusal {
    #[error("in the site's name, {0}")]
    BadSite(AddressError),
    #[error("a site is not rescued by its own replicas")]
    OwnSite,
    #[error("there is no capacity to lend now")]
    NoRoom,
    #[error("{0}")]
    OriginUnreachable(CallError),
    #[error("{0} did not ask for help")]
    NotAsked(BaseUrl),
    #[error("{0}")]
    NoAlias(#[from] NoAlias),
    #[error("the alias cannot be put in the DNS")]
    Dns,
}

pub(crate) struct Inbox {
    community: Arc<Community>,
    readiness: Arc<Readiness>,
    receiver: Receiver,
}

impl Inbox {
    pub(crate) fn new(community: Arc<Community>, readiness: Arc<Readiness>) -> Self {
        Self { receiver: Receiver::new(community.member.token.clone()), community, readiness }
    }

    /// Checks a message's seal, acts on it, and returns the reply.
    pub(crate) async fn take(
        &self,
        request: Request<impl RequestBody>,
        client: &Client,
        upstreams: &Upstreams,
    ) -> Response<Body> {
        let community = &self.community;
        match request.uri().path() {
            Sos::PATH => {
                self.receiver
                    .serve(request, client, |sos| self.on_sos(sos, client, upstreams))
                    .await
            }
            Rate::PATH => {
                let act = async |rate: Rate| {
                    Ok::<_, Infallible>(community.decide(|control| control.on_rate(&rate)))
                };
                self.receiver.serve(request, client, act).await
            }
            Shutdown::PATH => {
                let act = async |Shutdown { id }| {
                    community.decide(|control| control.on_shutdown(id));
                    Ok::<_, Infallible>(())
                };
                self.receiver.serve(request, client, act).await
            }
            pulse::PATH => pulse::answer(community, request.headers()),
            _ => body::text(StatusCode::NOT_FOUND, "no such message\n"),
        }
    }

    async fn on_sos(
        &self,
        sos: Sos,
        client: &Client,
        upstreams: &Upstreams,
    ) -> Result<Grant, Refusal> {
        let community = &self.community;
        let member = &community.member;
        let site = Origin::parse(&sos.site, false).map_err(Refusal::BadSite)?;
        let is_ours = |name: &str| Origin::parse(name, false).is_ok_and(|ours| ours == site);
        if is_ours(&community.origin.site())
            || is_ours(&member.url.origin().authority())
            || sos.origin == member.url
        {
            return Err(Refusal::OwnSite);
        }
        if is_blocked_port(sos.origin.origin().port()) || self.readiness.is_stopping() {
            return Err(Refusal::NoRoom);
        }
        let to = Destination::within(sos.origin.origin().clone(), Scope::of(client.ip()));
        self.confirm_origin(&sos, &to, upstreams).await?;
        let by_name = community.rescuer.has_named_aliases()
            && sos.by_name != Some(false)
            && self.confirm_name(&sos, &site, &to, upstreams).await;
        let (alias, allowance) = community.decide(|control| {
            let allowance =
                control.on_sos(sos.id, &sos.origin, sos.wanted).ok_or(Refusal::NoRoom)?;
            let alias = community.rescuer.alias_for(&sos.origin, site.authority(), to);
            let alias = alias.inspect_err(|_| control.on_shutdown(sos.id))?;
            alias.by_name.store(by_name, Relaxed);
            *alias.quota.lock() = Quota::new(Some(sos.id), allowance, Instant::now());
            Ok::<_, Refusal>((alias, allowance))
        })?;
        if !community.publish_records().await {
            community.decide(|control| control.on_shutdown(sos.id));
            return Err(Refusal::Dns);
        }
        info!(site = alias.site, alias = %alias.url, "rescuing");
        let by_name = by_name.then(|| SocketAddr::new(member.ip, member.url.origin().port()));
        let rate_every = (member.interval.as_secs_f64() / sos.interval).ceil() as u32;
        Ok(Grant { alias: alias.url.clone(), allowance, by_name, rate_every })
    }

    /// Checks that the address to fetch from is the caller's own, by asking there about the rescue.
    /// Nobody but the caller knows its id.
    async fn confirm_origin(
        &self,
        sos: &Sos,
        to: &Destination,
        upstreams: &Upstreams,
    ) -> Result<(), Refusal> {
        let token = self.community.member.token.clone();
        let mut caller = Caller::within(to.clone(), token, upstreams.clone());
        if !caller.call(&question_about(sos)).await.map_err(Refusal::OriginUnreachable)? {
            return Err(Refusal::NotAsked(sos.origin.clone()));
        }
        self.community.callers.keep(sos.origin.clone(), caller, Instant::now());
        Ok(())
    }

    /// Checks that the site's name leads to the caller, by asking at its addresses about the rescue.
    /// Otherwise a member could take the requests that reach this agent for any name: one of its
    /// backend's, or another guest's.
    async fn confirm_name(
        &self,
        sos: &Sos,
        site: &Origin,
        origin: &Destination,
        upstreams: &Upstreams,
    ) -> bool {
        let ask = async |address| {
            let to = Destination::within(site.clone(), origin.reach);
            let to = Destination { address: Some(address), ..to };
            let token = self.community.member.token.clone();
            Caller::within(to, token, upstreams.clone()).call(&question_about(sos)).await
        };
        let asking = async {
            let addresses = self.addresses_of(site).await.into_iter().take(MAX_ADDRESSES);
            let answers: FuturesUnordered<_> = addresses.map(ask).collect();
            answers.any(|answer| ready(matches!(answer, Ok(true)))).await
        };
        let is_confirmed = timeout(NAME_TIME_LIMIT, asking).await == Ok(true);
        if !is_confirmed {
            info!(
                site = sos.site,
                origin = %sos.origin,
                "a guest was not found under its site's name, so it is served at its alias only"
            );
        }
        is_confirmed
    }

    /// `--dns-server` is asked first, since the system may hold an old answer for a name there.
    async fn addresses_of(&self, site: &Origin) -> Vec<IpAddr> {
        if let Some(dns) = &self.community.dns
            && let addresses = dns.addresses(site.host()).await
            && !addresses.is_empty()
        {
            return addresses;
        }
        let found = fareway_proxy::resolve(site).await;
        found.into_iter().flatten().map(|address| address.ip()).collect()
    }
}

/// A message to which only the caller answers yes.
fn question_about(sos: &Sos) -> Rate {
    Rate { id: sos.id, allowance: 0.0, served: 0.0 }
}
