//! The rescuers of all the site's replicas.
//!
//! A client agent keeps only the latest list, whichever replica gave it. So each replica lists the
//! others' rescuers with its own, as the manager and its peers tell of them.

use std::collections::BTreeSet;

use fareway_formats::address::{BaseUrl, Origin};
use fareway_formats::wire::{Listed, ReplicaList};
use fareway_support::control::Rescuers;

/// Bounds on what is listed. Each site needs a list of its own, and each rescuer lengthens a head.
const MAX_SITES: usize = 4;
const MAX_RESCUERS: usize = 128;

/// What this replica knows, by where it has it from.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct KnownRescuers {
    /// This replica's URL and its own rescuers. `None` until a first rescue.
    pub(crate) own: Option<(BaseUrl, Rescuers)>,
    pub(crate) from_manager: Vec<Rescuers>,
    pub(crate) from_peers: Vec<Rescuers>,
}

/// One of the backend's sites, with all its rescuers.
#[derive(PartialEq)]
pub(super) struct RescuedSite {
    name: String,
    /// Every `Host` that means it.
    hosts: BTreeSet<String>,
    urls: BTreeSet<BaseUrl>,
}

impl KnownRescuers {
    /// What to tell the other replicas.
    pub(crate) fn to_tell(&self) -> Option<Rescuers> {
        self.own.as_ref()?.1.bounded()
    }

    pub(super) fn by_site(&self) -> Vec<RescuedSite> {
        let own = self.own.iter().map(|(_, own)| own);
        let all = own.chain(&self.from_manager).chain(&self.from_peers);
        let mut sites: Vec<RescuedSite> = Vec::new();
        for Rescuers { site: name, also, urls } in all.filter(|told| !told.urls.is_empty()) {
            if sites.len() < MAX_SITES && sites.iter().all(|site| site.name != *name) {
                let hosts = BTreeSet::from([name.clone()]);
                sites.push(RescuedSite { name: name.clone(), hosts, urls: BTreeSet::new() });
            }
            if let Some(site) = sites.iter_mut().find(|site| site.name == *name) {
                site.hosts.extend(also.clone());
                site.urls.extend(urls.iter().take(MAX_RESCUERS - site.urls.len()).cloned());
            }
        }
        sites
    }
}

impl RescuedSite {
    pub(super) fn is_named_by(&self, host: &str) -> bool {
        Origin::parse(host, false).is_ok_and(|asked| self.hosts.contains(&asked.authority()))
    }

    /// `list` with this site's rescuers added.
    pub(super) fn added_to(&self, list: &ReplicaList) -> ReplicaList {
        let mut list = list.clone();
        list.replicas
            .extend(self.urls.iter().map(|url| Listed { url: url.clone(), rescuer: true }));
        list
    }
}

#[cfg(test)]
mod tests {
    use fareway_formats::wire::ListDate;
    use http::HeaderMap;

    use super::*;
    use crate::pool::{Advert, LocalReplica};

    fn rescuers(site: &str, hosts: impl IntoIterator<Item = impl ToString>) -> Rescuers {
        let url = |host: String| format!("http://{host}").parse().unwrap();
        let urls = hosts.into_iter().map(|host| url(host.to_string())).collect();
        Rescuers { site: site.into(), also: Some(format!("www.{site}")), urls }
    }

    fn listed(advert: &Advert, host: &str) -> (ListDate, Vec<String>) {
        let mut headers = HeaderMap::new();
        advert.write(&mut headers, ListDate::default(), Some(host));
        let list = ReplicaList::read(&headers).unwrap();
        let rescuers = list.replicas.iter().filter(|listed| listed.rescuer);
        (list.date, rescuers.map(|listed| listed.url.origin().host().into()).collect())
    }

    #[test]
    fn each_site_gets_its_own_rescuers_and_only_a_change_in_them_moves_the_date() {
        let advert = LocalReplica::first_of(&["http://a.test", "http://b.test"]).advert;
        let (before, _) = listed(&advert, "x.test");
        let told = vec![rescuers("x.test", ["r2", "r1"]), rescuers("y.test", ["r3"])];
        advert.change_rescuers(|known| known.from_manager = told.clone());
        let (date, of_x) = listed(&advert, "X.test:80");
        assert!(date > before && of_x == ["r1", "r2"], "{of_x:?}");
        assert_eq!(listed(&advert, "www.y.test").1, ["r3"]);
        assert_eq!(listed(&advert, "z.test"), (date, vec![]));

        advert.change_rescuers(|known| known.from_peers = told);
        advert.change_rescuers(|known| known.from_manager.clear());
        assert_eq!(listed(&advert, "x.test"), (date, of_x));
        advert.change_rescuers(|known| known.from_peers.clear());
        let (later, of_x) = listed(&advert, "x.test");
        assert!(later > date && of_x.is_empty());
    }

    #[test]
    fn what_is_told_and_what_is_listed_are_bounded() {
        let many = rescuers("x.test", (0..1000).map(|n| format!("r{n}")));
        assert!(serde_json::to_vec(&many.bounded().unwrap()).unwrap().len() < 1000);
        let others = (0..9).map(|n| rescuers(&format!("s{n}"), ["r"]));
        let from_peers = [many.clone(), many].into_iter().chain(others).collect();
        let sites = KnownRescuers { from_peers, ..KnownRescuers::default() }.by_site();
        assert_eq!((sites.len(), sites[0].urls.len()), (MAX_SITES, MAX_RESCUERS));
    }
}
