//! A backend and its visitors around an [`Admission`], in virtual time.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use fareway_routing::Class;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::load::admission::{Admission, Pass, Ticket};
use crate::load::claim::{Claim, Priority};

/// Seconds in a step.
const STEP: f64 = 0.001;

/// What a backend does with more requests than it has workers.
#[derive(Clone, Copy, Debug)]
pub(super) enum Backend {
    Queue(usize),
    Share(usize),
    /// It shares them, and each request past them wastes 2% more.
    Thrash(usize),
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Request {
    pub(super) path: &'static str,
    /// Seconds on a worker, or else of a wait that needs none.
    pub(super) work: f64,
    pub(super) needs_worker: bool,
    pub(super) priority: Priority,
    pub(super) client: u32,
    /// Seconds into the run, and how many it then took.
    pub(super) arrived: f64,
    pub(super) latency: f64,
    /// The part of that in the agent's queue.
    pub(super) held: f64,
    pub(super) is_served: bool,
}

impl Ticket for Request {
    fn is_abandoned(&self) -> bool {
        false
    }
}

/// Draws a step's requests.
pub(super) struct Visitors {
    pub(super) rng: SmallRng,
    pub(super) time: f64,
    /// The requests that have not ended.
    pub(super) outstanding: usize,
    new: Vec<Request>,
}

impl Visitors {
    pub(super) fn exponential(&mut self, mean: f64) -> f64 {
        -mean * (1.0 - self.rng.random::<f64>()).ln()
    }

    /// Adds one request, from a new client.
    pub(super) fn ask(&mut self, path: &'static str, work: f64) -> &mut Request {
        self.outstanding += 1;
        self.new.push_mut(Request {
            path,
            work,
            needs_worker: true,
            priority: Priority::USUAL,
            client: self.rng.random(),
            arrived: self.time,
            latency: 0.0,
            held: 0.0,
            is_served: false,
        })
    }

    /// Calls `ask` if this step ends one of `rate` even intervals a second.
    pub(super) fn evenly(&mut self, rate: f64, ask: impl Fn(&mut Self)) {
        if (self.time * rate).floor() > ((self.time - STEP) * rate).floor() {
            ask(self);
        }
    }

    /// Calls `ask` as often as a Poisson process of `rate` a second does in this step.
    pub(super) fn at(&mut self, rate: f64, ask: impl Fn(&mut Self)) {
        let mut time = self.exponential(1.0 / rate);
        while time < STEP {
            ask(self);
            time += self.exponential(1.0 / rate);
        }
    }
}

pub(super) struct Run {
    pub(super) requests: Vec<Request>,
    /// When a limit was first set.
    pub(super) found: Option<f64>,
    /// When the overload was first taken as proven, from which on versions may be lightened.
    pub(super) proven: Option<f64>,
    pub(super) is_limiting_at_end: bool,
}

/// Has `visit` make requests for this many `seconds`, and waits for all of them.
pub(super) fn run(backend: Backend, seconds: f64, seed: u64, visit: impl Fn(&mut Visitors)) -> Run {
    let start = Instant::now();
    let mut admission = Admission::<Request>::new(Duration::from_secs(10), start);
    let mut visitors =
        Visitors { rng: SmallRng::seed_from_u64(seed), time: 0.0, outstanding: 0, new: Vec::new() };
    let mut running: VecDeque<(Request, Pass)> = VecDeque::new();
    let mut run =
        Run { requests: Vec::new(), found: None, proven: None, is_limiting_at_end: false };
    while visitors.time < seconds || visitors.outstanding > 0 {
        visitors.time += STEP;
        let now = start + Duration::from_secs_f64(visitors.time);
        if visitors.time < seconds {
            visit(&mut visitors);
            run.is_limiting_at_end = admission.limit().is_some();
        }
        let mut ended = Vec::new();
        work(backend, &mut running);
        running.retain(|&(request, pass)| {
            if request.work <= 0.0 {
                admission.finish(now, pass, true);
                ended.push(Request { is_served: true, ..request });
            }
            request.work > 0.0
        });
        admission.look(now);
        let mut arrivals = visitors.new.drain(..);
        loop {
            while let Some((request, pass)) = admission.next_decision(now) {
                let held = visitors.time - request.arrived;
                running.extend(pass.map(|pass| (Request { held, ..request }, pass)));
                ended.extend(pass.is_none().then_some(request));
            }
            let Some(request) = arrivals.next() else { break };
            let class = Class::of("GET", request.path);
            let claim = Claim::new(request.priority, request.client.to_be_bytes().into());
            match admission.arrive(now, class, claim) {
                Some(pass) => running.push_back((request, pass)),
                None => admission.enqueue(now, class, claim, request),
            }
        }
        drop(arrivals);
        visitors.outstanding -= ended.len();
        let timed =
            |request: Request| Request { latency: visitors.time - request.arrived, ..request };
        run.requests.extend(ended.into_iter().map(timed));
        run.proven = run.proven.or(admission.is_proven().then_some(visitors.time));
        run.found = run.found.or(admission.limit().map(|_| visitors.time));
    }
    run
}

fn work(backend: Backend, running: &mut VecDeque<(Request, Pass)>) {
    let count = || running.iter().filter(|(request, _)| request.needs_worker).count() as f64;
    let (mut free, speed) = match backend {
        Backend::Queue(workers) => (workers, 1.0),
        Backend::Share(workers) => (usize::MAX, (workers as f64 / count()).min(1.0)),
        Backend::Thrash(workers) => {
            let excess = (count() - workers as f64).max(0.0);
            (usize::MAX, workers as f64 / (workers as f64 + excess) / (1.0 + 0.02 * excess))
        }
    };
    for (request, _) in running {
        if !request.needs_worker {
            request.work -= STEP;
        } else if free > 0 {
            free -= 1;
            request.work -= STEP * speed;
        }
    }
}
