//! Helping: serves other sites' clients from the `cache`, each site under one of the `aliases` and
//! within its `quota`.

mod aliases;
mod cache;
mod pacing;
mod quota;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use fareway_formats::address::{AddressError, BaseUrl, Origin};
use fareway_proxy::{Body, Client, Destination, Exchange, Listener, Upstreams};
use http::{HeaderMap, Response};
use parking_lot::Mutex;
use tokio_util::sync::{CancellationToken, DropGuard};

pub(crate) use self::aliases::port_range;
pub(super) use self::aliases::{Alias, Aliases, Ports};
pub(crate) use self::cache::Cache;
pub(super) use self::quota::Quota;
use super::control::RescuerControl;
use super::sharing::{host, is_public};
use crate::load::Load;

/// Serves a listener with the agent's workers, until the token is cancelled.
type ServePort = Box<dyn Fn(Listener, CancellationToken) -> io::Result<()> + Send + Sync>;

/// What tells one guest's alias from another's.
pub(super) enum Naming {
    /// A host name in `zone`, on the agent's own port.
    Host { zone: String },
    /// A port of its own, at `ip`.
    Port { ip: IpAddr, ports: Mutex<Ports> },
}

/// Why a guest cannot be given an alias.
#[derive(Debug, thiserror::Error)]
pub(super) enum NoAlias {
    #[error("{0}")]
    BadName(AddressError),
    #[error("no port is left for an alias")]
    NoPort,
    #[error("{0}")]
    NotServed(#[from] io::Error),
}

/// The site that a request is for.
pub(crate) struct Guest {
    alias: Arc<Alias>,
    /// Whether the client asked for the site's own name, which the DNS led here.
    pub(crate) by_name: bool,
}

impl Guest {
    /// What this rescuer asks of the guest's client agents.
    pub(crate) fn price(&self) -> f64 {
        self.alias.quota.lock().price
    }

    /// Where to send a client that is not served here. The site's name may lead back to a rescuer,
    /// so a client that came by it gets the origin's own address.
    pub(crate) fn url_at_origin(&self, target: &str) -> String {
        if self.by_name {
            format!("{}{target}", self.alias.origin.origin())
        } else {
            format!("http://{}{target}", self.alias.site)
        }
    }
}

pub(crate) struct RescuerSide {
    /// Where this agent's own site is reached.
    own: Origin,
    naming: Naming,
    pub(super) aliases: ArcSwap<Aliases>,
    /// How long an alias outlives its rescue.
    alias_life: Duration,
    pub(super) cache: Arc<Cache>,
    serve_port: OnceLock<ServePort>,
    load: Arc<Load>,
}

impl RescuerSide {
    pub(super) fn new(
        own: Origin,
        naming: Naming,
        alias_life: Duration,
        cache: Arc<Cache>,
        load: Arc<Load>,
    ) -> Self {
        Self {
            own,
            naming,
            aliases: ArcSwap::default(),
            alias_life,
            cache,
            serve_port: OnceLock::new(),
            load,
        }
    }

    /// Says how to serve an alias's port. The workers that do it are started after this is made.
    pub(crate) fn serve_ports_with(
        &self,
        serve: impl Fn(Listener, CancellationToken) -> io::Result<()> + Send + Sync + 'static,
    ) {
        self.serve_port.get_or_init(|| Box::new(serve));
    }

    /// Whether guests share the agent's own port, and so could be asked for by their sites' names.
    pub(super) fn has_named_aliases(&self) -> bool {
        matches!(self.naming, Naming::Host { .. })
    }

    /// The guest that a request is for; `None` if it is for this agent's own site.
    pub(crate) fn guest_of(&self, headers: &HeaderMap, client: &Client) -> Option<Guest> {
        let aliases = self.aliases.load();
        let (alias, by_name) =
            aliases.find(client.local().port(), host(headers)).filter(|_| !client.is_tls())?;
        Some(Guest { alias: alias.clone(), by_name })
    }

    /// The response from the cache; `None` if the client must ask the origin.
    pub(crate) async fn serve(
        &self,
        guest: &Guest,
        exchange: &Exchange,
        upstreams: &Upstreams,
    ) -> Option<Response<Body>> {
        let now = Instant::now();
        let id = guest.alias.quota.lock().admit(now)?;
        if !exchange.head.method.is_safe() {
            self.cache.invalidate(id, exchange.target());
        }
        // The agent's own site comes first, and is about to be lightened if the link is short.
        if self.load.is_link_congested(now) || !is_public(exchange) {
            return None;
        }
        let response = self.cache.get(upstreams, &guest.alias, id, &exchange.head).await?;
        Some(pacing::charged(response, guest.alias.clone(), self.load.clone()))
    }

    /// Follows the control's decisions: each guest's limit and price, and which rescues have ended.
    pub(super) fn follow(&self, control: &RescuerControl, now: Instant) {
        for alias in &self.aliases.load().0 {
            let mut quota = alias.quota.lock();
            let Some(id) = quota.id else { continue };
            if let Some(guest) = control.guests.get(&id) {
                quota.set_limit(control.limit(guest));
                quota.price = guest.price.value();
            } else {
                quota.id = None;
                quota.since = now;
                self.cache.keep_only(|id| control.guests.contains_key(&id));
            }
        }
        self.aliases.store(Arc::new(self.aliases.load().without_old(now, self.alias_life)));
    }

    /// The alias that `origin` had for `site` before, or else a new one. It fetches from `to`.
    pub(super) fn alias_for(
        &self,
        origin: &BaseUrl,
        site: String,
        to: Destination,
    ) -> Result<Arc<Alias>, NoAlias> {
        let known = self.aliases.load();
        let is_same = |old: &&Arc<Alias>| old.origin == *origin && old.site == site && old.to == to;
        if let Some(old) = known.0.iter().find(is_same) {
            return Ok(old.clone());
        }
        let (address, port) = self.new_address()?;
        let quota = Mutex::new(Quota::new(None, 0.0, Instant::now()));
        let alias = Arc::new(Alias {
            url: address.into(),
            site,
            origin: origin.clone(),
            to,
            port,
            by_name: false.into(),
            quota,
        });
        self.aliases
            .store(Arc::new(Aliases(known.0.iter().cloned().chain([alias.clone()]).collect())));
        Ok(alias)
    }

    /// An address that no guest has had, with its port if that has been opened for it.
    fn new_address(&self) -> Result<(Origin, Option<(u16, DropGuard)>), NoAlias> {
        match &self.naming {
            Naming::Host { zone } => {
                let name =
                    format!("vh-{:012x}.{zone}:{}", rand::random::<u64>() >> 16, self.own.port());
                Ok((Origin::parse(&name, false).map_err(NoAlias::BadName)?, None))
            }
            Naming::Port { ip, ports } => {
                let bind = |port| {
                    let listener = Listener::bind(SocketAddr::new(*ip, port), "").ok()?;
                    Some((listener.address().port(), listener))
                };
                let (port, listener) = ports.lock().take(bind).ok_or(NoAlias::NoPort)?;
                let serve = self.serve_port.get().ok_or(NoAlias::NoPort)?;
                let closed = CancellationToken::new();
                serve(listener, closed.clone())?;
                Ok((self.own.with_tls(false).with_port(port), Some((port, closed.drop_guard()))))
            }
        }
    }
}
