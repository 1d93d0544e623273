//! The ways of choosing a server that Fareway is compared with.

use rand::RngExt;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;

use super::prequal::Prequal;

/// Linkerd's defaults, in seconds: the decay of its average, and its guess for a new server.
const EWMA_DECAY: f64 = 10.0;
const EWMA_GUESS: f64 = 0.03;
/// The golden ratio's fraction, whose multiples spread most evenly.
const GOLDEN: f64 = 0.618_033_988_749_895;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rival {
    RoundRobin,
    /// Round robin in proportion to each server's true capacity.
    ByCapacity,
    LeastConnections,
    /// The better of two random servers, by peak EWMA times requests in flight.
    PeakEwma,
    Prequal,
    /// Sees how many requests every server has, its true speed, and the kind of each request.
    AllSeeing,
}

/// What some rivals are told of a server, and need not learn.
pub(super) trait Truth {
    fn capacity(&self, server: usize) -> f64;
    fn distance(&self, server: usize) -> f64;
    /// The expected time of the request in hand.
    fn expected(&self, server: usize) -> f64;
}

/// What a rival knows of one server.
#[derive(Clone, Copy)]
pub(super) struct Known {
    pub(super) in_flight: u32,
    /// Its peak EWMA, and as of when.
    average: f64,
    updated: f64,
}

pub(super) struct Chooser {
    rival: Rival,
    pub(super) known: Vec<Known>,
    pub(super) prequal: Option<Box<Prequal>>,
    /// The server whose turn is next, and where the last choice by capacity fell, from 0 to 1.
    next: usize,
    point: f64,
}

impl Chooser {
    pub(super) fn new(rival: Rival, servers: usize, rng: &mut SmallRng) -> Self {
        Self {
            rival,
            known: vec![Known { in_flight: 0, average: EWMA_GUESS, updated: 0.0 }; servers],
            prequal: (rival == Rival::Prequal).then(Box::default),
            next: rng.random_range(0..servers),
            point: rng.random(),
        }
    }

    /// Sends a request to one of the servers that it `allows`.
    pub(super) fn choose(
        &mut self,
        time: f64,
        rng: &mut SmallRng,
        truth: &impl Truth,
        allows: impl Fn(usize) -> bool,
    ) -> Option<usize> {
        let count = self.known.len();
        let mut in_turn = (self.next..count).chain(0..self.next).filter(|&server| allows(server));
        let server = match self.rival {
            Rival::RoundRobin => in_turn.next(),
            Rival::ByCapacity => {
                self.point = (self.point + GOLDEN).fract();
                let mut allowed = (0..count).filter(|&server| allows(server));
                let mut left = self.point * allowed.clone().map(|s| truth.capacity(s)).sum::<f64>();
                allowed.find(|&server| {
                    left -= truth.capacity(server);
                    left <= 0.0
                })
            }
            Rival::LeastConnections => in_turn.min_by_key(|&server| self.known[server].in_flight),
            Rival::AllSeeing => in_turn.min_by_key(|&server| truth.expected(server).to_bits()),
            Rival::PeakEwma => {
                let cost = |server: &usize| {
                    let Known { in_flight, average, updated } = self.known[*server];
                    let faded = average * f64::exp((updated - time) / EWMA_DECAY);
                    (faded * f64::from(in_flight + 1)).to_bits()
                };
                in_turn.collect::<Vec<_>>().sample(rng, 2).copied().min_by_key(cost)
            }
            Rival::Prequal => (self.prequal.as_mut()?.choose(time, count, &allows))
                .or_else(|| in_turn.collect::<Vec<_>>().choose(rng).copied()),
        }?;
        self.next = (server + 1) % count;
        self.known[server].in_flight += 1;
        Some(server)
    }

    /// The seconds that a request to `server` has taken of late.
    pub(super) fn usual_time(&self, server: usize) -> f64 {
        self.known[server].average
    }

    /// Ends a request, which took `seconds` unless it was handed back.
    pub(super) fn on_end(&mut self, time: f64, server: usize, seconds: Option<f64>) {
        let known = &mut self.known[server];
        known.in_flight -= 1;
        if let Some(seconds) = seconds {
            let kept = ((known.updated - time) / EWMA_DECAY).exp();
            known.average = seconds.max(known.average * kept + seconds * (1.0 - kept));
            known.updated = time;
        }
    }
}
