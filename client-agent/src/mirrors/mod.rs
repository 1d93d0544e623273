//! Sites whose replicas the user has listed with `--site`: a service's own servers, or mirrors, which
//! are other people's. Neither need run an agent.

mod aliases;
mod health;
pub(crate) mod list;
mod lookup;
pub(crate) mod pins;
mod refresh;
mod remote;
pub(crate) mod spec;

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use fareway_formats::address::{BaseUrl, Origin};
use fareway_proxy::tasks;
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};

use self::aliases::Aliases;
use self::refresh::Refresher;
pub(crate) use self::refresh::{ListSettings, MissingList};
pub(crate) use self::remote::ListError;
use self::spec::SiteSpec;
use crate::site::{Site, SiteOptions, Source, Tunings};

/// How long the start waits for a list of which there is a stored copy.
const WAIT_WITH_A_COPY: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(crate) struct MirrorSites {
    /// For each origin its sites, with the longest prefix first.
    sites: ArcSwap<HashMap<Origin, Vec<Arc<Site>>>>,
    aliases: ArcSwap<Aliases>,
    refreshers: Mutex<JoinSet<()>>,
}

impl MirrorSites {
    /// Takes the user's sites. One that was there before keeps what is known of its mirrors.
    /// Lists at URLs are fetched in the background; the result waits for their first fetch.
    pub(crate) fn configure(
        self: &Arc<Self>,
        specs: &[SiteSpec],
        tunings: &Tunings,
        lists: &ListSettings,
    ) -> impl Future<Output = Vec<MissingList>> + use<> {
        let mut sites: HashMap<Origin, Vec<Arc<Site>>> = HashMap::default();
        let mut refreshers = JoinSet::new();
        let mut first_fetches = Vec::new();
        for spec in specs.iter().filter(|spec| spec.has_members()) {
            let site = self.site_for(spec, tunings);
            if let Some(path) = spec.options.health_path.clone() {
                let state = (site.clone(), path, lists.upstreams.clone());
                refreshers.spawn(tasks::supervise(
                    "health checks",
                    state,
                    |(site, path, upstreams)| Box::pin(health::watch(site, path, upstreams)),
                ));
            }
            if !spec.list_urls.is_empty() || spec.has_files() {
                let refresher = Refresher::new(site.clone(), spec.clone(), lists.clone());
                let deadline =
                    refresher.has_every_list().then(|| Instant::now() + WAIT_WITH_A_COPY);
                let (fetched, first_fetch) = oneshot::channel();
                first_fetches.push((deadline, first_fetch));
                let state = (self.clone(), refresher, Some(fetched));
                refreshers.spawn(tasks::supervise(
                    "mirror lists",
                    state,
                    |(sites, lists, first)| Box::pin(sites.refresh(lists, first.take())),
                ));
            }
            let siblings = sites.entry(spec.name.origin().clone()).or_default();
            siblings.push(site);
            siblings.sort_by_key(|site| Reverse(site.name.prefix().len()));
        }
        self.sites.store(Arc::new(sites));
        self.find_aliases();
        *self.refreshers.lock() = refreshers;
        async move {
            let mut missing = Vec::new();
            for (deadline, first_fetch) in first_fetches {
                match deadline {
                    Some(deadline) => drop(timeout_at(deadline, first_fetch).await),
                    None => missing.extend(first_fetch.await.unwrap_or_default()),
                }
            }
            missing
        }
    }

    pub(crate) fn find(&self, origin: &Origin, target: &str) -> Option<Arc<Site>> {
        let sites = self.sites.load();
        sites.get(origin)?.iter().find(|site| site.name.strip(target).is_some()).cloned()
    }

    /// Whether any site is at `origin`, under whatever prefix, and whether any such is a service.
    pub(crate) fn is_service_at(&self, origin: &Origin) -> Option<bool> {
        Some(self.sites.load().get(origin)?.iter().any(|site| site.source == Source::Service))
    }

    /// The site whose name has this host on either usual port, or this host and port.
    pub(crate) fn find_by_name(&self, origin: &Origin, target: &str) -> Option<Arc<Site>> {
        let origin = origin.with_tls(false);
        let other_port =
            [(80, 443), (443, 80)].into_iter().find(|(port, _)| *port == origin.port());
        self.find(&origin, target).or_else(|| self.find(&origin.with_port(other_port?.1), target))
    }

    /// The mirror that holds `target` at `origin`, and its site. The site `own` comes first.
    pub(crate) fn find_by_mirror(
        &self,
        origin: &Origin,
        target: &str,
        own: Option<&BaseUrl>,
    ) -> Option<(BaseUrl, Arc<Site>)> {
        self.aliases.load().find(origin, target, own)
    }

    /// `target`, or the plain spelling of its path if only that lies in a mirror.
    pub(crate) fn as_listed(&self, origin: &Origin, target: String) -> String {
        let plain = aliases::plain(&target);
        let is_listed = |target: &str| self.find_by_mirror(origin, target, None).is_some();
        if plain != target && !is_listed(&target) && is_listed(&plain) { plain } else { target }
    }

    pub(crate) fn all(&self) -> Vec<Arc<Site>> {
        self.sites.load().values().flatten().cloned().collect()
    }

    fn site_for(&self, spec: &SiteSpec, tunings: &Tunings) -> Arc<Site> {
        let SiteOptions { service, credentials, sticky, .. } = spec.options;
        let has_mirrors = spec.has_urls() && !sticky;
        let source =
            if service { Source::Service } else { Source::Configured { credentials, has_mirrors } };
        let tuning = tunings.of(&spec.name);
        let is_same = |site: &&Arc<Site>| {
            site.name == spec.name && site.source == source && site.dns_names() == spec.dns_names
        };
        let old = self.sites.load();
        let kept = old.get(spec.name.origin()).into_iter().flatten().find(is_same);
        let site =
            kept.cloned().unwrap_or_else(|| Site::new(spec.name.clone(), source, tuning.clone()));
        site.retune(tuning);
        if kept.is_none() || spec.list_urls.is_empty() {
            site.set_checksums(spec.checksums.clone());
            site.set_mirrors(&spec.mirrors, &spec.dns_names, sticky);
        }
        if kept.is_none() {
            lookup::start(&site);
        }
        if service && spec.options.health_path.is_none() {
            site.statuses().iter().for_each(|(r, _)| site.set_unhealthy(&r.url, None));
        }
        site
    }

    async fn refresh(
        &self,
        lists: &mut Refresher,
        first: Option<oneshot::Sender<Vec<MissingList>>>,
    ) {
        let missing = lists.refresh().await;
        self.find_aliases();
        if let Some(first) = first {
            let _ = first.send(missing);
        }
        lists.keep_fresh(|| self.find_aliases()).await;
    }

    fn find_aliases(&self) {
        self.aliases.store(Arc::new(Aliases::of(&self.all())));
    }
}
