//! Keeps learned lists, and each sticky site's replica, across restarts.

use std::collections::BTreeMap;
use std::path::Path;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fareway_formats::address::{BaseUrl, Origin, Scope};
use fareway_formats::wire::{ListDate, ReplicaList};
use fareway_support::store::Store;
use futures_util::FutureExt;
use serde::{Deserialize, Serialize, Serializer};

use super::Directory;
use crate::learned::{Listing, StoredHttpsSite};
use crate::site::Site;

const FILE: &str = "sites.json";
const FORMAT: u64 = 1;
/// The least pause between two writes, and the pause after one that failed.
const PAUSE: Duration = Duration::from_millis(200);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(30);
/// The pause is at least this many times as long as the write, so writing takes 5% of the time at
/// most.
const PAUSE_TO_WRITE: u32 = 20;

#[derive(Default, Deserialize)]
struct Stored {
    sites: Vec<StoredSite>,
    #[serde(default)]
    https_sites: Vec<StoredHttpsSite>,
    #[serde(default)]
    sessions: Sessions,
}

/// The replica that holds the session at each site.
type Sessions = BTreeMap<BaseUrl, BaseUrl>;

/// Is written as a [`Stored`], one site at a time.
#[derive(Serialize)]
struct Saved {
    #[serde(serialize_with = "as_stored_sites")]
    sites: Vec<(Origin, Listing)>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    https_sites: Vec<StoredHttpsSite>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    sessions: Sessions,
}

fn as_stored_sites<S: Serializer>(sites: &[(Origin, Listing)], to: S) -> Result<S::Ok, S::Error> {
    to.collect_seq(sites.iter().map(|(origin, listing)| {
        let (list, scope, confirmed) = (**listing).clone();
        StoredSite { site: origin.clone().into(), scope, confirmed, list }
    }))
}

#[derive(Serialize, Deserialize)]
struct StoredSite {
    site: BaseUrl,
    scope: Scope,
    confirmed: ListDate,
    list: ReplicaList,
}

pub(crate) struct SiteStore {
    store: Store,
    directory: Arc<Directory>,
}

impl SiteStore {
    /// Loads what is stored into a `directory` that has been given the user's sites.
    pub(crate) fn open(state_dir: &Path, directory: &Arc<Directory>) -> Self {
        let (store, stored) = Store::open::<Stored>(state_dir.join(FILE), FORMAT);
        for StoredSite { site, scope, confirmed, list } in stored.sites {
            directory.learned.learn(site.origin(), list, scope, confirmed);
        }
        // What has just been read need not be written again, unless a document has been read too.
        if directory.https.stored().is_empty() {
            directory.changed.notified().now_or_never();
        }
        directory.https.restore(stored.https_sites);
        let named = [directory.mirrors.all(), directory.https.all()].concat();
        for (name, replica) in stored.sessions {
            let site = named.iter().find(|site| site.name == name).cloned();
            if let Some(site) = site.or_else(|| directory.learned.find(name.origin())) {
                site.resume_session(&replica);
            }
        }
        Self { store, directory: directory.clone() }
    }

    /// Stores each change until `stop` completes, and then any that remains.
    pub(crate) async fn keep_until(&self, stop: impl Future<Output = ()>) {
        let mut stop = pin!(stop);
        let mut pause = Duration::ZERO;
        loop {
            let change = async {
                tokio::time::sleep(pause).await;
                self.directory.changed.notified().await;
            };
            tokio::select! {
                () = change => pause = self.save().await,
                () = &mut stop => break,
            }
        }
        if self.directory.changed.notified().now_or_never().is_some() {
            self.save().await;
        }
    }

    /// Returns how long to wait before the next write: a large file is written less often.
    async fn save(&self) -> Duration {
        let start = Instant::now();
        let session = |site: &Arc<Site>| Some((site.name.clone(), site.session()?));
        let saved = Saved {
            sites: self.directory.learned.listings(),
            https_sites: self.directory.https.stored(),
            sessions: self.directory.all().iter().filter_map(session).collect(),
        };
        if self.store.save(saved).await {
            return PAUSE.max(start.elapsed() * PAUSE_TO_WRITE);
        }
        self.directory.changed.notify_one();
        PAUSE_AFTER_FAILURE
    }
}
