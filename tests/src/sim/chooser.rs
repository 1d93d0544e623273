//! One balancer: Fareway's, or a rival's.

use std::time::Instant;

use fareway_shared::routing::{Answer, Attempt, Budget, Outcome, Router, Rule};
use rand::RngExt;
use rand::rngs::SmallRng;

/// Linkerd's defaults, in seconds: the decay of its average, and its guess for a new server.
const EWMA_DECAY: f64 = 10.0;
const EWMA_GUESS: f64 = 0.03;

#[derive(Clone, Copy, Debug)]
pub enum Method {
    RoundRobin,
    LeastConnections,
    /// The better of two random servers, by peak EWMA times requests in flight.
    PeakEwma,
    /// The shipped router, with this share of hedges.
    Fareway(Rule, f32),
    /// Sees every queue and every server's true speed.
    AllSeeing,
}

/// What a rival knows of one server.
#[derive(Clone, Copy)]
pub(super) struct Known {
    in_flight: u32,
    average: f64,
    updated: f64,
}

pub(super) enum Chooser {
    Rival { method: Method, known: Vec<Known>, next: usize },
    Fareway { router: Box<Router<usize>>, hedges: Budget },
}

impl Chooser {
    pub(super) fn new(method: Method, servers: usize, rng: &mut SmallRng) -> Self {
        let Method::Fareway(rule, hedge_share) = method else {
            let known = vec![Known { in_flight: 0, average: EWMA_GUESS, updated: 0.0 }; servers];
            return Self::Rival { method, known, next: rng.random_range(0..servers) };
        };
        let mut router = Box::new(Router::new(rule));
        router.set_replicas(0..servers);
        Self::Fareway { router, hedges: Budget::for_hedges(hedge_share) }
    }

    /// `truth` gives each server's expected time, for the method that may see it.
    pub(super) fn choose(
        &mut self,
        (time, now): (f64, Instant),
        rng: &mut SmallRng,
        truth: impl Fn(usize) -> f64,
    ) -> (usize, Option<Attempt>) {
        let (method, known, next) = match self {
            Self::Rival { method, known, next } => (method, known, next),
            Self::Fareway { router, hedges } => {
                hedges.earn();
                return router
                    .start(now, rng)
                    .map(|(attempt, server)| (*server, Some(attempt)))
                    .unwrap();
            }
        };
        let count = known.len();
        let in_turn = (0..count).map(|offset| (*next + offset) % count);
        let server = match method {
            Method::LeastConnections => {
                in_turn.min_by_key(|&server| known[server].in_flight).unwrap()
            }
            Method::AllSeeing => in_turn.min_by(|&a, &b| truth(a).total_cmp(&truth(b))).unwrap(),
            Method::PeakEwma => {
                let one = rng.random_range(0..count);
                let other = (one + rng.random_range(1..count)) % count;
                let cost = |Known { in_flight, average, updated }| {
                    average * f64::exp((updated - time) / EWMA_DECAY) * f64::from(in_flight + 1)
                };
                if cost(known[one]) <= cost(known[other]) { one } else { other }
            }
            _ => *next % count,
        };
        *next = server + 1;
        known[server].in_flight += 1;
        (server, None)
    }

    /// A second server for a request that is late at `first`, if one is worth it and allowed.
    pub(super) fn hedge(
        &mut self,
        now: Instant,
        rng: &mut SmallRng,
        first: &Attempt,
    ) -> Option<(usize, Option<Attempt>)> {
        let Self::Fareway { router, hedges } = self else { return None };
        let first_server = *router.replica(first)?;
        if !router.is_worth_hedging(first, now) || !hedges.spend() {
            return None;
        }
        router
            .start_among(now, rng, 0, |server| *server != first_server)
            .map(|(attempt, server)| (*server, Some(attempt)))
    }

    pub(super) fn on_answer(
        &mut self,
        (time, now): (f64, Instant),
        server: usize,
        attempt: Option<Attempt>,
        answer: Answer,
    ) {
        match (self, attempt, answer.seconds) {
            (Self::Fareway { router, .. }, Some(attempt), _) => {
                router.finish(&attempt, now, Outcome::Answered(answer))
            }
            (Self::Rival { known, .. }, _, Some(seconds)) => {
                let known = &mut known[server];
                let kept = ((known.updated - time) / EWMA_DECAY).exp();
                let average = if seconds > known.average {
                    seconds
                } else {
                    known.average * kept + seconds * (1.0 - kept)
                };
                *known = Known { in_flight: known.in_flight - 1, average, updated: time };
            }
            _ => unreachable!("each answer has a time, and each of the router's an attempt"),
        }
    }
}
