//! What the agent tells client agents: the list and its own price.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use fareway_formats::address::BaseUrl;
use fareway_formats::well_known::{Condition, Document, Member};
use fareway_formats::wire::{
    self, ListDate, Listed, PRICES, Profile, REPLICA_DATE, REPLICA_DISCOUNT, ReplicaList,
};
use fareway_proxy::{Body, body};
use fareway_support::control::Excess;
use http::header::CACHE_CONTROL;
use http::{HeaderMap, HeaderValue, Response, StatusCode};
use parking_lot::Mutex;

use super::rescuers::{KnownRescuers, RescuedSite};

/// How long after a reading of the well-known document the others' prices are still fetched.
const READERS_STAY: Duration = Duration::from_secs(60);

/// What the operator has set.
pub(crate) struct Fixed<'a> {
    pub(crate) replicas: &'a [BaseUrl],
    pub(crate) base_price: f64,
    pub(crate) sticky: bool,
}

/// What the headers are made from.
#[derive(Clone)]
pub(crate) struct Contents {
    /// The fixed list, or the manager's.
    pub(crate) list: Arc<ReplicaList>,
    /// Those that are added to the list.
    pub(crate) rescuers: Arc<KnownRescuers>,
    /// The price that the operator or the manager has set.
    pub(crate) base_price: f64,
    /// What that is multiplied by while the replica lightens or refuses.
    pub(crate) surcharge: f64,
    /// The seconds that the manager has clients add to every T.
    pub(crate) tolerance: f64,
    /// The other replicas' prices, where known.
    pub(crate) prices: Arc<HashMap<BaseUrl, f64>>,
    /// What the manager multiplies prices by for new tunnels, and the load that it wants shed.
    pub(crate) tunnel_factors: Arc<HashMap<BaseUrl, f64>>,
    pub(crate) excess: Option<Excess>,
    pub(crate) document_read: Option<Instant>,
    /// Whether the manager says that the operator has drained this replica.
    pub(crate) is_drained: bool,
    /// What the list says of each member, and what the manager last said of them.
    pub(crate) profiles: Arc<HashMap<BaseUrl, Profile>>,
    pub(crate) managers_profiles: Option<Arc<HashMap<BaseUrl, Profile>>>,
}

impl Contents {
    /// The w that is advertised.
    pub(crate) fn price(&self) -> f64 {
        self.base_price * self.surcharge
    }

    pub(crate) fn has_readers(&self) -> bool {
        self.document_read.is_some_and(|at| at.elapsed() < READERS_STAY)
    }
}

/// The headers, ready to copy into responses.
struct Prepared {
    /// What they were made from, and the list that it came to, before rescuers are added.
    contents: Contents,
    list: Arc<ReplicaList>,
    date: HeaderValue,
    rescued: Vec<RescuedSite>,
    /// The list as headers: for each site that is `rescued`, and last for the backend's others.
    members: Arc<[HeaderMap]>,
    price: HeaderValue,
}

pub(crate) struct Advert {
    is_managed: bool,
    contents: Mutex<Contents>,
    prepared: ArcSwap<Prepared>,
}

impl Advert {
    pub(crate) fn new(fixed: &Fixed<'_>, is_managed: bool) -> Self {
        let list = fixed_list(fixed);
        let date = if list.replicas.is_empty() { ListDate::default() } else { ListDate::now() };
        let contents = Contents {
            list: Arc::new(ReplicaList { date, ..list }),
            base_price: fixed.base_price,
            rescuers: Arc::default(),
            surcharge: 1.0,
            tolerance: 0.0,
            prices: Arc::default(),
            tunnel_factors: Arc::default(),
            excess: None,
            document_read: None,
            is_drained: false,
            profiles: Arc::default(),
            managers_profiles: None,
        };
        Self {
            prepared: ArcSwap::from_pointee(Prepared::new(&contents, None)),
            contents: Mutex::new(contents),
            is_managed,
        }
    }

    /// Under a manager, the members and the price stay the manager's.
    pub(crate) fn reconfigure(&self, fixed: &Fixed<'_>) {
        self.change(|contents| {
            let mut list = ReplicaList { date: contents.list.date, ..fixed_list(fixed) };
            if self.is_managed {
                list.replicas = contents.list.replicas.clone();
            } else {
                contents.base_price = fixed.base_price;
            }
            if list != *contents.list {
                contents.list = Arc::new(list);
            }
        });
    }

    pub(crate) fn contents(&self) -> Contents {
        self.contents.lock().clone()
    }

    pub(crate) fn change(&self, change: impl FnOnce(&mut Contents)) {
        let mut contents = self.contents.lock();
        change(&mut contents);
        self.prepared.store(Arc::new(Prepared::new(&contents, Some(&self.prepared.load()))));
    }

    pub(crate) fn change_rescuers(&self, change: impl FnOnce(&mut KnownRescuers)) {
        self.change(|contents| change(Arc::make_mut(&mut contents.rescuers)));
    }

    pub(crate) fn is_sticky(&self) -> bool {
        self.prepared.load().list.sticky
    }

    pub(crate) fn tolerance(&self) -> f64 {
        self.prepared.load().contents.tolerance
    }

    /// Whether a client that has the list could go elsewhere.
    pub(crate) fn offers_choice(&self) -> bool {
        let prepared = self.prepared.load();
        (prepared.list.replicas.len() > 1 || !prepared.rescued.is_empty()) && !prepared.list.sticky
    }

    /// Adds the headers for a client agent whose list is of `their_date`. Rescuers fetch the
    /// pages of one site only, and must not be listed for any other `host`.
    pub(crate) fn write(&self, headers: &mut HeaderMap, their_date: ListDate, host: Option<&str>) {
        let prepared = self.prepared.load();
        headers.insert(REPLICA_DATE, prepared.date.clone());
        if prepared.list.date > their_date {
            let is_other = |site: &&RescuedSite| !host.is_some_and(|host| site.is_named_by(host));
            let index = prepared.rescued.iter().take_while(is_other).count();
            headers.extend(prepared.members[index].clone());
        }
        headers.insert(REPLICA_DISCOUNT, prepared.price.clone());
        wire::note_cache_marks(headers);
    }

    /// The well-known document of the `answerer`, which is at `own`.
    pub(crate) fn document(
        &self,
        own: Option<&BaseUrl>,
        answerer: Option<Condition>,
        gossiped: &HashMap<BaseUrl, Condition>,
    ) -> Response<Body> {
        self.contents.lock().document_read = Some(Instant::now());
        let contents = self.contents();
        let list = self.prepared.load().list.clone();
        let for_tunnels = |url: Option<&BaseUrl>, mut condition: Condition| {
            let factor = url.and_then(|url| contents.tunnel_factors.get(url)).unwrap_or(&1.0);
            let price = condition.profile.price.map(|price| price * factor);
            condition.profile.price =
                price.map(|price| price.clamp(*PRICES.start(), *PRICES.end()));
            condition
        };
        let member = |listed: &Listed| {
            let url = &listed.url;
            let from_manager = || {
                let profile = contents.profiles.get(url).copied().unwrap_or_default();
                let price = contents.prices.get(url).copied();
                Condition { profile: Profile { price, ..profile }, serving: None }
            };
            let first_hand = answerer.filter(|_| Some(url) == own).or(gossiped.get(url).copied());
            let condition = for_tunnels(Some(url), first_hand.unwrap_or_else(from_manager));
            Member { listed: listed.clone(), condition }
        };
        let document = Document {
            date: list.date,
            sticky: list.sticky,
            tolerance: Some(contents.tolerance).filter(|seconds| *seconds > 0.0),
            // It has no rescuers: client agents read it for HTTPS sites, which those cannot serve.
            replicas: list.replicas.iter().map(member).collect(),
            answerer: answerer.map(|condition| for_tunnels(own, condition)),
        };
        let json = serde_json::to_vec(&document);
        let mut response =
            body::respond(StatusCode::OK, "application/json", json.unwrap_or_default());
        response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-cache"));
        response
    }
}

impl Prepared {
    fn new(contents: &Contents, old: Option<&Self>) -> Self {
        let rescued = contents.rescuers.by_site();
        let is_same =
            |old: &&Self| Arc::ptr_eq(&old.contents.list, &contents.list) && old.rescued == rescued;
        let same = old.filter(is_same);
        let list = same.map(|old| old.list.clone()).unwrap_or_else(|| {
            Arc::new(advertised(contents, old.map(|old| old.list.date).unwrap_or_default()))
        });
        let members =
            match same.filter(|old| Arc::ptr_eq(&old.contents.profiles, &contents.profiles)) {
                Some(old) => old.members.clone(),
                None => {
                    let lists = rescued.iter().map(|site| site.added_to(&list));
                    let lists = lists.chain([ReplicaList::clone(&list)]);
                    lists.map(|list| list.headers(&contents.profiles)).collect()
                }
            };
        let price = wire::write_price(contents.price());
        Self {
            contents: contents.clone(),
            date: list.date.header_value(),
            list,
            rescued,
            members,
            price,
        }
    }
}

/// The list in the settings, with no date.
fn fixed_list(fixed: &Fixed<'_>) -> ReplicaList {
    let mut seen = HashSet::new();
    let replicas =
        fixed.replicas.iter().filter(|url| seen.insert(*url)).cloned().map(Listed::from).collect();
    ReplicaList { date: ListDate::default(), replicas, sticky: fixed.sticky }
}

/// The list to advertise in place of one dated `last`.
fn advertised(contents: &Contents, last: ListDate) -> ReplicaList {
    let mut list = ReplicaList::clone(&contents.list);
    if let Some((own, _)) = &contents.rescuers.own {
        list.replicas.extend(list.replicas.is_empty().then(|| own.clone().into()));
    }
    if list.date <= last && (!list.replicas.is_empty() || last > ListDate::default()) {
        list.date = last.next(ListDate::now());
    }
    list
}
