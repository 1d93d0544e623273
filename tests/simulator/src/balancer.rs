//! One client's balancer: Fareway's router, or a rival with the same means.
//!
//! Every balancer counts a request until its body ends, probes silent servers, and copies or
//! retries by the shipped `Dispatch`, within the same budgets.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use fareway_routing::{
    Attempt, Budgets, Doubt, Finding, Key, Liveness, MayHandBack, Probed, Request, Router, Rule,
    Target, Timing,
};
use rand::rngs::SmallRng;

use super::rival::{Chooser, Rival, Truth};

/// The client agent's default budgets.
const COPY_SHARE: f32 = 0.1;
const RETRY_SHARE: f32 = 0.2;
/// A rival's request is late after this many of its server's usual times, as Fareway's is.
const LATE: f64 = 3.0;

#[derive(Clone, Copy, Debug)]
pub enum Method {
    Fareway(Rule),
    Rival(Rival),
}

/// A method, and the means that it may use.
#[derive(Clone, Copy, Debug)]
pub struct Contender {
    pub method: Method,
    /// Whether server agents, where there are any, may hand its requests back.
    pub hands_back: bool,
    /// Whether it copies requests that are merely late.
    pub hedges: bool,
}

impl Contender {
    /// Fareway with this rule, and otherwise its defaults.
    pub fn fareway(rule: Rule) -> Self {
        Self { method: Method::Fareway(rule), hands_back: true, hedges: false }
    }

    /// A rival as balancers ship it.
    pub fn plain(rival: Rival) -> Self {
        Self { method: Method::Rival(rival), hands_back: false, hedges: false }
    }

    /// A rival with the means that Fareway has by default.
    pub fn equipped(rival: Rival) -> Self {
        Self { hands_back: true, ..Self::plain(rival) }
    }
}

/// An attempt as its balancer has started it.
#[derive(Clone, Copy)]
pub(super) struct Sent {
    pub(super) server: usize,
    /// The router's record of it, if the router chose.
    pub(super) attempt: Option<Attempt>,
    /// Whether its client knew the site's replicas.
    pub(super) has_list: bool,
    pub(super) timing: Timing,
    /// The seconds of waiting past which the server should hand it back.
    pub(super) patience: Option<f64>,
}

impl Sent {
    /// A request to a site whose list is not known yet.
    pub(super) fn unrouted(server: usize) -> Self {
        let never = Duration::from_secs(1 << 20);
        let timing = Timing { suspect_after: never, late_after: never };
        Self { server, attempt: None, has_list: false, timing, patience: None }
    }

    fn routed((attempt, server): (Attempt, &usize)) -> Self {
        let Attempt { timing, patience, .. } = attempt;
        Self { server: *server, attempt: Some(attempt), has_list: true, timing, patience }
    }

    pub(super) fn key(&self) -> Option<Key> {
        self.attempt.map(|attempt| attempt.key)
    }
}

pub(super) enum Brain {
    Router(Box<Router<usize>>),
    /// With the servers that have been suspected, and whether each was found dead.
    Rival(Chooser, BTreeMap<usize, (Liveness, bool)>),
}

pub(super) struct Balancer {
    pub(super) brain: Brain,
    pub(super) budgets: Budgets,
}

/// When a choice is made, by the simulator's count of seconds and by the router's clock.
#[derive(Clone, Copy)]
pub(super) struct Moment {
    pub(super) time: f64,
    pub(super) now: Instant,
}

impl Balancer {
    pub(super) fn new(method: Method, servers: usize, rng: &mut SmallRng) -> Self {
        let brain = match method {
            Method::Fareway(rule) => {
                let mut router = Box::new(Router::new(rule));
                router.set_replicas(0..servers);
                Brain::Router(router)
            }
            Method::Rival(rival) => {
                Brain::Rival(Chooser::new(rival, servers, rng), BTreeMap::new())
            }
        };
        Self { brain, budgets: Budgets::new(COPY_SHARE, RETRY_SHARE) }
    }

    /// Starts an attempt: the request's first if there is no `target`.
    pub(super) fn start(
        &mut self,
        Moment { time, now }: Moment,
        rng: &mut SmallRng,
        request: &Request,
        target: Option<Target<'_, usize>>,
        truth: &impl Truth,
    ) -> Option<Sent> {
        if target.is_none() {
            self.budgets.earn();
        }
        let offer = |server: &usize| match &target {
            Some(target) => (target.allows)(server).then(|| (target.offer)(server)),
            None => Some(MayHandBack::IfBusy),
        };
        let or_ejected = target.as_ref().is_none_or(|target| target.or_ejected);
        let (chooser, suspects) = match &mut self.brain {
            Brain::Router(router) if target.is_none() => {
                return router.start(now, rng, request).map(Sent::routed);
            }
            Brain::Router(router) => {
                return router.start_among(now, rng, request, offer, or_ejected).map(Sent::routed);
            }
            Brain::Rival(chooser, suspects) => (chooser, suspects),
        };
        let is_dead = |server| suspects.get(&server).is_some_and(|(_, is_dead)| *is_dead);
        let server = chooser
            .choose(time, rng, truth, |s| offer(&s).is_some() && !is_dead(s))
            .or_else(|| chooser.choose(time, rng, truth, |s| offer(&s).is_some() && or_ejected))?;
        let late_after = Duration::from_secs_f64(LATE * chooser.usual_time(server));
        // With no estimate of its own, it wants back what would wait longer than a round trip.
        let is_offered = request.can_move && offer(&server) == Some(MayHandBack::IfBusy);
        Some(Sent {
            server,
            attempt: None,
            has_list: true,
            timing: Timing { suspect_after: Duration::ZERO, late_after },
            patience: is_offered.then(|| truth.distance(server)),
        })
    }

    pub(super) fn is_live(&self, server: usize) -> bool {
        match &self.brain {
            Brain::Router(router) => router.live().any(|live| *live == server),
            Brain::Rival(_, suspects) => suspects.get(&server).is_none_or(|(_, is_dead)| !is_dead),
        }
    }

    pub(super) fn are_others_behind(&self, now: Instant, sent: &Sent) -> bool {
        let Brain::Router(router) = &self.brain else { return false };
        sent.attempt.is_some_and(|attempt| router.are_others_behind(&attempt, now))
    }

    pub(super) fn has_room_elsewhere(&self, now: Instant, sent: &Sent) -> bool {
        match &self.brain {
            Brain::Router(router) => {
                sent.attempt.is_some_and(|a| router.has_room_elsewhere(&a, now))
            }
            Brain::Rival(chooser, _) => chooser.known.iter().any(|known| known.in_flight == 0),
        }
    }

    pub(super) fn check(
        &mut self,
        now: Instant,
        sent: &Sent,
        since: Instant,
        quiet: Duration,
        round_trip: f64,
    ) -> Finding {
        match &mut self.brain {
            Brain::Router(router) => (sent.key().map(|key| router.check(key, now, since, quiet)))
                .unwrap_or(Finding::Wait(now + quiet)),
            Brain::Rival(_, suspects) => {
                let (liveness, is_dead) = suspects.entry(sent.server).or_default();
                let probe_timeout = Duration::from_secs_f64(4.0 * round_trip);
                let finding =
                    liveness.check(now, Doubt { since, quiet, probe_timeout, may_probe: true });
                *is_dead |= finding == Finding::Dead;
                finding
            }
        }
    }

    /// Notes a sign of life: for the router, which sees the others by itself, a probe's answer.
    pub(super) fn on_heard(&mut self, now: Instant, server: usize, probed: Option<Key>) {
        match (&mut self.brain, probed) {
            (Brain::Router(router), Some(key)) => router.on_probe(key, now, Probed::Alive),
            (Brain::Router(_), None) => {}
            (Brain::Rival(_, suspects), _) => {
                if let Some((liveness, is_dead)) = suspects.get_mut(&server) {
                    liveness.on_heard(now);
                    *is_dead = false;
                }
            }
        }
    }
}
