//! This replica, as the manager, its peers and the list are told of it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use fareway_formats::address::{BaseUrl, Origin};
use fareway_formats::well_known::Condition;
use fareway_formats::wire::Profile;
use fareway_proxy::{Certified, Destination};

use super::advert::Advert;
use super::challenges::Challenges;
use super::connections::Connections;
use crate::backend::Readiness;
use crate::listen::certificate::Certificate;
use crate::listen::tls::Certificates;
use crate::load::Load;

/// How often the list's profiles are renewed. A profile is a member's capacity, load and price.
pub(crate) const PROFILE_PERIOD: Duration = Duration::from_millis(500);

const LONG_STALL: Duration = Duration::from_secs(2);

/// Which replica of which site an agent is.
#[derive(Clone)]
pub(crate) struct Identity {
    pub(crate) site: String,
    pub(crate) url: BaseUrl,
}

#[derive(Clone)]
pub(crate) struct LocalReplica {
    /// `None` when there is no telling how clients reach the agent.
    pub(crate) identity: Option<Identity>,
    pub(crate) advert: Arc<Advert>,
    pub(crate) readiness: Arc<Readiness>,
    pub(crate) load: Arc<Load>,
    pub(crate) connections: Arc<Connections>,
    pub(crate) challenges: Arc<Challenges>,
}

impl LocalReplica {
    pub(crate) fn url(&self) -> Option<&BaseUrl> {
        self.identity.as_ref().map(|identity| &identity.url)
    }

    pub(crate) fn profile(&self) -> Profile {
        let capacity = self.load.capacity();
        let price = Some(self.advert.contents().price());
        Profile { capacity, price, ..self.load.queue.profile() }.believed()
    }

    /// Whether any has sent a request, or has read the document of late.
    pub(crate) fn has_client_agents(&self) -> bool {
        self.load.meter.routed().requests > 0 || self.advert.contents().has_readers()
    }

    /// Whether its backend refuses, or has been silent for so long that connections are better off
    /// elsewhere. A session is not, since the backend may only be restarting or busy.
    pub(super) fn is_stuck(&self) -> bool {
        let is_silent = self.load.queue.stalled_for() >= LONG_STALL;
        (is_silent || self.readiness.is_backend_refusing()) && !self.advert.is_sticky()
    }

    /// `None` for a dispatcher, which is no member.
    pub(crate) fn condition(&self) -> Option<Condition> {
        let serving = Some(
            self.readiness.can_serve() && !self.advert.contents().is_drained && !self.is_stuck(),
        );
        (!self.readiness.is_dispatcher()).then(|| Condition { profile: self.profile(), serving })
    }

    /// The way to a peer, whose certificate may hold only the site's name.
    pub(crate) fn destination_of(&self, peer: &BaseUrl) -> Destination {
        let site = peer.origin().is_tls().then(|| self.site()).flatten();
        let certified = site.map_or(Certified::Own, Certified::SiteOrOwn);
        Destination { certified, ..Destination::anywhere(peer.origin().clone()) }
    }

    /// The one of `all` that the site's clients get.
    pub(crate) fn certificate(&self, all: &Certificates) -> Option<Arc<Certificate>> {
        all.for_name(self.site().as_ref().map(Origin::host))
    }

    fn site(&self) -> Option<Origin> {
        Origin::parse(&self.identity.as_ref()?.site, true).ok()
    }

    /// Puts the latest profiles in the list: the manager's, those `from_peers`, and this replica's.
    pub(crate) fn renew_profiles(&self, from_peers: Vec<(BaseUrl, Profile)>) {
        let contents = self.advert.contents();
        let mut profiles = HashMap::new();
        // With one member there is no choice to make.
        if contents.list.replicas.len() > 1 {
            profiles = contents.managers_profiles.as_deref().cloned().unwrap_or_default();
            profiles.extend(from_peers);
            profiles.extend(self.url().map(|url| (url.clone(), self.profile())));
        }
        if profiles != *contents.profiles {
            self.advert.change(|contents| contents.profiles = Arc::new(profiles));
        }
    }
}

#[cfg(test)]
impl LocalReplica {
    /// An idle replica at the first of `list`, with no manager.
    pub(crate) fn first_of(list: &[&str]) -> Self {
        let replicas: Vec<BaseUrl> = list.iter().map(|url| url.parse().unwrap()).collect();
        let fixed = super::Fixed { replicas: &replicas, base_price: 1.0, sticky: false };
        Self {
            identity: Some(Identity { site: "site.test".into(), url: replicas[0].clone() }),
            advert: Arc::new(Advert::new(&fixed, false)),
            readiness: Arc::default(),
            load: Load::idle(None),
            connections: Arc::default(),
            challenges: Arc::default(),
        }
    }
}
