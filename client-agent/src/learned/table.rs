//! Holds the learned sites within bounds.
//!
//! What is measured of a site's replicas takes several times the memory of its list, and is soon out
//! of date. So only the most recently used sites are *awake*. The others *rest*, as their lists alone.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use fareway_formats::address::{BaseUrl, Origin, Scope};
use fareway_formats::wire::{ListDate, MAX_REPLICAS, ReplicaList};

use crate::site::{Site, Source, Tunings};

/// Learned sites may have this many replicas each on average, which bounds their memory.
const REPLICAS_PER_SITE: usize = 4;
/// When there are too many sites, one in this many is forgotten at once, so that sorting them by
/// their last use is seldom needed.
const FORGET_ONE_IN: usize = 16;
/// This many sites stay awake. Once there are as many again, the rest are put to rest.
const KEPT_AWAKE: usize = 1024;

/// A list, the site's address space, and when its own address last vouched for the list.
/// It is shared, so that storing the lists does not copy them.
pub(crate) type Listing = Arc<(ReplicaList, Scope, ListDate)>;

pub(super) struct Table {
    pub(super) tunings: Tunings,
    pub(super) max_learned: usize,
    /// Each with its number of replicas.
    awake: HashMap<Origin, (Arc<Site>, usize)>,
    /// Each with its last use.
    resting: HashMap<Origin, (Listing, Instant)>,
    replicas: usize,
    most_awake: usize,
}

impl Table {
    pub(super) fn new(tunings: Tunings, max_learned: usize) -> Self {
        Self {
            tunings,
            max_learned,
            awake: HashMap::new(),
            resting: HashMap::new(),
            replicas: 0,
            most_awake: 2 * KEPT_AWAKE,
        }
    }

    /// A site with no list yet, which is not in the table.
    pub(super) fn new_site(&self, origin: &Origin) -> Arc<Site> {
        let name = BaseUrl::from(origin.clone());
        let tuning = self.tunings.of(&name);
        Site::new(name, Source::Learned, tuning)
    }

    pub(super) fn contains(&self, origin: &Origin) -> bool {
        self.awake.contains_key(origin) || self.is_resting(origin)
    }

    pub(super) fn is_resting(&self, origin: &Origin) -> bool {
        self.resting.contains_key(origin)
    }

    pub(super) fn find_awake(&self, origin: &Origin) -> Option<Arc<Site>> {
        self.awake.get(origin).map(|(site, _)| site.clone())
    }

    pub(super) fn awake(&self) -> impl Iterator<Item = &Arc<Site>> {
        self.awake.values().map(|(site, _)| site)
    }

    pub(super) fn resting(&self) -> impl ExactSizeIterator<Item = &Origin> {
        self.resting.keys()
    }

    /// Every site's list.
    pub(super) fn listings(&self) -> impl Iterator<Item = (&Origin, Listing)> {
        let awake = self.awake.iter().map(|(origin, (site, _))| (origin, site.list().into()));
        awake.chain(self.resting.iter().map(|(origin, (listing, _))| (origin, listing.clone())))
    }

    /// The site, which is woken if it rests.
    pub(super) fn wake(&mut self, origin: &Origin) -> Option<Arc<Site>> {
        let Some((listing, _)) = self.resting.get(origin) else { return self.find_awake(origin) };
        let (list, scope, confirmed) = (**listing).clone();
        let site = self.new_site(origin);
        site.set_list(list, scope, confirmed);
        self.keep(&site);
        Some(site)
    }

    /// Adds a site, or takes note of its new list.
    pub(super) fn keep(&mut self, site: &Arc<Site>) {
        let origin = site.name.origin();
        let count = site.replica_count();
        self.remove(origin);
        self.awake.insert(origin.clone(), (site.clone(), count));
        self.replicas += count;
        while self.awake.len() + self.resting.len() > self.max_learned
            || self.replicas > self.max_learned * REPLICAS_PER_SITE + MAX_REPLICAS
        {
            self.forget_least_used();
        }
        if self.awake.len() > self.most_awake {
            self.rest_least_used();
        }
    }

    pub(super) fn remove(&mut self, origin: &Origin) {
        self.replicas -= self.awake.remove(origin).map_or(0, |(_, count)| count);
        self.replicas -=
            self.resting.remove(origin).map_or(0, |(listing, _)| listing.0.replicas.len());
    }

    fn awake_uses(&self) -> impl Iterator<Item = (Instant, Origin)> {
        self.awake.iter().map(|(origin, (site, _))| (site.last_used(), origin.clone()))
    }

    fn forget_least_used(&mut self) {
        let resting = self.resting.iter().map(|(origin, (_, used))| (*used, origin.clone()));
        let by_use = oldest_first(self.awake_uses().chain(resting));
        for (_, origin) in &by_use[..by_use.len().div_ceil(FORGET_ONE_IN)] {
            self.remove(origin);
        }
    }

    fn rest_least_used(&mut self) {
        for (used, origin) in oldest_first(self.awake_uses()).into_iter().rev().skip(KEPT_AWAKE) {
            // A request in progress holds the site, and a session must keep its replica.
            let is_free = |site: &Arc<Site>| Arc::strong_count(site) == 1 && !site.is_pinned();
            if self.awake.get(&origin).is_some_and(|(site, _)| is_free(site))
                && let Some((site, count)) = self.awake.remove(&origin)
            {
                let listing = site.list();
                self.replicas = self.replicas - count + listing.0.replicas.len();
                self.resting.insert(origin, (listing.into(), used));
            }
        }
        self.most_awake = 2 * self.awake.len();
    }
}

fn oldest_first(uses: impl Iterator<Item = (Instant, Origin)>) -> Vec<(Instant, Origin)> {
    let mut uses: Vec<_> = uses.collect();
    uses.sort_unstable_by_key(|(used, _)| *used);
    uses
}

#[cfg(test)]
mod tests {
    use fareway_formats::wire::Listed;

    use super::*;
    use crate::site::Pin;

    fn origin(number: usize) -> Origin {
        Origin::parse(&format!("s{number}.test"), false).unwrap()
    }

    fn table(max_learned: usize) -> Table {
        Table::new(Tunings::default(), max_learned)
    }

    fn learn(table: &mut Table, number: usize) -> Arc<Site> {
        let site = table.new_site(&origin(number));
        let replicas =
            vec![Listed::from(format!("http://r{number}.test").parse::<BaseUrl>().unwrap())];
        let list = ReplicaList { date: ListDate(7), replicas, sticky: false };
        site.set_list(list, Scope::Private, ListDate(9));
        table.keep(&site);
        site
    }

    #[test]
    fn old_sites_rest_and_wake_whole_but_those_in_use_or_pinned_stay_awake() {
        let mut table = table(100_000);
        let listing = learn(&mut table, 0).list();
        let _in_use = learn(&mut table, 1);
        let pinned = learn(&mut table, 2);
        pinned.pin(Pin::Session, &pinned.logical_address());
        drop(pinned);
        (3..5000).for_each(|number| drop(learn(&mut table, number)));
        assert!(table.awake.len() <= 2 * KEPT_AWAKE + 4 && table.listings().count() == 5000);
        assert_eq!([0, 1, 2].map(|number| table.is_resting(&origin(number))), [true, false, false]);
        assert!(table.wake(&origin(0)).unwrap().list() == listing);
        assert!(!table.is_resting(&origin(0)) && table.replicas == 5000);
    }

    #[test]
    fn resting_sites_count_toward_the_bound_and_are_forgotten_first() {
        let mut table = table(3000);
        (0..4000).for_each(|number| drop(learn(&mut table, number)));
        assert!(table.listings().count() <= 3000 && table.replicas == table.listings().count());
        assert!(!table.contains(&origin(0)) && table.contains(&origin(1500)));
    }
}
