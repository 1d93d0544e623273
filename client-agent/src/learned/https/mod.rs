//! The HTTPS sites of `--tls-site`. The agent cannot see the headers inside their tunnels, so each
//! has a `reader` of its well-known document.

mod document;
mod figures;
mod reader;

use std::collections::HashMap;
use std::sync::Arc;

use fareway_formats::address::Origin;
use fareway_proxy::Upstreams;
use parking_lot::RwLock;
use tokio::sync::Notify;

pub(crate) use self::reader::{Reader, Reading, StoredHttpsSite};
use crate::names::TlsName;
use crate::site::{Site, Source, Tunings};

/// The most hosts under wildcards that are remembered, with a list or with none.
const MAX_DISCOVERED: usize = 1024;

pub(crate) struct HttpsSites {
    table: RwLock<Table>,
    upstreams: Upstreams,
    changed: Arc<Notify>,
}

struct Table {
    names: Vec<TlsName>,
    tunings: Tunings,
    readers: HashMap<Origin, Arc<Reader>>,
}

impl Table {
    /// `None` for a site that no name takes in.
    fn source_of(&self, origin: &Origin) -> Option<Source> {
        let is_named =
            self.names.iter().any(|name| matches!(name, TlsName::Site(o) if o == origin));
        let is_covered = self.names.iter().any(|name| name.covers(origin));
        (is_named || is_covered).then_some(Source::WellKnown { is_named })
    }

    /// Forgets one discovered host if there are too many: one with no list if it can, and the one
    /// unused for longest.
    fn make_room(&mut self) {
        if self.readers.len() < MAX_DISCOVERED + self.names.len() {
            return;
        }
        let sites = self.readers.values().map(|reader| &reader.site);
        let discovered = sites.filter(|site| !site.is_named());
        let least = discovered.min_by_key(|site| (site.replica_count() > 0, site.last_used()));
        if let Some(origin) = least.map(|site| site.name.origin().clone()) {
            self.readers.remove(&origin);
        }
    }
}

impl HttpsSites {
    pub(crate) fn new(tunings: Tunings, upstreams: Upstreams, changed: Arc<Notify>) -> Self {
        let table = Table { names: Vec::new(), tunings, readers: HashMap::new() };
        Self { table: RwLock::new(table), upstreams, changed }
    }

    /// Takes the user's names. A named site is read at once, ahead of its first tunnel.
    pub(crate) fn configure(&self, names: &[TlsName], tunings: &Tunings) {
        let mut table = self.table.write();
        table.names = names.to_vec();
        table.tunings = tunings.clone();
        let mut readers = std::mem::take(&mut table.readers);
        readers.retain(|origin, reader| table.source_of(origin) == Some(reader.site.source));
        readers.values().for_each(|reader| reader.site.retune(tunings.of(&reader.site.name)));
        table.readers = readers;
        drop(table);
        for name in names {
            if let TlsName::Site(origin) = name {
                self.discover(origin);
            }
        }
    }

    /// Takes the stored lists of the sites that are still the user's, and have none yet.
    pub(crate) fn restore(&self, stored: Vec<StoredHttpsSite>) {
        for stored in stored {
            let reader = self.find_or_add(stored.site.origin());
            if let Some(reader) = reader.filter(|reader| reader.site.replica_count() == 0) {
                reader.restore(stored);
            }
        }
    }

    pub(crate) fn stored(&self) -> Vec<StoredHttpsSite> {
        let mut stored = Vec::from_iter(self.readers().iter().filter_map(|reader| reader.stored()));
        stored.sort_by(|a, b| a.site.cmp(&b.site));
        stored
    }

    /// The reader of the site that a CONNECT names, if that has been discovered.
    pub(crate) fn find(&self, origin: &Origin) -> Option<Arc<Reader>> {
        self.table.read().readers.get(&origin.with_tls(true)).cloned()
    }

    /// Whether any name takes in the site that a CONNECT names.
    pub(crate) fn covers(&self, origin: &Origin) -> bool {
        self.table.read().source_of(&origin.with_tls(true)).is_some()
    }

    /// Looks for the site's list in the background, if any name takes it in.
    pub(crate) fn discover(&self, origin: &Origin) -> Option<Arc<Reader>> {
        self.find_or_add(&origin.with_tls(true)).inspect(Reader::on_use)
    }

    /// The named sites, and the discovered ones that have a list.
    pub(crate) fn all(&self) -> Vec<Arc<Site>> {
        let sites = self.readers().into_iter().map(|reader| reader.site.clone());
        sites.filter(|site| site.is_named() || site.replica_count() > 0).collect()
    }

    /// What the names under each wildcard end in.
    pub(crate) fn suffixes(&self) -> Vec<String> {
        let suffix = |name: &TlsName| match name {
            TlsName::Under { suffix, .. } => Some(suffix.clone()),
            TlsName::Site(_) => None,
        };
        self.table.read().names.iter().filter_map(suffix).collect()
    }

    fn readers(&self) -> Vec<Arc<Reader>> {
        self.table.read().readers.values().cloned().collect()
    }

    fn find_or_add(&self, origin: &Origin) -> Option<Arc<Reader>> {
        let mut table = self.table.write();
        if let Some(reader) = table.readers.get(origin) {
            return Some(reader.clone());
        }
        let source = table.source_of(origin)?;
        table.make_room();
        let name = origin.clone().into();
        let tuning = table.tunings.of(&name);
        let site = Site::new(name, source, tuning);
        let reader = Reader::new(site, self.upstreams.clone(), self.changed.clone());
        table.readers.insert(origin.clone(), reader.clone());
        Some(reader)
    }
}
