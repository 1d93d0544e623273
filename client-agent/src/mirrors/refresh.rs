//! Keeps a site's lists up to date: those that are fetched, and those in files.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use fareway_proxy::Upstreams;
use fareway_proxy::watched::Stamp;
use fareway_support::store::Store;
use futures_util::future::join_all;
use tokio::time::{Instant, sleep};
use tracing::{info, warn};

use super::remote::{Fetched, ListError, ListUrl};
use super::spec::SiteSpec;
use crate::site::Site;

/// How often it is asked whether a fetch is due, and so the least time between two.
const TICK: Duration = Duration::from_secs(1);
/// A fetch comes early after one that failed, while no mirror works, and after a wrong
/// checksum. The pause then starts at a tick, and doubles up to this.
const MAX_PAUSE: Duration = Duration::from_secs(60);

/// How lists are fetched and kept.
#[derive(Clone)]
pub(crate) struct ListSettings {
    pub(crate) upstreams: Upstreams,
    pub(crate) refresh_every: Duration,
    pub(crate) state_dir: Option<PathBuf>,
    /// Whether lists are written there, and not only read.
    pub(crate) stores: bool,
}

/// A list that could not be had, and of which there is no earlier copy.
#[derive(Debug, thiserror::Error)]
#[error("{url}: {cause}")]
pub(crate) struct MissingList {
    url: ListUrl,
    pub(crate) cause: ListError,
}

struct Followed {
    url: ListUrl,
    store: Option<Store>,
    list: Option<Fetched>,
    /// As its server gave it.
    life: Option<Duration>,
    /// What was last logged as wrong, so that it is logged once.
    trouble: Option<String>,
}

pub(super) struct Refresher {
    site: Arc<Site>,
    spec: SiteSpec,
    settings: ListSettings,
    followed: Vec<Followed>,
    /// The files at the last look.
    stamps: Vec<Stamp>,
}

impl Refresher {
    /// Gives the site the stored lists, if there are any.
    pub(super) fn new(site: Arc<Site>, spec: SiteSpec, settings: ListSettings) -> Self {
        let follow = |url: &ListUrl| {
            let (store, list) = settings.state_dir.as_ref().map(|dir| url.open_store(dir)).unzip();
            let store = store.filter(|_| settings.stores);
            Followed { url: url.clone(), store, list: list.flatten(), life: None, trouble: None }
        };
        let followed = spec.list_urls.iter().map(follow).collect();
        let refresher = Self { site, spec, settings, followed, stamps: Vec::new() };
        refresher.apply();
        refresher
    }

    pub(super) fn has_every_list(&self) -> bool {
        self.followed.iter().all(|followed| followed.list.is_some())
    }

    /// Fetches each list, and gives the site those that are valid.
    pub(super) async fn refresh(&mut self) -> Vec<MissingList> {
        let upstreams = &self.settings.upstreams;
        let missing = join_all(self.followed.iter_mut().map(|list| list.refresh(upstreams))).await;
        self.apply();
        missing.into_iter().flatten().collect()
    }

    /// Refreshes for ever, and calls `on_refresh` each time.
    pub(super) async fn keep_fresh(&mut self, on_refresh: impl Fn()) {
        let (began, watches_files) = (Instant::now(), self.spec.has_files());
        let mut pause = TICK;
        loop {
            let refreshed = Instant::now();
            let lives = self.followed.iter().filter_map(|followed| followed.life);
            // Many servers mark everything as short-lived, so that is believed less as time goes
            // on.
            let lives =
                lives.filter(|life| !life.is_zero()).map(|life| life.max(began.elapsed() / 4));
            let life = lives.fold(self.settings.refresh_every, Duration::min);
            let is_early = loop {
                sleep(TICK).await;
                if watches_files && self.read_changed_files() {
                    on_refresh();
                }
                if self.followed.is_empty() {
                    continue;
                }
                let is_troubled = self.followed.iter().any(|followed| followed.trouble.is_some())
                    || self.site.mirrors(|mirrors| {
                        mirrors.usable().is_empty() || mirrors.may_be_past_list()
                    });
                if refreshed.elapsed() >= if is_troubled { pause.min(life) } else { life } {
                    break is_troubled;
                }
            };
            pause = if is_early { (pause * 2).min(MAX_PAUSE) } else { TICK };
            self.refresh().await;
            on_refresh();
        }
    }

    /// A file is read once it has been the same for a tick, so as not to catch it half written.
    fn read_changed_files(&mut self) -> bool {
        let (read, now) = self.spec.stamps();
        let is_settled = std::mem::replace(&mut self.stamps, now) == self.stamps;
        if !is_settled || read == self.stamps {
            return false;
        }
        let outcome = self.spec.read_again();
        let warning = outcome.as_ref().err().map(|cause| format!("keeps its old list: {cause}"));
        match &warning {
            Some(warning) => warn!("{} {warning}", self.site.name),
            None => info!(site = %self.site.name, "read a list that has changed"),
        }
        self.site.set_warning(&self.site.name, warning);
        self.apply();
        outcome.is_ok()
    }

    fn apply(&self) {
        let lists: Vec<_> =
            self.followed.iter().filter_map(|f| f.list.as_ref()?.parse().ok()).collect();
        // After a reload the site may still have a list that could not be stored.
        if !lists.is_empty() || self.followed.is_empty() || self.site.replica_count() == 0 {
            let (mut mirrors, mut checksums) =
                (self.spec.mirrors.clone(), self.spec.checksums.clone());
            for list in lists {
                let count = list.mirrors.len();
                let usable = list.mirrors.into_iter().filter(|m| self.spec.may_use(&m.url));
                mirrors.extend(usable);
                if mirrors.is_empty() && count > 0 {
                    let site = self.spec.short_name();
                    warn!(
                        "{site} is decrypted, and its list has only http mirrors; see +cleartext"
                    );
                }
                checksums.extend(list.checksums);
            }
            self.site.set_checksums(checksums);
            self.site.set_mirrors(&mirrors, &self.spec.dns_names, self.spec.options.sticky);
        }
    }
}

impl Followed {
    async fn refresh(&mut self, upstreams: &Upstreams) -> Option<MissingList> {
        let url = &self.url;
        match url.fetch(upstreams).await {
            Ok((list, life)) => {
                self.life = life;
                self.trouble = None;
                if self.list.replace(list.clone()).as_ref() != Some(&list) {
                    info!(%url, "fetched a list of mirrors");
                    if let Some(store) = &self.store {
                        url.save(store, list).await;
                    }
                }
                None
            }
            Err(cause) => {
                let trouble = cause.to_string();
                let is_news =
                    self.trouble.replace(trouble.clone()).is_none_or(|old| old != trouble);
                if is_news && self.list.is_some() {
                    warn!("{url}: {cause}; the last good list stays in use");
                }
                self.list.is_none().then(|| MissingList { url: url.clone(), cause })
            }
        }
    }
}
