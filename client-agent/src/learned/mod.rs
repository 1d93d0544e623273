//! Sites that tell their own lists: in the headers of their responses or, for `https` sites, in a
//! document.

mod agentless;
mod https;
mod table;

use std::sync::Arc;

use fareway_formats::address::{Origin, Scope};
use fareway_formats::wire::{self, ListDate, ReplicaList};
use fareway_proxy::Fault;
use fareway_routing::Rule;
use http::Response;
use parking_lot::RwLock;
use tokio::sync::Notify;
use tracing::debug;

use self::agentless::AgentlessSites;
pub(crate) use self::https::{HttpsSites, Reader, Reading, StoredHttpsSite};
pub(crate) use self::table::Listing;
use self::table::Table;
use crate::site::{Site, Tunings};

pub(crate) struct LearnedSites {
    sites: RwLock<Table>,
    pub(crate) agentless: AgentlessSites,
    /// Signalled when there is something new to store.
    changed: Arc<Notify>,
}

impl LearnedSites {
    pub(crate) fn new(tunings: Tunings, max_learned: usize, changed: Arc<Notify>) -> Self {
        Self {
            sites: RwLock::new(Table::new(tunings, max_learned)),
            agentless: AgentlessSites::default(),
            changed,
        }
    }

    pub(crate) fn configure(&self, tunings: Tunings, max_learned: usize) {
        let mut sites = self.sites.write();
        sites.tunings = tunings.clone();
        sites.max_learned = max_learned;
        drop(sites);
        self.awake().iter().for_each(|site| site.retune(tunings.of(&site.name)));
    }

    pub(crate) fn rule(&self) -> Rule {
        self.sites.read().tunings.usual.rule
    }

    pub(crate) fn find(&self, origin: &Origin) -> Option<Arc<Site>> {
        let sites = self.sites.read();
        let awake = sites.find_awake(origin);
        if awake.is_some() || !sites.is_resting(origin) {
            return awake;
        }
        drop(sites);
        self.sites.write().wake(origin)
    }

    /// The sites that have been used most recently.
    pub(crate) fn awake(&self) -> Vec<Arc<Site>> {
        self.sites.read().awake().cloned().collect()
    }

    /// What `view` makes of each of the others.
    pub(crate) fn resting<T>(&self, view: impl Fn(&Origin) -> T) -> Vec<T> {
        self.sites.read().resting().map(view).collect()
    }

    pub(crate) fn resting_count(&self) -> usize {
        self.sites.read().resting().len()
    }

    /// Takes the response of a site's own address, in `scope`, to a request for its whole list.
    pub(crate) fn on_own_answer<B>(&self, origin: &Origin, scope: Scope, response: &Response<B>) {
        let headers = response.headers();
        if let Some(list) = ReplicaList::read(headers) {
            // A cached list is good enough to start from, but may be older than the one we have.
            if !wire::is_from_cache(headers) || !self.sites.read().contains(origin) {
                self.learn(origin, list, scope, ListDate::now()).set_profiles(headers);
            }
        } else if !response.status().is_server_error() {
            // An agent with no list yet has nothing to say, but soon will.
            if ListDate::read(headers) == Some(ListDate::default()) {
                return;
            }
            if !wire::is_from_cache(headers) {
                self.forget(origin);
            }
            self.agentless.note(origin);
        }
    }

    /// Takes a failure to ask a site's own address. A site that has moved to a less public one is
    /// forgotten, so that each client's next request is judged as if the site were new.
    pub(crate) fn on_own_failure(&self, origin: &Origin, fault: Fault) {
        if fault == Fault::Prohibited {
            self.forget(origin);
        }
    }

    /// Takes a list that one of `site`'s replicas sent.
    pub(crate) fn on_replica_list(&self, site: &Arc<Site>, list: ReplicaList) {
        if site.offer_list(list) && self.sites.read().contains(site.name.origin()) {
            self.sites.write().keep(site);
            self.changed.notify_one();
        }
    }

    /// Every site's list, in the order of their names.
    pub(crate) fn listings(&self) -> Vec<(Origin, Listing)> {
        let owned = |(origin, listing): (&Origin, _)| (origin.clone(), listing);
        let mut listings: Vec<_> = self.sites.read().listings().map(owned).collect();
        listings.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        listings
    }

    pub(crate) fn learn(
        &self,
        origin: &Origin,
        list: ReplicaList,
        scope: Scope,
        confirmed: ListDate,
    ) -> Arc<Site> {
        let site = self.find(origin).unwrap_or_else(|| self.sites.read().new_site(origin));
        if site.set_list(list, scope, confirmed) {
            debug!(site = %site.name, replicas = site.replica_count(), "learned a list");
        }
        if site.replica_count() == 0 {
            self.agentless.note(origin);
            self.forget(origin);
        } else {
            self.sites.write().keep(&site);
            self.changed.notify_one();
        }
        site
    }

    fn forget(&self, origin: &Origin) {
        if self.sites.read().contains(origin) {
            self.sites.write().remove(origin);
            self.changed.notify_one();
        }
    }
}
