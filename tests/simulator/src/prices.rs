//! The price iteration against real routers, at replicas that have no queue.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use fareway_formats::wire::{LoadHint, Profile};
use fareway_routing::{Answer, Request, Router, Rule};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

use crate::manager::{Manager, THETA};

pub const TARGETS: [f64; 3] = [0.2, 0.3, 0.5];
/// Beyond this many requests in an interval, each routed one stands for several. That leaves the
/// shares noisier than they would be.
const MAX_ROUTED: f64 = 20_000.0;
/// The seconds of every delay that are work.
const SERVICE: f64 = 0.001;
/// The most that congestion moves in an interval, as a part of its range.
const WANDER: f64 = 0.2;
/// Shares have settled once they are within this many points, on average over this many intervals.
const SETTLED_POINTS: f64 = 3.0;
const SETTLED_INTERVALS: usize = 5;

/// A kind of client agent.
#[derive(Clone, Copy, Debug)]
pub struct Follower {
    pub k: f64,
    /// Whether it adds the site's tolerance to T, which the first release does not.
    pub is_tolerant: bool,
}

impl Follower {
    pub const FIRST_RELEASE: Self = Self { k: 6.0, is_tolerant: false };

    pub fn with_k(k: f64) -> Self {
        Self { k, is_tolerant: true }
    }
}

/// Delay that congestion adds to every answer. It wanders between none and this many seconds.
#[derive(Clone, Copy, Debug)]
pub enum Congestion {
    None,
    /// The same on every path.
    Common(f64),
    /// Each replica's own.
    Separate(f64),
}

#[derive(Clone, Debug)]
pub struct Market {
    /// The clients take their kinds from this list in turn, and likewise their rows of `delays`.
    pub followers: Vec<Follower>,
    pub clients: usize,
    /// Seconds from a place to each replica.
    pub delays: Vec<Vec<f64>>,
    pub congestion: Congestion,
    /// Whether answers and lists tell clients how much of a delay is the replica's own work.
    pub has_hints: bool,
    pub targets: Vec<f64>,
    /// Targets that replace those from an interval on.
    pub new_targets: Option<(usize, Vec<f64>)>,
    pub theta: f64,
    /// Seconds of tolerance, in place of the manager's choice.
    pub tolerance: Option<f64>,
    /// Requests in each one-second interval.
    pub rate: f64,
    /// If shares are of bytes, the standard deviation of the logarithm of an answer's size.
    pub sizes: Option<f64>,
    /// Intervals by which a price reaches the replica's agent late. The manager is not told.
    pub lag: usize,
}

impl Default for Market {
    fn default() -> Self {
        Self {
            followers: vec![Follower::with_k(Rule::default().k)],
            clients: 5,
            delays: vec![vec![0.005, 0.020, 0.080]],
            congestion: Congestion::None,
            has_hints: false,
            targets: TARGETS.into(),
            new_targets: None,
            theta: THETA,
            tolerance: None,
            rate: 1000.0,
            sizes: None,
            lag: 0,
        }
    }
}

/// One interval. Misses are shares less their targets, in points.
pub struct Interval {
    /// By the clients' probabilities at its end, which leaves chance out.
    pub misses: Vec<f64>,
    pub counted_misses: Vec<f64>,
    /// The mean seconds of its requests, and the tolerance that they were routed with.
    pub latency: f64,
    pub tolerance: f64,
    /// The k and the lag that the manager had found by then.
    pub estimate: (f64, f64),
}

pub struct History(pub Vec<Interval>);

/// The worst of the replicas' mean misses over some intervals.
fn worst_mean(intervals: &[Interval], misses: fn(&Interval) -> &Vec<f64>) -> f64 {
    let sum = |replica| intervals.iter().map(|interval| misses(interval)[replica]).sum::<f64>();
    let sums = (0..intervals[0].misses.len()).map(sum);
    sums.map(f64::abs).fold(0.0, f64::max) / intervals.len() as f64
}

impl History {
    /// What came from this interval on.
    pub fn since(mut self, interval: usize) -> Self {
        Self(self.0.split_off(interval))
    }

    /// The first interval from which shares have settled.
    pub fn settled_by(&self) -> Option<usize> {
        let mut windows = self.0.windows(SETTLED_INTERVALS);
        windows.position(|window| worst_mean(window, |interval| &interval.misses) < SETTLED_POINTS)
    }

    /// The root mean square of the worst miss over the second half.
    pub fn swing(&self) -> f64 {
        let late = self.0[self.0.len() / 2..].chunks(1);
        let squares = late.map(|one| worst_mean(one, |interval| &interval.misses).powi(2));
        (squares.len() as f64).recip().sqrt() * squares.sum::<f64>().sqrt()
    }

    /// The worst miss of the requests counted in any this many intervals in a row.
    pub fn worst_miss(&self, intervals: usize) -> f64 {
        let misses = self.0.windows(intervals).map(|some| worst_mean(some, |i| &i.counted_misses));
        misses.fold(0.0, f64::max)
    }

    pub fn mean_ms(&self) -> f64 {
        1e3 * self.0.iter().map(|interval| interval.latency).sum::<f64>() / self.0.len() as f64
    }
}

/// What the replicas' agents advertise.
#[derive(Clone)]
struct Terms {
    prices: Vec<f64>,
    tolerance: f64,
}

struct Client<'a> {
    router: Router<usize>,
    is_tolerant: bool,
    has_hints: bool,
    delays: &'a [f64],
    /// When it last had every price with the list.
    listed: Option<Instant>,
}

impl Client<'_> {
    /// Makes a request, and returns its replica and its seconds.
    fn ask(
        &mut self,
        now: Instant,
        rng: &mut SmallRng,
        terms: &Terms,
        added: &[f64],
    ) -> (usize, f64) {
        let router = &mut self.router;
        let (attempt, &replica) = router.start(now, rng, &Request::default()).unwrap();
        let seconds = (self.delays[replica] + added[replica]) * rng.random_range(0.8..1.2);
        let price = Some(terms.prices[replica]);
        let tolerance = if self.is_tolerant { terms.tolerance } else { 0.0 };
        let hint = LoadHint { spent: SERVICE, service: SERVICE, tolerance, ..LoadHint::default() };
        let hint = self.has_hints.then_some(hint);
        router.finish_at_head(&attempt, now, &Answer { seconds: Some(seconds), price, hint });
        router.set_tolerance(tolerance);
        if self.listed.is_none_or(|at| now >= at + router.profile_life()) {
            let service = self.has_hints.then_some(SERVICE);
            router.set_profiles(now, |replica| {
                Some(Profile { service, price: Some(terms.prices[*replica]), ..Profile::default() })
            });
            self.listed = Some(now);
        }
        (replica, seconds)
    }
}

impl Congestion {
    fn wander(self, added: &mut [f64], rng: &mut SmallRng) {
        let mut step = |from: f64, most: f64| {
            (from + most * rng.random_range(-WANDER..WANDER)).clamp(0.0, most)
        };
        match self {
            Self::None => {}
            Self::Common(most) => added.fill(step(added[0], most)),
            Self::Separate(most) => added.iter_mut().for_each(|own| *own = step(*own, most)),
        }
    }
}

impl Market {
    /// The same, with clients of this k only.
    pub fn with_k(&self, k: f64) -> Self {
        Self { followers: vec![Follower::with_k(k)], ..self.clone() }
    }

    pub fn run(&self, intervals: usize, seed: u64) -> History {
        let replicas = self.targets.len();
        let mut rng = SmallRng::seed_from_u64(seed);
        // A generator of its own, so that every tuning meets the same congestion.
        let mut path = SmallRng::seed_from_u64(!seed);
        let mut added = vec![0.0; replicas];
        let mut now = Instant::now();
        let mut clients: Vec<Client<'_>> = (0..self.clients).map(|n| self.client(n)).collect();
        let mut manager = Manager::new(replicas);
        let mut published = VecDeque::from(vec![self.terms(&manager); self.lag + 1]);
        let routed = self.rate.min(MAX_ROUTED);
        let mut history = Vec::new();
        for interval in 0..intervals {
            let terms = published.pop_front().unwrap();
            self.congestion.wander(&mut added, &mut path);
            let mut counts = vec![0.0; replicas];
            let mut latency = 0.0;
            for _ in 0..routed as usize {
                now += Duration::from_secs_f64(1.0 / routed);
                let client = &mut clients[rng.random_range(0..self.clients)];
                let (replica, seconds) = client.ask(now, &mut rng, &terms, &added);
                let size = self.sizes.map(|spread| spread * rng.sample::<f64, _>(StandardNormal));
                let load = size.map_or(1.0, f64::exp);
                counts[replica] += load;
                manager.count(replica, load);
                latency += seconds / routed;
            }
            let targets = match &self.new_targets {
                Some((from, new)) if interval >= *from => new,
                _ => &self.targets,
            };
            history.push(Interval {
                misses: misses(&chances(&clients, now), targets),
                counted_misses: misses(&counts, targets),
                latency,
                tolerance: terms.tolerance,
                estimate: manager.steering.estimate(),
            });
            manager.round(targets, self.theta, self.sizes.is_some());
            published.push_back(self.terms(&manager));
        }
        History(history)
    }

    fn client(&self, number: usize) -> Client<'_> {
        let Follower { k, is_tolerant } = self.followers[number % self.followers.len()];
        let mut router = Router::new(Rule { k, ..Rule::default() });
        router.set_replicas(0..self.targets.len());
        let delays = &self.delays[number % self.delays.len()];
        Client { router, is_tolerant, has_hints: self.has_hints, delays, listed: None }
    }

    fn terms(&self, manager: &Manager) -> Terms {
        Terms {
            prices: (0..self.targets.len()).map(|replica| manager.price(replica)).collect(),
            tolerance: self.tolerance.unwrap_or(manager.steering.tolerance()),
        }
    }
}

/// For each replica, the sum of the clients' probabilities.
fn chances(clients: &[Client<'_>], now: Instant) -> Vec<f64> {
    let mut sums = vec![0.0; clients[0].delays.len()];
    for (replica, status) in clients.iter().flat_map(|client| client.router.statuses(now)) {
        sums[replica] += status.probability;
    }
    sums
}

/// For each amount, its share less its target's, in points.
pub(super) fn misses(amounts: &[f64], targets: &[f64]) -> Vec<f64> {
    let total: f64 = amounts.iter().sum();
    let weights: f64 = targets.iter().sum();
    let miss = |(amount, target): (&f64, &f64)| 100.0 * (amount / total - target / weights);
    amounts.iter().zip(targets).map(miss).collect()
}
