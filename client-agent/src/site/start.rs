//! Which of a site's addresses an attempt goes to: a pinned replica, the site's own address for a
//! confirmation, or the router's choice among the replicas that suit the request.

use std::sync::Arc;
use std::time::{Duration, Instant};

use fareway_formats::address::BaseUrl;
use fareway_formats::wire::{ListDate, Listed, MAX_PROFILED};
use fareway_routing::{Extent, Hedging, MayHandBack, Request};

use super::pin::{INDEX_FAILOVER_DELAY, Pin};
use super::{Attempt, Preferences, Replica, Site, SiteOptions, Source, State};
use crate::repository::Kind;

/// How soon to ask a site's own address again after it gave no answer.
const RECONFIRM_AFTER: Duration = Duration::from_secs(30);

/// Which replicas suit a request, and what may be done with it.
#[derive(Clone, Default)]
pub(crate) struct Needs {
    /// Whether it only reads, so that it may be copied.
    pub(crate) only_reads: bool,
    /// Whether a rescuer may serve it.
    pub(crate) public: bool,
    /// Whether it is public, and the site has a live rescuer.
    pub(crate) has_rescuer: bool,
    /// Whether the client has sent it over TLS.
    pub(crate) is_secure: bool,
    /// Whether it is a tunnel, which cannot be given another path or scheme.
    pub(crate) tunnel: bool,
    /// Whether the site's own address has just had no room for it.
    pub(crate) was_turned_away: bool,
    pub(crate) pin: Option<Pin>,
    pub(crate) hedging: Hedging,
    pub(crate) request: Request,
    pub(crate) kind: Kind,
    /// Whether its first answer is final, as a service's is. So is that of a mirror that is given
    /// credentials: a search would turn one wrong password into many, and find the most lenient one.
    pub(crate) is_final: bool,
    /// Whether its site has metrics.
    pub(crate) is_counted: bool,
    pub(crate) options: Option<Arc<SiteOptions>>,
    /// Whether each answer is doubted, and other mirrors are searched for a better one.
    pub(crate) searches: bool,
    /// How far that search goes for a file that is missing.
    pub(crate) extent: Extent,
    /// Whether it is for a file, which may be asked of another mirror if one that lives is slow to begin.
    pub(crate) is_for_file: bool,
    pub(crate) preferences: Option<Arc<Preferences>>,
    /// Whether links in its answer are to be rewritten.
    pub(crate) may_have_links: bool,
    /// For a container registry, what its token must be good for.
    pub(crate) token_scope: Option<Arc<str>>,
}

impl Needs {
    fn bars(&self, url: &BaseUrl) -> bool {
        self.preferences.as_ref().is_some_and(|preferences| preferences.barred.contains(url))
    }
}

impl Site {
    /// Starts a request's first attempt, and completes `needs` with what is known of the site.
    pub(crate) fn start(self: &Arc<Self>, needs: &mut Needs, target: &str) -> Option<Attempt> {
        let now = Instant::now();
        let path = target.split('?').next().unwrap_or(target);
        let mut state = self.state.lock();
        state.last_used = now;
        state.has_requests |= !needs.tunnel;
        state.budgets.earn();
        state.complete(needs, path);
        needs.is_counted = self.is_named() || state.tuning.is_named;
        if self.has_mirrors() && needs.pin.is_some() {
            state.review_pin(now, needs);
        }
        let mut attempt = self.start_first(&mut state, now, needs)?;
        if attempt.is_pinned && needs.hedging != Hedging::Never {
            needs.hedging = Hedging::IfDeadAfter(INDEX_FAILOVER_DELAY);
        }
        if self.takes_profiles(&mut state, now) {
            attempt.date = ListDate::default().header_value();
        }
        attempt.has_probes_due = state.router.has_probes();
        Some(attempt)
    }

    /// Starts a further attempt, at one of the replicas for which there is an `offer`.
    pub(crate) fn start_another(
        self: &Arc<Self>,
        needs: &Needs,
        offer: impl Fn(&BaseUrl) -> Option<MayHandBack>,
        or_ejected: bool,
    ) -> Option<Attempt> {
        // A rescued origin's 503s may have ejected it although it is healthy.
        let or_ejected = or_ejected || needs.has_rescuer;
        let now = Instant::now();
        let mut state = self.state.lock();
        let mut resting = state.known.as_ref().map(|known| known.resting(now)).unwrap_or_default();
        // When every mirror has asked for rest, the client must fare no worse than with no agent.
        if !resting.is_empty() && state.router.items().all(|replica| resting.contains(&replica.url))
        {
            resting.clear();
        }
        let offer = |url: &BaseUrl| offer(url).filter(|_| !resting.contains(url));
        self.start_among(&mut state, now, needs, offer, or_ejected)
    }

    /// Starts an attempt at the site's own address.
    pub(crate) fn start_unlisted(self: &Arc<Self>, needs: &Needs) -> Attempt {
        self.start_at_own_address(&mut self.state.lock(), Instant::now(), needs)
    }

    /// Whether a live replica that it `allows` suits the request. A rescued origin counts as live.
    pub(crate) fn has_live(&self, needs: &Needs, allows: impl Fn(&BaseUrl) -> bool) -> bool {
        let state = self.state.lock();
        let is_origin = |listed: &Listed| !listed.rescuer && allows(&listed.url);
        state.router.live().any(|live| self.suits(live, needs) && allows(&live.url))
            || needs.has_rescuer && state.list.replicas.iter().any(is_origin)
    }

    /// Whether a sticky site is due a confirmation. That takes a request of the agent's own,
    /// since one of the user's would leave its session's replica.
    pub(crate) fn needs_own_confirmation(&self) -> bool {
        let mut state = self.state.lock();
        let needs = Needs { only_reads: true, ..Needs::default() };
        state.list.sticky && self.takes_confirmation(&mut state, Instant::now(), &needs)
    }

    fn start_first(
        self: &Arc<Self>,
        state: &mut State,
        now: Instant,
        needs: &Needs,
    ) -> Option<Attempt> {
        if let Some(attempt) = self.start_at_preferred(state, now, needs) {
            return Some(attempt);
        }
        if let Some(pin) = needs.pin {
            return self.start_pinned(state, now, needs, pin);
        }
        let elsewhere = |url: &BaseUrl| (*url != self.name).then_some(MayHandBack::IfBusy);
        if needs.was_turned_away
            && let Some(attempt) = self.start_among(state, now, needs, elsewhere, false)
        {
            return Some(attempt);
        }
        if self.takes_confirmation(state, now, needs) {
            return Some(self.start_at_own_address(state, now, needs));
        }
        if needs.tunnel && self.source == Source::Learned
            || needs.request.bytes > 0
            || needs.preferences.as_ref().is_some_and(|p| p.barred.len() + p.ranks.len() > 0)
            || state.has_rescuers && !needs.public
        {
            return self.start_among(state, now, needs, |_| Some(MayHandBack::IfBusy), true);
        }
        let (record, replica) = state.router.start(now, &mut rand::rng(), &needs.request)?;
        Some(Attempt::new(self, replica.clone(), record, state.date.clone(), now))
    }

    fn start_at_preferred(
        self: &Arc<Self>,
        state: &mut State,
        now: Instant,
        needs: &Needs,
    ) -> Option<Attempt> {
        let first = needs.preferences.as_ref()?.first.as_ref()?;
        let known = state.known.as_ref()?;
        // Only a snapshot is worth staying with a mirror that is silent or set aside.
        let (is_left, delay) = match needs.pin {
            Some(pin) => (known.is_resting(now, first), pin.failover_delay()),
            None => (known.is_aside(now, first), Duration::ZERO),
        };
        if is_left || state.router.not_lost(now, delay).all(|replica| replica.url != *first) {
            return None;
        }
        let only_there = |url: &BaseUrl| (url == first).then_some(MayHandBack::None);
        let attempt = self.start_among(state, now, needs, only_there, true)?;
        Some(needs.pin.into_iter().fold(attempt, Attempt::pinned))
    }

    fn suits(&self, replica: &Replica, needs: &Needs) -> bool {
        let is_same_service = replica.url.prefix().is_empty() && !replica.to.origin.is_tls();
        (needs.public || !replica.rescuer)
            && !needs.bars(&replica.url)
            && (!needs.tunnel || self.source != Source::Learned || is_same_service)
    }

    fn start_among(
        self: &Arc<Self>,
        state: &mut State,
        now: Instant,
        needs: &Needs,
        offer: impl Fn(&BaseUrl) -> Option<MayHandBack>,
        or_ejected: bool,
    ) -> Option<Attempt> {
        let offer =
            |replica: &Arc<Replica>| offer(&replica.url).filter(|_| self.suits(replica, needs));
        // A request has an extent only once its first attempt has begun.
        let wants_proven = needs.extent != Extent::Everywhere;
        let known = state.known.as_deref().filter(|_| wants_proven || needs.preferences.is_some());
        let order = |replica: &Replica| {
            Some(known?.order(now, &replica.url, needs.preferences.as_deref(), wants_proven))
        };
        let offered = || state.router.live().filter(|replica| offer(replica).is_some());
        let best = known.and_then(|_| offered().filter_map(|replica| order(replica)).min());
        let offer = |replica: &Arc<Replica>| {
            offer(replica).filter(|_| best.is_none() || order(replica) == best)
        };
        let (record, replica) =
            state.router.start_among(now, &mut rand::rng(), &needs.request, offer, or_ejected)?;
        Some(Attempt::new(self, replica.clone(), record, state.date.clone(), now))
    }

    fn start_pinned(
        self: &Arc<Self>,
        state: &mut State,
        now: Instant,
        needs: &Needs,
        pin: Pin,
    ) -> Option<Attempt> {
        let pinned = state.pins[pin as usize].take().filter(|(_, used)| now < *used + pin.life());
        let attempt = match pinned.map(|(replica, _)| replica) {
            Some(pinned)
                if state
                    .router
                    .not_lost(now, pin.failover_delay())
                    .any(|other| other.url == pinned.url) =>
            {
                let only_there = |url: &BaseUrl| (*url == pinned.url).then_some(MayHandBack::None);
                self.start_among(state, now, needs, only_there, true)
                    .map(|attempt| attempt.pinned(pin))
            }
            Some(pinned) if pinned.url == self.name && !state.lists(&self.name) => {
                Some(self.start_at_own_address(state, now, needs).pinned(pin))
            }
            _ if pin == Pin::Index && self.takes_confirmation(state, now, needs) => {
                Some(self.start_at_own_address(state, now, needs))
            }
            _ => None,
        };
        let attempt = attempt
            .or_else(|| self.start_among(state, now, needs, |_| Some(MayHandBack::None), true))?;
        state.pins[pin as usize] = Some((attempt.replica.clone(), now));
        Some(attempt)
    }

    /// The request claims to have no list, so that the answer brings the whole of the site's.
    fn start_at_own_address(
        self: &Arc<Self>,
        state: &mut State,
        now: Instant,
        needs: &Needs,
    ) -> Attempt {
        let address = self.logical_address_in(state);
        let record = state.router.start_unlisted(now, &needs.request, address.clone());
        let mut attempt =
            Attempt::new(self, address, record, ListDate::default().header_value(), now);
        attempt.is_confirmation = true;
        attempt
    }

    /// Whether this request is the one that should go to the site's own address.
    fn takes_confirmation(&self, state: &mut State, now: Instant, needs: &Needs) -> bool {
        // The site's own address may be down, and a request that writes cannot be hedged. So such a
        // request is used only once the confirmation is a whole period overdue.
        let wait = if needs.only_reads { Duration::ZERO } else { state.tuning.confirm_every };
        let due = self.source == Source::Learned
            && !needs.tunnel
            && now >= state.next_confirmation + wait;
        if due {
            state.next_confirmation = now + RECONFIRM_AFTER.min(state.tuning.confirm_every);
        }
        due
    }

    /// Whether this request is the one that should ask for the list, to renew its profiles.
    fn takes_profiles(&self, state: &mut State, now: Instant) -> bool {
        let due = self.source == Source::Learned
            && (2..=MAX_PROFILED).contains(&state.list.replicas.len())
            && state.profiled.is_none_or(|at| now >= at + state.router.profile_life());
        if due {
            state.profiled = Some(now);
        }
        due
    }
}

impl State {
    fn complete(&self, needs: &mut Needs, path: &str) {
        if self.list.sticky {
            needs.pin = Some(Pin::Session);
        }
        let has_session = needs.pin == Some(Pin::Session);
        // A session must not be pinned to a rescuer, which could serve only some of it.
        needs.public &= !has_session;
        needs.has_rescuer =
            needs.public && self.has_rescuers && self.router.live().any(|replica| replica.rescuer);
        needs.hedging = match () {
            () if !needs.only_reads || has_session => Hedging::Never,
            // What is copied of a tunnel is only its opening, which no application sees.
            () if needs.tunnel || needs.options.as_ref().is_some_and(|options| options.hedge) => {
                Hedging::IfLate
            }
            () => Hedging::IfDead,
        };
        needs.request.bytes = self.sizes.expect(path);
        needs.request.can_move &= needs.pin.is_none();
        needs.request.is_hedged = needs.hedging == Hedging::IfLate && self.tuning.hedge_share > 0.0;
    }

    /// Lets go of the mirror that index files are pinned to, if there is a better one.
    fn review_pin(&mut self, now: Instant, needs: &Needs) {
        let Some((pinned, _)) = self.pins[Pin::Index as usize].clone() else { return };
        let mirrors = self.mirrors(now);
        let rank =
            |url: &BaseUrl| needs.preferences.as_ref().map(|preferences| preferences.rank(url));
        // A root opens a new snapshot, so that is the time to move.
        let is_outdone = needs.kind.is_index() && {
            let usable = mirrors.usable();
            usable.iter().all(|(other, _)| other.url != pinned.url)
                || usable.iter().any(|(other, _)| rank(&other.url) < rank(&pinned.url))
        };
        if is_outdone || mirrors.is_aside(&pinned.url) {
            self.pins[Pin::Index as usize] = None;
        }
    }

    fn lists(&self, url: &BaseUrl) -> bool {
        self.list.replicas.iter().any(|listed| listed.url == *url)
    }
}
