//! A site that has replicas: its list, and what the agent has learned of each member.

mod answers;
mod attempt;
mod list;
mod mirrors;
mod options;
mod pin;
mod sizes;
mod start;
mod trouble;
mod tuning;
mod tunnels;
mod usage;

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use fareway_formats::address::{BaseUrl, Scope};
use fareway_formats::wire::{ListDate, ReplicaList};
use fareway_proxy::{Changes, Destination};
use fareway_routing::{Budgets, Key, Probed, ReplicaStatus, Router};
use http::HeaderValue;
use http::header::{AUTHORIZATION, COOKIE, HOST};
use parking_lot::Mutex;

use self::answers::LazyAnswers;
pub(crate) use self::attempt::{Attempt, AttemptHandle, outcome_of};
use self::list::UserList;
use self::mirrors::Knowledge;
pub(crate) use self::mirrors::{
    Comparison, Mirror, Mirrors, Offer, Preferences, Reason, Reference, Request, Step, Tally,
    Vetting,
};
pub(crate) use self::options::{Affinity, SiteOptions};
pub(crate) use self::pin::Pin;
use self::sizes::Sizes;
pub(crate) use self::start::Needs;
use self::trouble::Troubles;
pub(crate) use self::tuning::{Tuning, Tunings};
pub(crate) use self::tunnels::{TunnelCounts, Tunnels};
use self::usage::Usage;
pub(crate) use self::usage::{Used, UsedSites};

/// Where a site's list comes from, which decides how far its members are trusted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Source {
    /// The user's own list. It `has_mirrors`, of which any may be wrong, unless it is sticky or has
    /// only the addresses of `dns:` names.
    Configured { credentials: bool, has_mirrors: bool },
    /// The user's own list of an application's servers. They get the client's request as it is, and
    /// their answers are final.
    Service,
    /// The site's responses.
    Learned,
    /// The site's well-known document, read over TLS. The user has named it, or only a wildcard.
    WellKnown { is_named: bool },
}

/// One address of a site.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct Replica {
    /// What tells it from the site's other replicas. For a `dns:` name, the host is one IP address.
    pub(crate) url: BaseUrl,
    /// The address by which the server knows itself.
    pub(crate) base: BaseUrl,
    pub(crate) to: Destination,
    /// Its own name, for a server that does not know the site's.
    pub(crate) host: Option<HeaderValue>,
    /// Whether it may see and set the site's cookies and passwords.
    pub(crate) trusted: bool,
    pub(crate) rescuer: bool,
    /// What the user's list says of it.
    pub(crate) mirror: Option<Arc<Mirror>>,
    pub(crate) answers: LazyAnswers,
}

impl Replica {
    /// Its own target for what the site `name` has at `asked`.
    pub(crate) fn target<'a>(&self, name: &BaseUrl, asked: &'a str) -> Cow<'a, str> {
        let rest = name.strip(asked).unwrap_or(asked);
        match self.mirror.as_ref().and_then(|mirror| mirror.rearranged(rest)) {
            None if self.url.prefix().is_empty() && rest.starts_with('/') => rest.into(),
            rearranged => self.url.join(rearranged.as_deref().unwrap_or(rest)).into(),
        }
    }

    /// Makes a request's headers fit to be sent to it.
    pub(crate) fn address(&self, headers: &mut Changes<'_>) {
        if let Some(host) = &self.host {
            headers.set(HOST, host.clone());
        }
        if !self.trusted {
            headers.remove(|name| name == COOKIE || name == AUTHORIZATION);
        }
        if let Some(password) = self.mirror.as_ref().and_then(|m| m.authorization.clone()) {
            headers.set(AUTHORIZATION, password);
        }
    }

    /// Whether it gets the client's `Authorization`, and not none or one from its own URL.
    pub(crate) fn takes_clients_login(&self) -> bool {
        self.trusted && self.mirror.as_ref().is_none_or(|mirror| mirror.authorization.is_none())
    }

    fn priority(&self) -> u16 {
        self.mirror.as_ref().map_or(0, |mirror| mirror.priority)
    }
}

pub(crate) struct Site {
    /// The logical address.
    pub(crate) name: BaseUrl,
    pub(crate) source: Source,
    /// Held for well under a microsecond at a time.
    state: Mutex<State>,
    usage: Usage,
    pub(crate) answers: LazyAnswers,
    /// Whether `session` has changed since it was last stored.
    has_new_session: AtomicBool,
}

struct State {
    tuning: Tuning,
    router: Router<Arc<Replica>>,
    list: ReplicaList,
    /// The `Replica-Date` to send.
    date: HeaderValue,
    /// The space that the site's own address is in.
    scope: Scope,
    confirmed: ListDate,
    next_confirmation: Instant,
    last_used: Instant,
    has_rescuers: bool,
    /// For a configured site: what the user has listed, and what is known of those mirrors.
    user_list: Option<Box<UserList>>,
    known: Option<Box<Knowledge>>,
    /// When the list's profiles were last had, or asked for.
    profiled: Option<Instant>,
    budgets: Budgets,
    /// By [`Pin`]: the replica, and when it was last used.
    pins: [Option<(Arc<Replica>, Instant)>; 2],
    /// The replica that last answered in a session.
    session: Option<BaseUrl>,
    sizes: Sizes,
    /// By replica, including those that have left the list with tunnels open.
    tunnels: HashMap<BaseUrl, Arc<Tunnels>>,
    troubles: Troubles,
    /// Whether it has had anything but tunnels.
    has_requests: bool,
}

impl Site {
    /// A site with no replicas yet.
    pub(crate) fn new(name: BaseUrl, source: Source, tuning: Tuning) -> Arc<Self> {
        let now = Instant::now();
        let state = State {
            router: Router::new(tuning.rule),
            list: ReplicaList::default(),
            date: ListDate::default().header_value(),
            scope: Scope::Loopback,
            confirmed: ListDate::default(),
            next_confirmation: now,
            last_used: now,
            has_rescuers: false,
            user_list: None,
            known: None,
            profiled: None,
            budgets: Budgets::new(tuning.hedge_share, tuning.retry_share),
            pins: [None, None],
            session: None,
            sizes: Sizes::default(),
            tunnels: HashMap::new(),
            troubles: Troubles::default(),
            has_requests: false,
            tuning,
        };
        let (usage, answers, has_new_session) = Default::default();
        Arc::new(Self { name, source, state: Mutex::new(state), usage, answers, has_new_session })
    }

    pub(crate) fn retune(&self, tuning: Tuning) {
        let mut state = self.state.lock();
        state.router.set_rule(tuning.rule);
        state.budgets = Budgets::new(tuning.hedge_share, tuning.retry_share);
        let old = std::mem::replace(&mut state.tuning, tuning);
        // How a replica is reached is part of it.
        if (&old.options, &old.timeouts) != (&state.tuning.options, &state.tuning.timeouts) {
            let list = state.list.clone();
            self.replace(&mut state, list);
        }
        self.arrange(&mut state);
    }

    /// `None` for the usual ones.
    pub(crate) fn options(&self) -> Option<Arc<SiteOptions>> {
        self.state.lock().tuning.options.clone()
    }

    /// Whether it has metrics.
    pub(crate) fn is_counted(&self) -> bool {
        self.is_named() || self.state.lock().tuning.is_named
    }

    /// The site's own address, as a replica.
    pub(crate) fn logical_address(&self) -> Arc<Replica> {
        self.logical_address_in(&self.state.lock())
    }

    /// A site is held to the scope that it was learned in. Otherwise its name could be pointed at
    /// a private address, which the client whose request goes there may not be allowed to reach.
    fn logical_address_in(&self, state: &State) -> Arc<Replica> {
        let to = Destination {
            is_decrypted: self.is_decrypted_in(state),
            ..state.tuning.destination(self.name.origin().clone(), state.scope)
        };
        let url = self.name.clone();
        let base = self.name.clone();
        let (host, mirror, answers) = Default::default();
        Arc::new(Replica { url, base, to, host, trusted: true, rescuer: false, mirror, answers })
    }

    /// Whether its requests may be ones that the agent has decrypted. A user's list serves both schemes.
    fn is_decrypted_in(&self, state: &State) -> bool {
        state.tuning.is_decrypted
            && match self.source {
                Source::Configured { .. } | Source::Service => true,
                Source::Learned => self.name.origin().is_tls(),
                Source::WellKnown { .. } => false,
            }
    }

    pub(crate) fn is_decrypted(&self) -> bool {
        self.is_decrypted_in(&self.state.lock())
    }

    /// Whether the user has listed it. The others tell where a user has been.
    pub(crate) fn is_named(&self) -> bool {
        !matches!(self.source, Source::Learned | Source::WellKnown { is_named: false })
    }

    pub(crate) fn has_mirrors(&self) -> bool {
        matches!(self.source, Source::Configured { has_mirrors: true, .. })
    }

    /// Looks at, or adds to, what is known of a configured site's mirrors.
    pub(crate) fn mirrors<T>(&self, act: impl FnOnce(&mut Mirrors<'_>) -> T) -> T {
        act(&mut self.state.lock().mirrors(Instant::now()))
    }

    /// The `Authorization` that a registry has given the agent, for the paths of `scope`.
    pub(crate) fn token(&self, mirror: &BaseUrl, scope: &str) -> Option<HeaderValue> {
        Some(self.mirrors(|mirrors| mirrors.standing(mirror).tokens.clone())?.get(scope)?.0)
    }

    /// Draws on its budgets for copies and retries.
    pub(crate) fn spend(&self, spend: fn(&mut Budgets) -> bool) -> bool {
        spend(&mut self.state.lock().budgets)
    }

    /// An ejected replica that is due a probe.
    pub(crate) fn take_probe(&self) -> Option<(Key, Arc<Replica>)> {
        self.state.lock().router.take_probe().map(|(key, replica)| (key, replica.clone()))
    }

    pub(crate) fn on_probe(&self, key: Key, answer: Probed) {
        self.state.lock().router.on_probe(key, Instant::now(), answer);
    }

    /// Remembers how large the body at `path` was.
    pub(crate) fn note_size(&self, path: &str, bytes: u64) {
        self.state.lock().sizes.note(path, bytes);
    }

    pub(crate) fn last_used(&self) -> Instant {
        self.state.lock().last_used
    }

    pub(crate) fn tolerance(&self) -> f64 {
        self.state.lock().router.tolerance()
    }

    pub(crate) fn statuses(&self) -> Vec<(Arc<Replica>, ReplicaStatus)> {
        self.state.lock().router.statuses(Instant::now())
    }
}

impl State {
    fn mirrors(&mut self, now: Instant) -> Mirrors<'_> {
        Mirrors { known: self.known.get_or_insert_default(), router: &mut self.router, now }
    }
}
