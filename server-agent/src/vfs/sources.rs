//! Where manifests come from, and reloading them when they change.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use fareway_formats::address::{BaseUrl, Origin};
use fareway_formats::text;
use fareway_proxy::{Destination, Upstreams};
use fareway_support::config::{Invalid, Raw};
use tokio::sync::watch;
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use tracing::{error, info, warn};

use super::manifest::{self, Entry};
use super::tree::{CurrentTree, Tree};
use fareway_routing::rendezvous::hash;

/// How often files are looked at, and how often URLs are fetched again.
const FILE_PERIOD: Duration = Duration::from_millis(500);
const URL_PERIOD: Duration = Duration::from_secs(5);
const FETCH_TIME: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub(crate) enum Source {
    File(PathBuf),
    Url(Origin, String),
}

impl Source {
    pub(crate) fn from_setting(raw: &Raw) -> Result<Self, Invalid> {
        if !raw.contains("://") {
            return fareway_support::config::parse::path(raw).map(Self::File);
        }
        let (origin, target) = BaseUrl::split(raw)?;
        Ok(Self::Url(origin.clone(), BaseUrl::from(origin).join(target)))
    }

    async fn read(&self, upstreams: &Upstreams) -> Result<Bytes, Invalid> {
        match self.clone() {
            Self::File(path) => {
                let read = spawn_blocking(move || text::read_bytes(&path, manifest::MAX_BYTES));
                Ok(read.await.map_err(|error| error.to_string())??.into())
            }
            Self::Url(origin, target) => {
                let to = Destination::anywhere(origin);
                let fetched =
                    timeout(FETCH_TIME, upstreams.get(&to, &target, manifest::MAX_BYTES)).await;
                fetched
                    .map_err(|_| "took too long to fetch")?
                    .map_err(|error| format!("cannot be fetched: {error}").into())
            }
        }
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => path.display().fmt(f),
            Self::Url(origin, target) => write!(f, "{origin}{target}"),
        }
    }
}

/// The manifests of one agent.
pub(crate) struct Manifests {
    sources: Vec<Source>,
    upstreams: Upstreams,
    /// Digests of the files' times and sizes, and of all content, when they were last read.
    stamp: u64,
    content: Option<u64>,
    /// Whether a URL that cannot be fetched is left out for now. That is so from the start until
    /// all have been had, since there is no older manifest to keep.
    may_lack_urls: bool,
}

impl Manifests {
    pub(crate) fn new(sources: &[Source], upstreams: &Upstreams) -> Self {
        Self {
            sources: sources.to_vec(),
            upstreams: upstreams.clone(),
            stamp: 0,
            content: None,
            may_lack_urls: false,
        }
    }

    /// For an agent that is starting, perhaps before the servers of its manifests.
    pub(crate) fn at_start(self) -> Self {
        Self { may_lack_urls: true, ..self }
    }

    /// Every entry, in order, or one problem for each bad source. `None` if nothing has changed
    /// since the last call.
    pub(crate) async fn entries(&mut self) -> Option<Result<Vec<Entry>, Vec<String>>> {
        self.stamp = self.stamp();
        let mut read = Vec::new();
        for source in &self.sources {
            read.push((source.to_string(), source.read(&self.upstreams).await));
        }
        if self.content.replace(hash(&read)) == self.content {
            return None;
        }
        if self.may_lack_urls {
            let mut is_url = self.sources.iter().map(|source| matches!(source, Source::Url(..)));
            read.retain(|(name, bytes)| match (is_url.next(), bytes) {
                (Some(true), Err(cause)) => {
                    warn!("manifest {name}: {cause}; serving without it until it can be had");
                    false
                }
                _ => true,
            });
            self.may_lack_urls = read.len() < self.sources.len();
        }
        let parse = move || {
            let mut entries = Vec::new();
            let mut problems = Vec::new();
            for (name, bytes) in read {
                match bytes.and_then(|bytes| manifest::parse(&bytes)) {
                    Ok(more) => entries.extend(more),
                    Err(cause) => problems.push(format!("manifest {name}: {cause}")),
                }
            }
            if problems.is_empty() { Ok(entries) } else { Err(problems) }
        };
        spawn_blocking(parse).await.ok()
    }

    /// Replaces `tree` at one stroke if the manifests have changed, unless any of them is bad.
    pub(crate) async fn load(&mut self, tree: &CurrentTree) -> Result<bool, Vec<String>> {
        let Some(entries) = self.entries().await.transpose()? else { return Ok(false) };
        let old = tree.load_full();
        let built = spawn_blocking(move || Tree::build(entries, &old))
            .await
            .map_err(|e| vec![e.to_string()])?;
        let mut built = built.map_err(|cause| vec![format!("manifest: {cause}")])?;
        built.is_partial = self.may_lack_urls;
        tree.store(Arc::new(built));
        Ok(true)
    }

    /// Reloads when a source changes, and whenever `reloads` brings a list of sources.
    pub(crate) async fn watch(
        &mut self,
        tree: &CurrentTree,
        reloads: &mut watch::Receiver<Vec<Source>>,
    ) {
        let mut fetched = Instant::now();
        loop {
            let has_urls = self.sources.iter().any(|source| matches!(source, Source::Url(..)));
            let url_period = if self.may_lack_urls { FILE_PERIOD } else { URL_PERIOD };
            match timeout(FILE_PERIOD, reloads.changed()).await {
                Ok(Err(_)) => return,
                Ok(Ok(())) => {
                    (self.sources, self.content) = (reloads.borrow_and_update().clone(), None)
                }
                Err(_)
                    if self.stamp() != self.stamp || has_urls && fetched.elapsed() > url_period => {
                }
                Err(_) => continue,
            }
            match self.load(tree).await {
                Ok(true) if !self.sources.is_empty() => {
                    info!(paths = tree.load().path_count(), "reloaded the manifest")
                }
                Ok(_) => {}
                Err(problems) => error!("{}; the old manifest stays in force", problems.join("; ")),
            }
            fetched = Instant::now();
        }
    }

    fn stamp(&self) -> u64 {
        let stamp = |source: &Source| match source {
            Source::File(path) => {
                path.metadata().ok().map(|file| (file.len(), file.modified().ok()))
            }
            Source::Url(..) => None,
        };
        hash(self.sources.iter().map(stamp).collect::<Vec<_>>())
    }
}
