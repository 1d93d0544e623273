//! Keeps one HTTPS site's list and figures up to date, by reading its document at its own address
//! and at each replica. A replica has proved that it speaks for the site, by its certificate.
//!
//! While the site is in use, one address is read in each period, in turn. A replica is also read as a
//! tunnel to it opens. Nothing is sent while the site is idle.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use fareway_formats::address::{BaseUrl, Scope};
use fareway_formats::well_known::{Condition, Document, PATH, UNLISTED_QUERY};
use fareway_formats::wire::{ListDate, MAX_REPLICAS, ReplicaList};
use fareway_proxy::tasks;
use fareway_proxy::{Destination, Upstreams};
use fareway_routing::Failure;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tracing::{debug, info, warn};

use super::document::{self, Answer, Unread};
use super::figures::Figures;
use crate::site::Site;

const PERIOD: Duration = Duration::from_secs(2);
/// How long after its last tunnel or byte a site counts as in use.
const IN_USE: Duration = Duration::from_secs(60);
/// A reading that began this recently serves again. It is less than the notice that a server agent
/// gives before it retires connections, so their successors are routed on the news.
const FRESH: Duration = Duration::from_millis(250);
/// The most replicas that are read out of turn in a period, for being new or set aside.
const MAX_OUT_OF_TURN: usize = 16;
/// How long an address that has no document is left alone, since its application gets the requests.
/// That is shorter for a site that the user has named, whose agent may be about to start.
const PAUSE_WITHOUT_DOCUMENT: Duration = Duration::from_secs(600);
const NAMED_SITE_PAUSE: Duration = Duration::from_secs(10);
/// The same for a host under a wildcard that has failed, and has never had a list.
const STRANGER_PAUSE: Duration = Duration::from_secs(60);

/// A reading under way or done. It tells whether the address has answered.
pub(crate) type Reading = Shared<BoxFuture<'static, bool>>;

/// What outlasts a restart.
#[derive(Serialize, Deserialize)]
pub(crate) struct StoredHttpsSite {
    pub(super) site: BaseUrl,
    scope: Scope,
    list: ReplicaList,
    /// In seconds.
    round_trips: BTreeMap<BaseUrl, f64>,
}

/// One address that the document is read at.
struct Address {
    began: Instant,
    reading: Reading,
    rests_until: Option<Instant>,
    /// What went wrong last, so that it is logged only once.
    trouble: Option<String>,
}

#[derive(Default)]
struct State {
    figures: Figures,
    addresses: HashMap<BaseUrl, Address>,
    is_followed: bool,
}

pub(crate) struct Reader {
    pub(crate) site: Arc<Site>,
    upstreams: Upstreams,
    /// Signalled when there is something new to store.
    changed: Arc<Notify>,
    state: Mutex<State>,
}

impl Reader {
    pub(super) fn new(site: Arc<Site>, upstreams: Upstreams, changed: Arc<Notify>) -> Arc<Self> {
        Arc::new(Self { site, upstreams, changed, state: Mutex::default() })
    }

    pub(super) fn restore(&self, stored: StoredHttpsSite) {
        let figures = &mut self.state.lock().figures;
        for (url, seconds) in stored.round_trips.iter().filter(|(_, seconds)| **seconds >= 0.0) {
            figures.on_stored_round_trip(url, *seconds);
        }
        self.site.set_list(stored.list, stored.scope, ListDate::now());
        self.set_times(figures);
    }

    /// `None` while it has no list.
    pub(super) fn stored(&self) -> Option<StoredHttpsSite> {
        let (list, scope, _) = self.site.list();
        let round_trips = self.state.lock().figures.round_trips();
        let site = self.site.name.clone();
        (!list.replicas.is_empty()).then_some(StoredHttpsSite { site, scope, list, round_trips })
    }

    /// Counts the site as in use, and begins to follow it if it was idle.
    pub(crate) fn on_use(self: &Arc<Self>) {
        self.site.touch();
        if !std::mem::replace(&mut self.state.lock().is_followed, true) {
            tasks::spawn("HTTPS lists", Arc::downgrade(self), |reader| Box::pin(follow(reader)));
        }
    }

    /// Takes the time that a replica took over the first flight of a tunnel's handshake.
    pub(crate) fn on_handshake(&self, url: &BaseUrl, took: Duration) {
        let figures = &mut self.state.lock().figures;
        figures.on_round_trip(Instant::now(), url, took.as_secs_f64());
        self.set_times(figures);
    }

    /// A reading at a replica, or at the site's own address, that is no older than [`FRESH`].
    /// `None` while that is left alone.
    pub(crate) fn read(self: &Arc<Self>, url: &BaseUrl) -> Option<Reading> {
        let now = Instant::now();
        let mut state = self.state.lock();
        if let Some(address) = state.addresses.get(url) {
            if address.rests_until > Some(now) {
                return None;
            }
            if now < address.began + FRESH || address.reading.clone().now_or_never().is_none() {
                return Some(address.reading.clone());
            }
        }
        let task = tokio::spawn(self.clone().read_at(url.clone()));
        let reading = task.map(|answered| answered.unwrap_or(false)).boxed().shared();
        let trouble = state.addresses.remove(url).and_then(|address| address.trouble);
        let address = Address { began: now, reading: reading.clone(), rests_until: None, trouble };
        state.addresses.insert(url.clone(), address);
        Some(reading)
    }

    fn stop_if_idle(&self) -> bool {
        let mut state = self.state.lock();
        state.is_followed = self.site.last_used().elapsed() < IN_USE;
        if !state.is_followed {
            // By the next use, a failure would only keep the user from a replica that is long back.
            self.listed().iter().for_each(|url| self.site.set_health(url, None));
        }
        !state.is_followed
    }

    fn listed(&self) -> Vec<BaseUrl> {
        self.site.list().0.replicas.into_iter().map(|listed| listed.url).collect()
    }

    /// Reads the address whose turn it is, and those that cannot wait for theirs.
    fn read_those_due(self: &Arc<Self>, with_next: bool) {
        let now = Instant::now();
        let replicas = self.site.statuses();
        let state = self.state.lock();
        let last_read = |url: &BaseUrl| state.addresses.get(url).map(|address| address.began);
        let is_resting = |url: &BaseUrl| {
            state.addresses.get(url).is_some_and(|address| address.rests_until > Some(now))
        };
        let urgent = replicas.iter().filter(|(replica, status)| {
            last_read(&replica.url).is_none() || with_next && status.ejected.is_some()
        });
        let mut due = Vec::from_iter(urgent.map(|(replica, _)| &replica.url));
        due.sort_by_key(|url| last_read(url));
        due.truncate(MAX_OUT_OF_TURN);
        let all = [&self.site.name].into_iter().chain(replicas.iter().map(|(r, _)| &r.url));
        let waiting = all.filter(|url| with_next && !is_resting(url) && !due.contains(url));
        let next = waiting.min_by_key(|url| last_read(url));
        drop(state);
        for url in next.into_iter().chain(due) {
            self.read(url);
        }
    }

    fn destination(&self, url: &BaseUrl) -> Destination {
        match *url == self.site.name {
            true => Destination::anywhere(url.origin().clone()),
            false => self.site.destination_of(url),
        }
    }

    fn read_at(self: Arc<Self>, url: BaseUrl) -> BoxFuture<'static, bool> {
        Box::pin(async move {
            let to = self.destination(&url);
            let outcome =
                document::fetch(&self.upstreams, self.site.name.origin(), &to, PATH).await;
            let has_answered = outcome.is_ok();
            let (trouble, pause) = match outcome {
                Ok(answer) => self.on_answer(&url, answer),
                Err(cause) => self.on_failure(&url, &cause),
            };
            self.conclude(&url, trouble, pause);
            has_answered
        })
    }

    /// Returns what is wrong, if anything, and how long to leave the address alone.
    fn on_failure(&self, url: &BaseUrl, cause: &Unread) -> (Option<String>, Duration) {
        // Any other fault may be this machine's network, which must not cost a session its replica.
        let failure =
            cause.failure().filter(|failure| *failure == Failure::Tls || !self.site.is_sticky());
        failure.into_iter().for_each(|failure| self.site.set_health(url, Some(failure)));
        let is_stranger = !self.site.is_named() && self.site.replica_count() == 0;
        let pause = if is_stranger { STRANGER_PAUSE } else { Duration::ZERO };
        (Some(format!("cannot read the replica list: {cause}")), pause)
    }

    /// As [`on_failure`](Self::on_failure).
    fn on_answer(self: &Arc<Self>, url: &BaseUrl, answer: Answer) -> (Option<String>, Duration) {
        let is_own = *url == self.site.name;
        let now = Instant::now();
        let mut state = self.state.lock();
        if state.figures.round_trip(url).is_none() && answer.document.is_ok() {
            self.changed.notify_one();
        }
        state.figures.on_round_trip(now, url, answer.round_trip.as_secs_f64());
        let scope = if is_own { answer.scope } else { self.site.list().1 };
        let outcome = match answer.document {
            Ok(document) => (self.on_document(&mut state, url, document, scope), Duration::ZERO),
            Err(cause) => {
                self.site.set_health(url, None);
                if is_own {
                    self.set_list(&mut state, ReplicaList::default(), scope);
                }
                let is_expected = is_own && self.site.is_named();
                let pause = if is_expected { NAMED_SITE_PAUSE } else { PAUSE_WITHOUT_DOCUMENT };
                (Some(format!("cannot read the replica list: {cause}")), pause)
            }
        };
        self.set_times(&state.figures);
        outcome
    }

    /// Takes the list if it is the newest, and the figures in any case. Returns what is wrong with it.
    fn on_document(
        self: &Arc<Self>,
        state: &mut State,
        from: &BaseUrl,
        mut document: Document,
        scope: Scope,
    ) -> Option<String> {
        let mut seen = HashSet::new();
        document.replicas.retain(|member| seen.insert(member.listed.url.clone()));
        document.replicas.truncate(MAX_REPLICAS);
        let Document { date, sticky, tolerance, replicas: members, answerer } = document;
        let held = self.site.list().0.date;
        if date > held && !members.is_empty() || date == held && *from == self.site.name {
            let replicas = members.iter().map(|member| member.listed.clone()).collect();
            self.set_list(state, ReplicaList { date, sticky, replicas }, scope);
        }

        let listed: HashSet<_> = self.listed().into_iter().collect();
        let mut conditions: HashMap<&BaseUrl, Condition> =
            members.iter().map(|member| (&member.listed.url, member.condition)).collect();
        conditions.extend(answerer.map(|condition| (from, condition)));
        conditions.retain(|url, _| listed.contains(*url));
        // Only a replica's own answer brings it back, which shows too that it can be reached.
        if conditions.get(from).is_none_or(|own| own.serving != Some(false)) {
            self.site.set_health(from, None);
        }
        for (url, Condition { profile, serving }) in &conditions {
            state.figures.on_profile(Instant::now(), url, &profile.believed());
            if *serving == Some(false) {
                self.site.set_health(url, Some(Failure::NotServing));
            }
        }
        let price = |url: &BaseUrl| conditions.get(url)?.profile.believed().price;
        self.site.set_prices(price, tolerance.unwrap_or(0.0));

        let plain = members.iter().find(|member| !member.listed.url.origin().is_tls())?;
        Some(format!(
            "tunnels cannot use {}, which is not https; give that agent an --advertise of \
             https:// and its TLS port",
            plain.listed.url
        ))
    }

    fn set_list(self: &Arc<Self>, state: &mut State, list: ReplicaList, scope: Scope) {
        let before = self.listed();
        if !self.site.set_list(list, scope, ListDate::now()) {
            return;
        }
        self.changed.notify_one();
        let listed = self.listed();
        if listed != before && self.site.is_named() {
            info!(site = %self.site.name, replicas = listed.len(), "read the replica list");
        }
        state.figures.on_list(&listed);
        state.addresses.retain(|url, _| *url == self.site.name || listed.contains(url));
        let left = before.into_iter().filter(|url| !listed.contains(url));
        let with_tunnels: Vec<_> = left.filter(|url| self.site.has_tunnels_to(url)).collect();
        tokio::spawn(self.clone().follow_up(with_tunnels));
    }

    /// Measures a new list's new members, and tells those that have `left` it. They may not know, as
    /// when they cannot reach their manager, and only they can end a connection between requests.
    fn follow_up(self: Arc<Self>, left: Vec<BaseUrl>) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            self.read_those_due(false);
            let target = format!("{PATH}?{UNLISTED_QUERY}");
            let tell = async |url| {
                let to = self.destination(url);
                document::fetch(&self.upstreams, self.site.name.origin(), &to, &target).await
            };
            futures_util::future::join_all(left.iter().map(tell)).await;
        })
    }

    fn set_times(&self, figures: &Figures) {
        self.site.set_times(figures.times(Instant::now(), &self.listed()));
    }

    fn conclude(&self, url: &BaseUrl, trouble: Option<String>, pause: Duration) {
        let mut state = self.state.lock();
        let Some(address) = state.addresses.get_mut(url) else { return };
        address.rests_until = Some(Instant::now() + pause);
        let site = &self.site.name;
        match trouble.as_ref().filter(|_| trouble != address.trouble) {
            None => {}
            // Most hosts under a wildcard have no agent, and a person's browsing stays out of logs.
            Some(trouble) if !self.site.is_named() => debug!(%site, at = %url, "{trouble}"),
            Some(trouble) => warn!(%site, at = %url, "{trouble}"),
        }
        address.trouble = trouble;
    }
}

/// Runs until the site is idle, or is no longer one of the user's.
async fn follow(reader: &Weak<Reader>) {
    while let Some(reader) = reader.upgrade().filter(|reader| !reader.stop_if_idle()) {
        reader.read_those_due(true);
        drop(reader);
        tokio::time::sleep(PERIOD).await;
    }
}
