//! A site that has replicas: its list, and what the agent has learned of each member.

mod flight;
mod list;
mod sizes;

use std::sync::Arc;
use std::time::{Duration, Instant};

use fareway_shared::address::{BaseUrl, Scope};
use fareway_shared::fields::{ListDate, ReplicaList};
use fareway_shared::proxy::Destination;
use fareway_shared::routing::{Attempt, Budget, Router, Rule, Standing};
use http::HeaderValue;
use parking_lot::Mutex;

pub(crate) use self::flight::{Flight, Ticket};
pub(crate) use self::sizes::LARGE_BYTES;
use self::sizes::Sizes;

/// Retries that can be saved up.
const RETRY_RESERVE: f32 = 20.0;
/// How soon to ask a site's own address again after it gave no answer.
const RECONFIRM_AFTER: Duration = Duration::from_secs(30);

/// The settings that every site shares.
#[derive(Clone, Copy)]
pub(crate) struct Tuning {
    pub(crate) rule: Rule,
    pub(crate) hedge_share: f32,
    pub(crate) retry_share: f32,
    pub(crate) confirm_every: Duration,
}

/// Where a site's list comes from, which decides how far its members are trusted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Source {
    /// The user's own list of other people's servers.
    Configured { credentials: bool },
    /// The site's responses.
    Learned,
    /// The site's well-known document, read over TLS.
    Discovered,
}

/// One address of a site.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct Replica {
    pub(crate) url: BaseUrl,
    pub(crate) to: Destination,
    /// Its own name, for a server that does not know the site's.
    pub(crate) host: Option<HeaderValue>,
    /// Whether it may see and set the site's cookies and passwords.
    pub(crate) trusted: bool,
    pub(crate) rescuer: bool,
}

/// A reason to stay with one replica.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Pin {
    Session,
    Index,
}

impl Pin {
    /// How long it holds after its last use.
    fn life(self) -> Duration {
        Duration::from_secs(if self == Self::Session { 30 * 60 } else { 2 * 60 })
    }
}

/// Which replicas suit a request.
#[derive(Clone, Copy, Default)]
pub(crate) struct Want {
    /// Whether it only reads, so that it may be hedged.
    pub(crate) only_reads: bool,
    /// Whether a rescuer may serve it.
    pub(crate) public: bool,
    /// Whether one is there to do so.
    pub(crate) has_rescuer: bool,
    /// Whether it is a tunnel, which cannot be given another path or scheme.
    pub(crate) tunnel: bool,
    pub(crate) pin: Option<Pin>,
    /// The size that its body probably has, if that is large.
    pub(crate) bytes: u64,
}

pub(crate) struct Site {
    /// The logical address.
    pub(crate) name: BaseUrl,
    pub(crate) source: Source,
    /// Held for well under a microsecond at a time.
    state: Mutex<State>,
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
    hedges: Budget,
    retries: Budget,
    /// By [`Pin`]: the replica, and when it was last used.
    pins: [Option<(Arc<Replica>, Instant)>; 2],
    sizes: Sizes,
}

impl Site {
    /// A site with no replicas yet.
    pub(crate) fn new(name: BaseUrl, source: Source, tuning: Tuning) -> Arc<Self> {
        let now = Instant::now();
        let state = State {
            tuning,
            router: Router::new(tuning.rule),
            list: ReplicaList::default(),
            date: ListDate::default().field(),
            scope: Scope::Loopback,
            confirmed: ListDate::default(),
            next_confirmation: now,
            last_used: now,
            has_rescuers: false,
            hedges: Budget::for_hedges(tuning.hedge_share),
            retries: Budget::new(tuning.retry_share, RETRY_RESERVE),
            pins: [None, None],
            sizes: Sizes::default(),
        };
        Arc::new(Self { name, source, state: Mutex::new(state) })
    }

    pub(crate) fn retune(&self, tuning: Tuning) {
        let mut state = self.state.lock();
        state.router.set_rule(tuning.rule);
        state.hedges = Budget::for_hedges(tuning.hedge_share);
        state.retries = Budget::new(tuning.retry_share, RETRY_RESERVE);
        state.tuning = tuning;
    }

    /// Starts a request's first attempt, and completes `want` with what is known of the site.
    pub(crate) fn start(self: &Arc<Self>, want: &mut Want, path: &str) -> Option<Flight> {
        let (now, mut state) = (Instant::now(), self.state.lock());
        state.last_used = now;
        state.hedges.earn();
        state.retries.earn();
        want.bytes = state.sizes.expect(path);
        // A session must not be pinned to a rescuer, which could serve only some of it.
        want.public &= !state.list.sticky;
        want.has_rescuer =
            want.public && state.has_rescuers && state.router.live().any(|replica| replica.rescuer);
        if state.list.sticky {
            want.pin = Some(Pin::Session);
        }
        if let Some(pin) = want.pin {
            return self.start_pinned(&mut state, now, want, pin);
        }
        if self.takes_confirmation(&mut state, now, want) {
            return Some(Flight::to_logical_address(self, now));
        }
        if want.tunnel && self.source == Source::Learned
            || want.bytes > 0
            || state.has_rescuers && !want.public
        {
            return self.start_among(&mut state, now, want, |_| true);
        }
        let (attempt, replica) = state.router.start(now, &mut rand::rng())?;
        let replica = replica.clone();
        Some(self.flight(&state, replica, attempt, now))
    }

    /// Starts a further attempt, at one of the replicas that are `allowed`.
    pub(crate) fn start_another(
        self: &Arc<Self>,
        want: &Want,
        allowed: impl Fn(&Replica) -> bool,
    ) -> Option<Flight> {
        self.start_among(&mut self.state.lock(), Instant::now(), want, allowed)
    }

    fn start_among(
        self: &Arc<Self>,
        state: &mut State,
        now: Instant,
        want: &Want,
        allowed: impl Fn(&Replica) -> bool,
    ) -> Option<Flight> {
        let suits = |replica: &Arc<Replica>| {
            let is_same_service = replica.url.prefix().is_empty() && !replica.to.origin.is_tls();
            (want.public || !replica.rescuer)
                && (!want.tunnel || self.source != Source::Learned || is_same_service)
                && allowed(replica)
        };
        let (attempt, replica) =
            state.router.start_among(now, &mut rand::rng(), want.bytes, suits)?;
        let replica = replica.clone();
        Some(self.flight(state, replica, attempt, now))
    }

    fn start_pinned(
        self: &Arc<Self>,
        state: &mut State,
        now: Instant,
        want: &Want,
        pin: Pin,
    ) -> Option<Flight> {
        let held = state.pins[pin as usize].take().filter(|(_, used)| now < *used + pin.life());
        let flight = match held.map(|(replica, _)| replica) {
            Some(held) if state.router.live().any(|replica| replica.url == held.url) => self
                .start_among(state, now, want, |replica| replica.url == held.url)
                .map(Flight::held),
            Some(held) if held.url == self.name && !state.lists(&self.name) => {
                Some(Flight::to_logical_address(self, now).held())
            }
            _ if pin == Pin::Index && self.takes_confirmation(state, now, want) => {
                Some(Flight::to_logical_address(self, now))
            }
            _ => None,
        };
        let flight = flight.or_else(|| self.start_among(state, now, want, |_| true))?;
        state.pins[pin as usize] = Some((flight.replica.clone(), now));
        Some(flight)
    }

    fn flight(
        self: &Arc<Self>,
        state: &State,
        replica: Arc<Replica>,
        attempt: Attempt,
        now: Instant,
    ) -> Flight {
        Flight::new(self, replica, attempt, state.date.clone(), now, state.router.is_live(&attempt))
    }

    /// Whether this request is the one that should go to the site's own address.
    fn takes_confirmation(&self, state: &mut State, now: Instant, want: &Want) -> bool {
        // A request that cannot be hedged takes the risk only when no other has come for long.
        let wait = if want.only_reads { Duration::ZERO } else { state.tuning.confirm_every };
        let due =
            self.source == Source::Learned && !want.tunnel && now >= state.next_confirmation + wait;
        if due {
            state.next_confirmation = now + RECONFIRM_AFTER.min(state.tuning.confirm_every);
        }
        due
    }

    /// Whether a sticky site is due a confirmation. That takes a request of the agent's own,
    /// since one of the user's would leave its session's replica.
    pub(crate) fn needs_own_confirmation(&self) -> bool {
        let (mut state, want) = (self.state.lock(), Want { only_reads: true, ..Want::default() });
        state.list.sticky && self.takes_confirmation(&mut state, Instant::now(), &want)
    }

    /// Keeps later requests of the kind `pin` at `replica`.
    pub(crate) fn pin(&self, pin: Pin, replica: &Arc<Replica>) {
        self.state.lock().pins[pin as usize] = Some((replica.clone(), Instant::now()));
    }

    /// The site's own address, as a replica.
    pub(crate) fn logical_address(&self) -> Arc<Replica> {
        let to = Destination::anywhere(self.name.origin().clone());
        Arc::new(Replica { url: self.name.clone(), to, host: None, trusted: true, rescuer: false })
    }

    pub(crate) fn spend_hedge(&self) -> bool {
        self.state.lock().hedges.spend()
    }

    pub(crate) fn spend_retry(&self) -> bool {
        self.state.lock().retries.spend()
    }

    pub(crate) fn hedges_at_all(&self) -> bool {
        let state = self.state.lock();
        state.tuning.hedge_share > 0.0 && !state.list.sticky
    }

    /// Remembers how large the body at `path` was.
    pub(crate) fn note_size(&self, path: &str, bytes: u64) {
        self.state.lock().sizes.note(path, bytes);
    }

    pub(crate) fn last_used(&self) -> Instant {
        self.state.lock().last_used
    }

    pub(crate) fn standings(&self) -> Vec<(Arc<Replica>, Standing)> {
        self.state.lock().router.standings(Instant::now())
    }
}

impl State {
    fn lists(&self, url: &BaseUrl) -> bool {
        self.list.replicas.iter().any(|listed| listed.url == *url)
    }
}
