//! Mappings by virtual path. A look-up costs one hash for each segment, however many there are.

use std::collections::HashMap;
use std::sync::Arc;

use arc_swap::ArcSwap;
use fareway_formats::address::Origin;
use fareway_support::config::Invalid;

use super::manifest::Entry;
use super::path;
use crate::load::{Calibration, Gauge, Host, HostGuard};

/// The most physical URLs of one virtual path.
const MAX_CANDIDATES: usize = 256;

/// A manifest's entry, with what has been measured of it.
pub(crate) struct PhysicalUrl {
    pub(crate) entry: Entry,
    pub(crate) url: String,
    pub(crate) gauge: Arc<Gauge>,
    pub(crate) host: Arc<Host>,
}

impl PhysicalUrl {
    /// Counts a request as in progress at this URL and its host.
    pub(crate) fn start_request(&self) -> HostGuard {
        let calibration = Calibration { average: self.entry.average, stdev: self.entry.stdev };
        HostGuard::start(self.host.clone(), self.gauge.clone(), calibration)
    }

    /// The request target for `rest`, which followed the virtual path, and the client's `query`.
    pub(crate) fn target(&self, rest: &str, query: Option<&str>) -> String {
        let names_index =
            rest.is_empty() && self.entry.is_directory && !self.entry.path.ends_with('/');
        let mut target = self.entry.base.join(if names_index { "/" } else { rest });
        for (separator, query) in
            ["?", "&"].into_iter().zip(self.entry.query.as_deref().into_iter().chain(query))
        {
            target.extend([separator, query]);
        }
        target
    }
}

/// The tree in force, which a reload replaces at one stroke.
pub(crate) type CurrentTree = ArcSwap<Tree>;

#[derive(Default)]
pub(crate) struct Tree {
    nodes: HashMap<Box<[u8]>, Vec<Arc<PhysicalUrl>>>,
    pub(crate) hosts: HashMap<Origin, Arc<Host>>,
    /// The most segments in any virtual path.
    depth: usize,
    /// Whether a manifest has yet to be fetched for the first time.
    pub(crate) is_partial: bool,
}

impl Tree {
    /// Merges `entries`, of which a later one replaces an earlier with the same path and URL.
    /// Hosts and URLs that `old` had keep their statistics.
    pub(crate) fn build(entries: Vec<Entry>, old: &Self) -> Result<Self, Invalid> {
        let gauges: HashMap<&str, &Arc<Gauge>> =
            old.all().map(|p| (p.url.as_str(), &p.gauge)).collect();
        let mut tree = Self::default();
        for entry in entries {
            let origin = entry.base.origin();
            let url = entry.url();
            let host =
                || old.hosts.get(origin).cloned().unwrap_or_else(|| Arc::new(Host::new(origin)));
            let host = tree.hosts.entry(origin.clone()).or_insert_with(host).clone();
            let gauge =
                gauges.get(url.as_str()).map_or_else(Arc::default, |gauge| Arc::clone(gauge));
            let mut key = Vec::new();
            path::for_each_prefix(&entry.path, usize::MAX - 1, |prefix, _| {
                prefix.clone_into(&mut key)
            });
            tree.depth = tree.depth.max(entry.path.matches('/').count());
            let node = tree.nodes.entry(key.into()).or_insert_with(|| Vec::with_capacity(1));
            node.retain(|earlier| earlier.url != url);
            if node.len() == MAX_CANDIDATES {
                return Err(format!("{} has more than {MAX_CANDIDATES} URLs", entry.path).into());
            }
            node.push(Arc::new(PhysicalUrl { entry, url, gauge, host }));
        }
        Ok(tree)
    }

    /// Every mapping that covers `path`, deepest first, each with the rest of the path.
    pub(crate) fn lookup<'a>(&'a self, path: &'a str) -> Vec<(&'a Arc<PhysicalUrl>, &'a str)> {
        let mut found = Vec::new();
        path::for_each_prefix(path, self.depth, |key, rest| {
            found.extend(
                self.nodes.get(key).into_iter().flatten().rev().map(|physical| (physical, rest)),
            );
        });
        found.reverse();
        found
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.nodes.is_empty()
    }

    pub(crate) fn path_count(&self) -> usize {
        self.nodes.len()
    }

    fn all(&self) -> impl Iterator<Item = &Arc<PhysicalUrl>> {
        self.nodes.values().flatten()
    }

    /// The mappings of the first `most` virtual paths, in order.
    pub(crate) fn sorted(&self, most: usize) -> Vec<&[Arc<PhysicalUrl>]> {
        let mut nodes: Vec<_> = self.nodes.iter().collect();
        if nodes.len() > most {
            nodes.select_nth_unstable_by_key(most, |(key, _)| *key);
            nodes.truncate(most);
        }
        nodes.sort_unstable_by_key(|(key, _)| *key);
        nodes.into_iter().map(|(_, node)| &node[..]).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tree(mappings: &[(&str, &str)], old: &Tree) -> Tree {
        Tree::build(
            mappings.iter().map(|(path, url)| Entry::new(path, url).unwrap()).collect(),
            old,
        )
        .unwrap()
    }

    #[test]
    fn deeper_mappings_add_to_their_ancestors() {
        let mappings = [
            ("/", "http://a"),
            ("/é/", "http://b/x"),
            ("/é", "http://c/y/"),
            ("/%C3%A9/f", "http://d/f.cgi?lite"),
        ];
        let tree = tree(&mappings, &Tree::default());
        let targets = |path| -> Vec<String> {
            let target = |(p, rest): (&Arc<PhysicalUrl>, &str)| {
                format!("{}{}", p.host.name, p.target(rest, Some("q")))
            };
            tree.lookup(path).into_iter().map(target).collect()
        };
        assert_eq!(targets("/%c3%a9/f"), ["d/f.cgi?lite&q", "b/x/f?q", "c/y/f?q", "a/%c3%a9/f?q"]);
        assert_eq!(targets("/%C3%A9"), ["b/x?q", "c/y/?q", "a/%C3%A9?q"]);
        assert_eq!(targets("/%C3%A9x/%2F"), ["a/%C3%A9x/%2F?q"]);
    }

    #[test]
    fn statistics_outlive_a_reload() {
        let old = tree(&[("/a", "http://h/a")], &Tree::default());
        let new = tree(&[("/b", "http://h/a"), ("/b", "http://h/a"), ("/c", "http://h/c")], &old);
        let before = old.lookup("/a")[0].0;
        let after = new.lookup("/b");
        assert!(after.len() == 1 && Arc::ptr_eq(&before.gauge, &after[0].0.gauge));
        assert!(Arc::ptr_eq(&before.host, &new.lookup("/c")[0].0.host));
    }
}
