//! How a site's list changes, and what its members are trusted with.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fareway_formats::address::{BaseUrl, Scope};
use fareway_formats::wire::{self, ListDate, Listed, MAX_REPLICAS, ReplicaList};
use fareway_proxy::{Certified, Destination};
use http::HeaderMap;

use super::{Mirror, Replica, Site, Source, State};
use crate::repository::Checksums;

/// Seconds by which a date may be ahead of our clock, since each change moves it a second on.
const CLOCK_SLACK: u64 = 60;

/// The user's list of a configured site.
#[derive(Default)]
pub(super) struct UserList {
    urls: Vec<BaseUrl>,
    mirrors: HashMap<BaseUrl, Arc<Mirror>>,
    /// Each `dns:` name, with its addresses once it has been looked up.
    dns_names: BTreeMap<BaseUrl, Vec<IpAddr>>,
    checksums: Vec<Arc<Checksums>>,
}

impl UserList {
    /// Every member once. Until a name has addresses, it stands for itself.
    fn members(&self) -> Vec<Listed> {
        let of_dns_name = |(dns_name, addresses): (&BaseUrl, &Vec<IpAddr>)| match addresses[..] {
            [] => vec![dns_name.clone()],
            _ => addresses.iter().map(|address| dns_name.at(*address)).collect(),
        };
        let urls = self.urls.iter().cloned().chain(self.dns_names.iter().flat_map(of_dns_name));
        let mut seen = HashSet::new();
        urls.filter(|url| seen.insert(url.clone())).take(MAX_REPLICAS).map(Listed::from).collect()
    }

    /// The name that the member at `url` is an address of.
    fn dns_name_of(&self, url: &BaseUrl) -> Option<&BaseUrl> {
        let address = url.origin().ip().filter(|_| !self.mirrors.contains_key(url))?;
        let has_it = |(dns_name, addresses): &(&BaseUrl, &Vec<IpAddr>)| {
            addresses.contains(&address) && dns_name.at(address) == *url
        };
        self.dns_names.iter().find(has_it).map(|(dns_name, _)| dns_name)
    }
}

impl Site {
    /// Takes the user's list. The addresses of the `dns_names` that it had before are kept.
    pub(crate) fn set_mirrors(&self, mirrors: &[Mirror], dns_names: &[BaseUrl], sticky: bool) {
        let mut state = self.state.lock();
        let listed = state.user_list.get_or_insert_default();
        let new = mirrors.iter().filter(|mirror| !listed.mirrors.contains_key(&mirror.url));
        let is_mostly_new = 2 * new.count() > mirrors.len();
        listed.urls = mirrors.iter().map(|mirror| mirror.url.clone()).collect();
        // In reverse, so that the first of two with one URL stands.
        listed.mirrors = mirrors.iter().rev().map(|m| (m.url.clone(), m.clone().into())).collect();
        for dns_name in dns_names {
            listed.dns_names.entry(dns_name.clone()).or_default();
        }
        let list = ReplicaList { replicas: listed.members(), sticky, date: ListDate::default() };
        self.replace(&mut state, list);
        self.on_user_list(&mut state, is_mostly_new);
    }

    fn on_user_list(&self, state: &mut State, is_mostly_new: bool) {
        if self.source != Source::Service {
            state.mirrors(Instant::now()).on_list(is_mostly_new);
        }
    }

    pub(crate) fn set_checksums(&self, checksums: Vec<Checksums>) {
        let checksums = checksums.into_iter().map(Arc::new).collect();
        self.state.lock().user_list.get_or_insert_default().checksums = checksums;
    }

    /// What the file at `path` must be, if the user's list says.
    pub(crate) fn checksums(&self, path: &str) -> Option<Arc<Checksums>> {
        let (state, path) = (self.state.lock(), self.name.strip(path)?);
        state.user_list.as_ref()?.checksums.iter().find(|sums| sums.are_for(path)).cloned()
    }

    /// The URLs in the user's list.
    pub(crate) fn mirror_urls(&self) -> Vec<BaseUrl> {
        self.state.lock().user_list.iter().flat_map(|listed| listed.urls.clone()).collect()
    }

    /// The `dns:` names in the user's list, in order.
    pub(crate) fn dns_names(&self) -> Vec<BaseUrl> {
        self.state.lock().user_list.iter().flat_map(|m| m.dns_names.keys().cloned()).collect()
    }

    /// Takes the addresses of one of its [`dns_names`](Self::dns_names).
    pub(crate) fn set_addresses(&self, dns_name: &BaseUrl, addresses: Vec<IpAddr>) {
        let mut state = self.state.lock();
        let Some(listed) = &mut state.user_list else { return };
        listed.dns_names.insert(dns_name.clone(), addresses);
        let list = ReplicaList { replicas: listed.members(), ..state.list.clone() };
        self.replace(&mut state, list);
        self.on_user_list(&mut state, false);
    }

    /// Takes what the list in a response says of the members.
    pub(crate) fn set_profiles(&self, headers: &HeaderMap) {
        if self.source == Source::Learned && !wire::is_from_cache(headers) {
            let profiles = ReplicaList::read_profiles(headers);
            let now = Instant::now();
            let mut state = self.state.lock();
            state.profiled = Some(now);
            state.router.set_profiles(now, |replica| profiles.get(&replica.url).copied());
        }
    }

    /// Takes a list on the authority of the site's own address in `scope`, as of `confirmed`.
    /// Returns whether anything worth storing has changed.
    pub(crate) fn set_list(&self, list: ReplicaList, scope: Scope, confirmed: ListDate) -> bool {
        let mut state = self.state.lock();
        let age = Duration::from_secs(ListDate::now().0.saturating_sub(confirmed.0));
        state.next_confirmation = Instant::now() + state.tuning.confirm_every.saturating_sub(age);
        state.confirmed = confirmed;
        state.scope = scope;
        self.replace(&mut state, list)
    }

    /// Takes a list that a replica sent, if it is newer. That does not extend the list's life.
    pub(crate) fn offer_list(&self, mut list: ReplicaList) -> bool {
        let mut state = self.state.lock();
        if list.date <= state.list.date {
            return false;
        }
        if self.source != Source::Learned {
            // The user's list stands. The mirror's date is sent back all the same, so that the
            // mirror stops adding its list to every response.
            state.list.date = list.date;
            state.date = list.date.header_value();
            return false;
        }
        list.replicas.retain(|listed| self.may_list(listed, &state));
        !list.replicas.is_empty() && self.replace(&mut state, list)
    }

    /// Sets the prices, and the seconds of tolerance, that came with a list.
    pub(crate) fn set_prices(&self, price_of: impl Fn(&BaseUrl) -> Option<f64>, tolerance: f64) {
        let router = &mut self.state.lock().router;
        router.set_tolerance(tolerance);
        router.set_prices(|replica| price_of(&replica.url));
    }

    /// The list, the site's address space, and when its own address last vouched for the list.
    pub(crate) fn list(&self) -> (ReplicaList, Scope, ListDate) {
        let state = self.state.lock();
        (state.list.clone(), state.scope, state.confirmed)
    }

    /// How to reach a replica at `url`, which need not be listed.
    pub(crate) fn destination_of(&self, url: &BaseUrl) -> Destination {
        self.replica(&url.clone().into(), &self.state.lock()).to.clone()
    }

    pub(crate) fn is_sticky(&self) -> bool {
        self.state.lock().list.sticky
    }

    pub(crate) fn replica_count(&self) -> usize {
        self.state.lock().list.replicas.len()
    }

    /// Whether a client that may go only as far as `reach` may use this site's replicas.
    pub(crate) fn is_within(&self, reach: Scope) -> bool {
        reach == Scope::Loopback || self.is_named() || self.state.lock().scope >= reach
    }

    pub(super) fn replace(&self, state: &mut State, mut list: ReplicaList) -> bool {
        list.replicas.retain(|listed| self.may_list(listed, state));
        // A date in the future would shut out every later list.
        if list.date.0 > ListDate::now().0 + CLOCK_SLACK {
            list.date = ListDate::default();
        }
        let replicas: Vec<_> =
            list.replicas.iter().map(|listed| self.replica(listed, state)).collect();
        state.router.set_replicas(replicas);
        let is_listed = |url: &BaseUrl| list.replicas.iter().any(|listed| listed.url == *url);
        state.tunnels.retain(|url, tunnels| tunnels.counts().open > 0 || is_listed(url));
        state.troubles.tls.retain(|(url, _)| is_listed(url));
        state.troubles.unhealthy.retain(|(url, _)| is_listed(url));
        self.arrange(state);
        state.has_rescuers = list.replicas.iter().any(|listed| listed.rescuer);
        state.date = list.date.header_value();
        std::mem::replace(&mut state.list, list) != state.list
    }

    /// The address rules, as far as they can be judged before connecting.
    fn may_list(&self, listed: &Listed, state: &State) -> bool {
        let origin = listed.url.origin();
        let reachable = origin.may_be_named_from(state.scope);
        match self.source {
            Source::Configured { .. } | Source::Service => true,
            Source::Learned if listed.rescuer && self.is_decrypted_in(state) => false,
            Source::Learned => reachable && (origin.is_tls() || !self.name.origin().is_tls()),
            Source::WellKnown { .. } => {
                reachable && origin.is_tls() && listed.url.prefix().is_empty() && !listed.rescuer
            }
        }
    }

    fn replica(&self, listed: &Listed, state: &State) -> Arc<Replica> {
        let user_list = state.user_list.as_ref();
        let dns_name = user_list.and_then(|list| list.dns_name_of(&listed.url));
        let mirror = user_list.and_then(|list| list.mirrors.get(&listed.url)).cloned();
        let reach = mirror.as_ref().map_or(state.scope, |mirror| mirror.reach);
        let base = dns_name.unwrap_or(&listed.url);
        let origin = base.origin();
        let is_decrypted = self.is_decrypted_in(state);
        let is_own =
            origin == self.name.origin() || is_decrypted && origin == self.name.secure().origin();
        let (foreign, trusted) = match self.source {
            Source::Configured { credentials, .. } => (true, credentials || is_own),
            Source::Service => (false, true),
            Source::Learned | Source::WellKnown { .. } => (listed.rescuer, !listed.rescuer),
        };
        let site = self.name.origin().clone();
        let certified = match self.source {
            Source::WellKnown { .. } => Certified::Site(site),
            Source::Learned if is_decrypted => Certified::Site(site),
            Source::Learned if origin.is_tls() && !listed.rescuer => Certified::SiteOrOwn(site),
            Source::Service if origin.is_tls() && origin.ip().is_some() => {
                Certified::SiteOrOwn(site)
            }
            _ => Certified::Own,
        };
        Arc::new(Replica {
            url: listed.url.clone(),
            base: base.clone(),
            to: Destination {
                address: dns_name.and(listed.url.origin().ip()),
                certified,
                is_decrypted,
                ..state.tuning.destination(origin.clone(), reach)
            },
            host: foreign.then(|| origin.host_header()),
            trusted,
            rescuer: listed.rescuer,
            mirror,
            answers: Default::default(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::site::{Needs, Tuning};

    fn list(date: u64, urls: &str) -> ReplicaList {
        let replicas = urls.split(' ').map(|url| url.parse::<BaseUrl>().unwrap().into()).collect();
        ReplicaList { date: ListDate(date), replicas, sticky: false }
    }

    fn public_site(first: ReplicaList, confirmed: ListDate) -> Arc<Site> {
        let tuning = Tuning { confirm_every: Duration::from_secs(300), ..Tuning::default() };
        let site = Site::new("http://site.test".parse().unwrap(), Source::Learned, tuning);
        site.set_list(first, Scope::Public, confirmed);
        site
    }

    #[test]
    fn a_public_site_cannot_list_private_addresses_or_blocked_ports() {
        let urls =
            "http://127.0.0.1 http://[fe80::1] http://10.0.0.1 http://a.test:25 http://a.test";
        let site = public_site(list(1, urls), ListDate::now());
        assert_eq!(site.list().0, list(1, "http://a.test"));
        // Names are judged when they are resolved.
        assert_eq!(site.statuses()[0].0.to.reach, Scope::Public);
        assert!(!site.offer_list(list(2, "http://192.168.0.1")));
    }

    #[test]
    fn a_date_in_the_future_pins_nothing() {
        let site = public_site(list(ListDate::now().0 + 86_400, "http://a.test"), ListDate::now());
        assert!(site.offer_list(list(5, "http://b.test")));
        assert!(!site.offer_list(list(4, "http://c.test")));
    }

    #[test]
    fn a_replicas_newer_list_does_not_put_off_asking_the_site_itself() {
        let site = public_site(list(1, "http://a.test"), ListDate(1));
        assert!(site.offer_list(list(2, "http://b.test")));
        let next = || {
            let attempt =
                site.start(&mut Needs { only_reads: true, ..Needs::default() }, "/").unwrap();
            attempt.replica.url.to_string()
        };
        assert_eq!([next(), next()], ["http://site.test/", "http://b.test/"]);
    }
}
