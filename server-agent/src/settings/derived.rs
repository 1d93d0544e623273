//! What follows from the settings: the configuration of each part.

use std::net::SocketAddr;
use std::path::PathBuf;

use fareway_formats::address::{BaseUrl, Origin};
use fareway_formats::wire;
use fareway_proxy::{Connector, Timeouts};
use fareway_support::control::Token;
use fareway_support::program::{self, Failure};

use super::Settings;
use crate::acme;
use crate::backend::HealthCheck;
use crate::listen::tls;
use crate::peers::{self, Selector};
use crate::pool::{Fixed, Identity};
use crate::rescue::{self, Cache, Dns};

impl Settings {
    /// `None` when there is no telling how clients reach the agent that is `bound` here.
    pub(crate) fn identity(&self, bound: SocketAddr) -> Option<Identity> {
        let scheme = if self.listens_with_tls() { "https" } else { "http" };
        let own =
            || format!("{scheme}://{bound}").parse().ok().filter(|_| !bound.ip().is_unspecified());
        let url: BaseUrl = self.advertise.clone().or_else(own)?;
        Some(Identity { site: self.site.clone().unwrap_or_else(|| url.origin().authority()), url })
    }

    pub(crate) fn listens_with_tls(&self) -> bool {
        !self.tls_cert.is_empty() && self.tls_listen.is_none()
    }

    /// Whether either listener speaks TLS.
    pub(crate) fn has_tls(&self) -> bool {
        !self.tls_cert.is_empty() || self.acme.is_some()
    }

    pub(crate) fn site_over_tls(&self) -> Option<Origin> {
        Origin::parse(self.site.as_ref()?, true).ok()
    }

    /// The host names in `--site` and `--advertise`.
    pub(super) fn own_names(&self) -> Vec<String> {
        let own = self.advertise.as_ref().map(|url| url.origin().clone());
        let named =
            self.site_over_tls().into_iter().chain(own).filter(|origin| origin.ip().is_none());
        let mut names = Vec::from_iter(named.map(|origin| origin.host().to_owned()));
        names.dedup();
        names
    }

    /// `None` without `--acme`.
    pub(crate) fn acme(&self) -> Result<Option<acme::Config>, Failure> {
        let Some(directory) = self.acme.clone() else { return Ok(None) };
        let state_dir = program::state_dir(self.state_dir.as_ref())?;
        Ok(Some(acme::Config { directory, names: self.own_names(), state_dir }))
    }

    pub(crate) fn is_dispatcher(&self) -> bool {
        self.backend.is_none() && self.manifest.is_empty()
    }

    pub(crate) fn community_token(&self) -> Option<&Token> {
        self.community_token_file.as_ref().or(self.token_file.as_ref())
    }

    pub(crate) fn certificate_files(&self) -> Vec<tls::Files> {
        let keys = if self.tls_key.is_empty() { &self.tls_cert } else { &self.tls_key };
        self.tls_cert.iter().zip(keys).map(|(chain, key)| [chain.clone(), key.clone()]).collect()
    }

    pub(crate) fn health_check(&self) -> HealthCheck {
        let advertised = || Some(self.advertise.as_ref()?.origin().authority());
        HealthCheck {
            path: self.health_path.clone(),
            host: self.site.clone().or_else(advertised).map(wire::value),
            rise: self.health_rise,
            fall: self.health_fall,
        }
    }

    pub(crate) fn temporary_dir(&self) -> PathBuf {
        self.cache_dir.clone().unwrap_or_else(std::env::temp_dir)
    }

    pub(crate) fn connector(&self, own: Vec<SocketAddr>) -> Connector {
        Connector {
            timeouts: Timeouts {
                connect: self.connect_timeout,
                response: self.response_timeout,
                idle: self.idle_timeout,
            },
            roots: self.ca_file.clone().unwrap_or_default(),
            parent: None,
            own,
        }
    }

    pub(crate) fn fixed_advert(&self) -> Fixed<'_> {
        Fixed { replicas: &self.replica, base_price: self.discount, sticky: self.sticky }
    }

    pub(crate) fn peers(&self) -> peers::Config {
        let usual = if self.is_dispatcher() { Selector::Capacity } else { Selector::Inverse };
        peers::Config {
            mode: self.plain_clients,
            measure: self.load,
            selector: self.peer_choice.unwrap_or(usual),
            token: self.token_file.clone().unwrap_or_default(),
        }
    }

    /// `None` for an agent in no community.
    pub(crate) fn rescue(&self, bound: SocketAddr) -> Option<rescue::Config> {
        let cap = self.bandwidth_cap.filter(|_| !self.community.is_empty())?;
        let dns =
            || Some(Dns::new(self.dns_server?, self.dns_zone.clone()?, self.dns_key_file.clone()?));
        Some(rescue::Config {
            registries: self.community.clone(),
            token: self.community_token().cloned().unwrap_or_default(),
            bound,
            listens_with_tls: self.listens_with_tls(),
            cap,
            interval: self.rescue_interval,
            thresholds: self.rescue_thresholds,
            site: self.site.clone(),
            max_age: self.rescue_max_age,
            ports: self.rescue_ports.clone(),
            alias_life: self.alias_life,
            cache: Cache::new(self.cache_memory, self.cache_disk, self.temporary_dir()),
            dns: dns(),
            dns_round_robin: self.dns_round_robin,
        })
    }
}
