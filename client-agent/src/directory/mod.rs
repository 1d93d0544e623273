//! Finds the site that a request is for, among all that have a list.

mod store;

use std::collections::BTreeSet;
use std::sync::Arc;

use fareway_formats::address::Origin;
use fareway_proxy::Upstreams;
use fareway_routing::Rule;
use tokio::sync::Notify;

pub(crate) use self::store::SiteStore;
use crate::learned::{HttpsSites, LearnedSites};
use crate::mirrors::MirrorSites;
use crate::names::DecryptedNames;
use crate::site::{Site, Source, Tunings, UsedSites};

pub(crate) struct Directory {
    pub(crate) mirrors: Arc<MirrorSites>,
    pub(crate) learned: Arc<LearnedSites>,
    pub(crate) https: HttpsSites,
    pub(crate) decrypted: DecryptedNames,
    pub(crate) used: UsedSites,
    /// Signalled when there is something new to store.
    changed: Arc<Notify>,
}

impl Directory {
    /// The documents of HTTPS sites are read through `upstreams`.
    pub(crate) fn new(tunings: Tunings, max_learned: usize, upstreams: Upstreams) -> Self {
        let changed = Arc::<Notify>::default();
        Self {
            mirrors: Arc::default(),
            decrypted: tunings.decrypted.clone(),
            learned: Arc::new(LearnedSites::new(tunings.clone(), max_learned, changed.clone())),
            https: HttpsSites::new(tunings, upstreams, changed.clone()),
            used: UsedSites::default(),
            changed,
        }
    }

    /// Has the site's session stored, if that has begun or moved.
    pub(crate) fn note_session(&self, site: &Site) {
        if site.take_session_change() {
            self.changed.notify_one();
        }
    }

    /// The site that a request for `target` at `origin` belongs to. The user's own list comes
    /// first.
    pub(crate) fn find(&self, origin: &Origin, target: &str) -> Option<Arc<Site>> {
        self.mirrors.find(origin, target).or_else(|| self.learned.find(origin))
    }

    /// As [`find`](Self::find), for a request that has been decrypted. The user's list serves it too.
    pub(crate) fn find_decrypted(&self, origin: &Origin, target: &str) -> Option<Arc<Site>> {
        self.mirrors.find_by_name(origin, target).or_else(|| self.learned.find(origin))
    }

    /// The site whose replicas a tunnel to `origin` may go to.
    pub(crate) fn find_for_tunnel(&self, origin: &Origin) -> Option<Arc<Site>> {
        // Browsers tunnel WebSockets to port 80, and a mirror must not see their cookies.
        let usable = |site: &Arc<Site>| {
            !matches!(site.source, Source::Configured { .. }) || origin.port() != 80
        };
        self.find(origin, "/")
            .filter(usable)
            .or_else(|| Some(self.https.find(origin)?.site.clone()))
    }

    /// Every site but the learned ones that have long been unused.
    pub(crate) fn all(&self) -> Vec<Arc<Site>> {
        [self.mirrors.all(), self.https.all(), self.learned.awake()].concat()
    }

    /// The host of every site.
    pub(crate) fn hosts(&self) -> BTreeSet<String> {
        let host = |origin: &Origin| origin.host().to_owned();
        let others = self.all().into_iter().map(|site| host(site.name.origin()));
        let decrypted = self.decrypted.iter().filter(|name| !name.is_wildcard);
        let others = others.chain(decrypted.map(|name| name.domain.clone()));
        self.learned.resting(host).into_iter().chain(others).collect()
    }

    /// What the hosts under each wildcard end in.
    pub(crate) fn suffixes(&self) -> Vec<String> {
        let decrypted = self.decrypted.iter().filter(|name| name.is_wildcard);
        let decrypted = decrypted.map(|name| format!(".{}", name.domain));
        self.https.suffixes().into_iter().chain(decrypted).collect()
    }

    /// The rule that every site routes by.
    pub(crate) fn rule(&self) -> Rule {
        self.learned.rule()
    }
}
