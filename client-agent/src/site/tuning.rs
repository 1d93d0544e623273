//! The settings that sites run by.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use fareway_formats::address::{BaseUrl, Origin, Scope};
use fareway_proxy::{Destination, Timeouts};
use fareway_routing::Rule;

use super::SiteOptions;
use crate::names::DecryptedNames;

/// The settings that a site runs by.
#[derive(Clone, Default)]
pub(crate) struct Tuning {
    pub(crate) rule: Rule,
    pub(crate) hedge_share: f32,
    pub(crate) retry_share: f32,
    pub(crate) confirm_every: Duration,
    /// The agent's own.
    pub(crate) zone: Option<Arc<str>>,
    /// Whether `--decrypt` has its host.
    pub(crate) is_decrypted: bool,
    /// Whether the user has given its name, even if its list is learned.
    pub(crate) is_named: bool,
    /// `None` for the usual ones.
    pub(crate) options: Option<Arc<SiteOptions>>,
    pub(crate) timeouts: Option<Arc<Timeouts>>,
}

impl Tuning {
    pub(crate) fn is_service(&self) -> bool {
        self.options.as_ref().is_some_and(|options| options.service)
    }

    /// How to reach one of the site's servers.
    pub(crate) fn destination(&self, origin: Origin, reach: Scope) -> Destination {
        let (is_service, timeouts) = (self.is_service(), self.timeouts.clone());
        Destination { is_service, timeouts, ..Destination::within(origin, reach) }
    }
}

/// The tuning of every site.
#[derive(Clone, Default)]
pub(crate) struct Tunings {
    pub(crate) usual: Tuning,
    pub(crate) timeouts: Timeouts,
    /// The sites that have options, and the learned ones that the user has named.
    pub(crate) named: Arc<HashMap<BaseUrl, Arc<SiteOptions>>>,
    pub(crate) decrypted: DecryptedNames,
}

impl Tunings {
    pub(crate) fn of(&self, site: &BaseUrl) -> Tuning {
        let decrypted = self.decrypted.find(site.origin());
        // The user writes a site's name with no scheme.
        let by_https = || self.named.iter().find(|(name, _)| name.secure() == *site);
        let is_secure = site.origin().is_tls();
        let options = self.named.get(site).or_else(|| Some(is_secure.then(by_https)??.1)).cloned();
        let timeouts = options.as_ref().map(|own| Timeouts {
            connect: own.connect_timeout.unwrap_or(self.timeouts.connect),
            response: own.response_timeout.unwrap_or(self.timeouts.response),
            idle: own.idle_timeout.unwrap_or(self.timeouts.idle),
        });
        Tuning {
            is_decrypted: decrypted.is_some(),
            is_named: options.is_some() || decrypted.is_some_and(|name| !name.is_wildcard),
            timeouts: timeouts.filter(|own| *own != self.timeouts).map(Arc::new),
            options,
            ..self.usual.clone()
        }
    }
}
