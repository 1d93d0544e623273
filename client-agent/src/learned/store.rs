//! Keeps learned lists across restarts.

use std::path::Path;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fareway_shared::address::{BaseUrl, Origin, Scope};
use fareway_shared::fields::{ListDate, ReplicaList};
use fareway_shared::store::Store;
use futures_util::FutureExt;
use serde::{Deserialize, Serialize, Serializer};

use super::LearnedSites;
use super::table::Listing;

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
}

/// Is written as a [`Stored`], one site at a time.
#[derive(Serialize)]
struct Saved {
    #[serde(serialize_with = "as_stored_sites")]
    sites: Vec<(Origin, Listing)>,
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
    learned: Arc<LearnedSites>,
}

impl SiteStore {
    /// Loads the stored lists into `learned`.
    pub(crate) fn open(state_dir: &Path, learned: &Arc<LearnedSites>) -> Self {
        let (store, stored) = Store::open::<Stored>(state_dir.join(FILE), FORMAT);
        for StoredSite { site, scope, confirmed, list } in stored.sites {
            learned.learn(site.origin(), list, scope, confirmed);
        }
        // What has just been read need not be written again.
        learned.changed.notified().now_or_never();
        Self { store, learned: learned.clone() }
    }

    /// Stores each change until `stop` completes, and then any that remains.
    pub(crate) async fn keep_until(&self, stop: impl Future<Output = ()>) {
        let mut stop = pin!(stop);
        let mut pause = Duration::ZERO;
        loop {
            let change = async {
                tokio::time::sleep(pause).await;
                self.learned.changed.notified().await;
            };
            tokio::select! {
                () = change => pause = self.save().await,
                () = &mut stop => break,
            }
        }
        if self.learned.changed.notified().now_or_never().is_some() {
            self.save().await;
        }
    }

    /// Returns how long to wait before the next write: a large file is written less often.
    async fn save(&self) -> Duration {
        let start = Instant::now();
        let owned = |(origin, listing): (&Origin, _)| (origin.clone(), listing);
        let mut sites: Vec<_> = self.learned.sites.read().listings().map(owned).collect();
        sites.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        if self.store.save(Saved { sites }).await {
            return PAUSE.max(start.elapsed() * PAUSE_TO_WRITE);
        }
        self.learned.changed.notify_one();
        PAUSE_AFTER_FAILURE
    }
}
