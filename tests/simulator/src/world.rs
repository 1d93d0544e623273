//! The event loop.

mod clients;
mod servers;
mod shares;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use fareway_formats::wire::{LoadHint, Profile};
use fareway_routing::{Dispatch, Key, Pending, Request, Verdict};
use rand::SeedableRng;
use rand::rngs::SmallRng;
use slab::Slab;

use self::shares::Shares;
use super::balancer::{Balancer, Brain, Sent};
use super::prequal::Report;
use super::replica::Replica;
use super::{Contender, Kind, Scenario};

/// Latencies are in milliseconds, to the end of the body.
#[derive(Clone, Copy, Debug)]
pub struct Outcome {
    pub mean: f64,
    pub p99: f64,
    pub slowest: f64,
    /// For each request, how many were handed back, and how many ran at a second server too.
    pub handed_back: f64,
    pub copies: f64,
    /// For each request, the probes of Fareway's that reached a web server.
    pub probes: f64,
    /// The most points by which a server's share of the requests differs from its share of the
    /// capacity.
    pub miss: f64,
}

impl Outcome {
    /// For each request, how many more the web servers saw.
    pub fn extra(&self) -> f64 {
        self.copies + self.probes
    }
}

struct Client {
    balancer: Balancer,
    /// When it last had the list with its profiles.
    listed: Option<f64>,
    requests: usize,
}

/// A request that has yet to be answered in full.
struct Open<'a> {
    /// Whether it comes after the warm-up.
    is_counted: bool,
    client: usize,
    kind: &'a Kind,
    cost: f64,
    request: Request,
    made: f64,
    /// Absent while it is being called, and once it is done.
    dispatch: Option<Dispatch<World<'a>>>,
    attempts: usize,
    /// The attempts that have yet to end, and the events that name it.
    holders: usize,
}

/// One attempt at one request.
#[derive(Clone, Copy)]
struct Trip {
    open: usize,
    number: usize,
    sent: Sent,
    left: f64,
    /// When it reached the server, and how many were there then.
    arrived: f64,
    met: usize,
    pending: Option<Pending>,
    /// Whether the client gets its answer.
    has_won: bool,
}

/// Who has asked a server whether it is alive.
#[derive(Clone, Copy)]
struct Asker {
    client: usize,
    server: usize,
    key: Option<Key>,
}

/// At a server, the numbers of jobs from this one on are those of probes.
const FIRST_PROBE: usize = usize::MAX / 2;

enum Event {
    Request,
    Deadline { open: usize },
    Arrival { trip: usize },
    NextEnd { server: usize, version: u64 },
    PollEnd { trip: usize },
    HandedBack { trip: usize, hint: Option<LoadHint> },
    Head { trip: usize, hint: Option<LoadHint> },
    Body { trip: usize },
    ProbeArrival { probe: Asker },
    Alive { probe: Asker },
    Probe { client: usize, server: usize },
    Report { client: usize, report: Report },
}

struct World<'a> {
    scenario: &'a Scenario,
    contender: Contender,
    replicas: Vec<Replica>,
    shares: Shares,
    /// The list's profiles, and as of when.
    profiles: (Vec<Profile>, f64),
    /// The clients that are there now, by their keys in `clients`. Those that left stay there.
    present: Vec<usize>,
    clients: Vec<Client>,
    open: Slab<Open<'a>>,
    trips: Slab<Trip>,
    probes_at_work: Slab<Asker>,
    /// The request whose dispatch is being called.
    current: usize,
    /// By the bits of the time, which sort as it does, and then by order of scheduling.
    events: BTreeMap<(u64, u64), Event>,
    scheduled: u64,
    epoch: Instant,
    time: f64,
    /// Traffic has a generator of its own, so that every contender meets the same.
    demand: SmallRng,
    rng: SmallRng,
    requests: usize,
    made: usize,
    latencies: Vec<f64>,
    handed_back: usize,
    worked_on: usize,
    probes: usize,
}

/// Runs `requests` requests of the scenario through the contender's balancers.
pub fn run(scenario: &Scenario, contender: Contender, requests: usize, seed: u64) -> Outcome {
    let mut world = World {
        scenario,
        contender,
        replicas: scenario.servers.iter().copied().map(Replica::new).collect(),
        shares: Shares::new(scenario),
        profiles: (Vec::new(), f64::NEG_INFINITY),
        present: Vec::new(),
        clients: Vec::new(),
        open: Slab::new(),
        trips: Slab::new(),
        probes_at_work: Slab::new(),
        current: 0,
        events: BTreeMap::from([((0, 0), Event::Request)]),
        scheduled: 0,
        epoch: Instant::now(),
        time: 0.0,
        demand: SmallRng::seed_from_u64(seed),
        rng: SmallRng::seed_from_u64(!seed),
        requests,
        made: 0,
        latencies: Vec::with_capacity(requests),
        handed_back: 0,
        worked_on: 0,
        probes: 0,
    };
    world.present = (0..scenario.clients).map(|_| world.new_client()).collect();
    while let Some(((time, _), event)) = world.events.pop_first() {
        world.time = f64::from_bits(time);
        world.handle(event);
    }
    assert!(world.open.is_empty(), "a request was never answered");
    let mut latencies = world.latencies;
    latencies.sort_by(f64::total_cmp);
    Outcome {
        mean: latencies.iter().sum::<f64>() / latencies.len() as f64,
        p99: latencies[latencies.len() * 99 / 100],
        slowest: latencies[latencies.len() - 1],
        handed_back: world.handed_back as f64 / requests as f64,
        copies: (world.worked_on - requests) as f64 / requests as f64,
        probes: world.probes as f64 / requests as f64,
        miss: world.shares.miss(),
    }
}

impl World<'_> {
    fn now(&self) -> Instant {
        self.epoch + Duration::from_secs_f64(self.time)
    }

    fn at(&mut self, time: f64, event: Event) {
        self.scheduled += 1;
        self.events.insert((time.max(self.time).to_bits(), self.scheduled), event);
    }

    /// Sends a message to or from a server. Nothing passes while that is frozen.
    fn carry(&mut self, server: usize, event: Event) {
        let way = self.scenario.servers[server].distance / 2.0;
        self.at(self.scenario.thaw(server, self.time) + way, event);
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Request => self.on_request(),
            Event::Deadline { open } => {
                self.dispatch(open, |dispatch, world| dispatch.on_deadline(world.now(), world));
                self.release(open);
            }
            Event::Arrival { trip } => self.on_arrival(trip),
            Event::NextEnd { server, version } if version == self.replicas[server].version => {
                let (ended, begun) = self.replicas[server].server.end(self.time);
                self.on_end(ended);
                begun.into_iter().for_each(|trip| self.on_begin(trip));
                self.await_end(server);
            }
            Event::NextEnd { .. } => {}
            Event::PollEnd { trip } => {
                self.replicas[self.trips[trip].sent.server].long_polls -= 1;
                self.on_end(trip);
            }
            Event::HandedBack { trip, hint } => {
                self.on_head(trip, hint, Verdict::HandedBack);
                self.on_body(trip, false);
            }
            Event::Head { trip, hint } => self.on_head(trip, hint, Verdict::Good),
            Event::Body { trip } => self.on_body(trip, true),
            Event::ProbeArrival { probe } => self.on_probe_arrival(probe),
            Event::Alive { probe: Asker { client, server, key } } => {
                let now = self.now();
                self.clients[client].balancer.on_heard(now, server, key);
            }
            Event::Probe { client, server } => {
                let replica = &self.replicas[server];
                let spec = &self.scenario.servers[server];
                let in_flight = replica.in_flight();
                let latency = replica.latencies.at(in_flight) + spec.distance;
                let report = Report { server, in_flight, latency };
                self.carry(server, Event::Report { client, report });
            }
            Event::Report { client, report } => {
                if let Brain::Rival(chooser, _) = &mut self.clients[client].balancer.brain {
                    chooser.prequal.iter_mut().for_each(|pool| pool.on_report(self.time, report));
                }
            }
        }
    }
}
