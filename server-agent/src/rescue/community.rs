//! The agent's part in a community: the control, and the two sides that follow its decisions.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fareway_formats::address::{BaseUrl, Origin};
use fareway_support::control::Token;
use parking_lot::Mutex;
use tracing::info;

use super::callers::Callers;
use super::control::{Control, Thresholds};
use super::dns::{Dns, Record};
use super::member::{self, AddressUnknown, Member};
use super::origin::OriginSide;
use super::rescuer::{Cache, Naming, Ports, RescuerSide};
use crate::pool::LocalReplica;

pub(crate) struct Config {
    /// At least one.
    pub(crate) registries: Vec<BaseUrl>,
    pub(crate) token: Token,
    /// The address of the main listener.
    pub(crate) bound: SocketAddr,
    pub(crate) listens_with_tls: bool,
    /// Bytes a second.
    pub(crate) cap: f64,
    pub(crate) interval: Duration,
    pub(crate) thresholds: Thresholds,

    // For being helped.
    pub(crate) site: Option<String>,
    pub(crate) max_age: Duration,
    pub(crate) dns_round_robin: bool,

    // For helping.
    pub(crate) ports: Option<RangeInclusive<u16>>,
    pub(crate) alias_life: Duration,
    pub(crate) cache: Arc<Cache>,
    pub(crate) dns: Option<Dns>,
}

pub(crate) struct Community {
    pub(crate) origin: Arc<OriginSide>,
    pub(crate) rescuer: Arc<RescuerSide>,
    pub(super) member: Member,
    /// Changed only through [`Self::decide`], unless neither side depends on the change.
    pub(super) control: Mutex<Control>,
    pub(super) callers: Callers,
    pub(super) dns: Option<Dns>,
    pub(super) dns_round_robin: bool,
}

impl Community {
    pub(crate) async fn new(
        config: Config,
        replica: &LocalReplica,
    ) -> Result<Self, AddressUnknown> {
        let Config { registries, token, bound, cap, interval, dns, dns_round_robin, .. } = config;
        let url = match replica.url() {
            Some(url) => url.clone(),
            None => {
                let ip = member::source_toward(&registries[0]).await?;
                let origin = Origin::from(SocketAddr::new(ip, bound.port()));
                origin.with_tls(config.listens_with_tls).into()
            }
        };
        token.warn_if_weak();
        // The agent's certificate would not cover a new host name, so with TLS an alias is a port.
        let naming = match dns.as_ref().filter(|_| !url.origin().is_tls()) {
            Some(dns) => Naming::Host { zone: dns.zone.clone() },
            None => Naming::Port { ip: bound.ip(), ports: Mutex::new(Ports::new(config.ports)) },
        };
        let origin = OriginSide::new(url.clone(), config.site, cap, config.max_age, replica);
        let rescuer = RescuerSide::new(
            url.origin().clone(),
            naming,
            config.alias_life,
            config.cache,
            replica.load.clone(),
        );
        Ok(Self {
            origin: Arc::new(origin),
            rescuer: Arc::new(rescuer),
            member: Member { ip: member::own_ip(&url).await?, url, registries, token, interval },
            control: Mutex::new(Control::new(cap, config.thresholds)),
            callers: Callers::default(),
            dns,
            dns_round_robin,
        })
    }

    /// Gives the control an event, and brings both sides up to date with its state.
    pub(super) fn decide<T>(&self, event: impl FnOnce(&mut Control) -> T) -> T {
        let mut control = self.control.lock();
        let now = Instant::now();
        let before = control.state();
        let outcome = event(&mut control);
        if control.state() != before {
            info!(state = ?control.state(), "the rescue state has changed");
        }
        self.rescuer.follow(&control.rescuer, now);
        self.origin.follow(&control.origin, now);
        outcome
    }

    /// Returns whether the DNS now has the records that this agent should have.
    pub(super) async fn publish_records(&self) -> bool {
        match &self.dns {
            Some(dns) => dns.publish(|| self.records()).await,
            None => true,
        }
    }

    /// A record for each alias and, with round robin, one of the site's name for each rescuer.
    fn records(&self) -> BTreeSet<Record> {
        let control = self.control.lock();
        let aliases = self.rescuer.aliases.load();
        let named = aliases.0.iter().filter(|alias| alias.port.is_none());
        let record =
            |at: &Origin, address, is_shared| Record { name: at.host().into(), address, is_shared };
        let mut records: BTreeSet<Record> =
            named.map(|alias| record(alias.url.origin(), self.member.ip, false)).collect();
        if self.dns_round_robin
            && let Ok(site) = Origin::parse(&self.origin.site(), false)
        {
            let addresses = control.origin.rescuers.values().filter_map(|r| r.grant.by_name);
            // A record holds no port, so the rescuer's must be the site's.
            let usable =
                addresses.filter(|at| at.port() == site.port() && at.ip() != self.member.ip);
            records.extend(usable.map(|at| record(&site, at.ip(), true)));
        }
        records
    }
}
