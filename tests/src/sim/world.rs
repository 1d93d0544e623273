//! The event loop.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use fareway_shared::routing::{Answer, Attempt};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rand_distr::Exp1;

use super::chooser::Chooser;
use super::server::Server;
use super::{Method, Scenario};

/// The part of the requests, at the start, that only warms the balancers up.
const WARM_UP: f64 = 0.2;

/// Latencies in milliseconds.
#[derive(Clone, Copy, Debug)]
pub struct Outcome {
    pub mean: f64,
    pub p99: f64,
}

/// One attempt at one request.
#[derive(Clone, Copy)]
struct Trip {
    request: usize,
    client: usize,
    server: usize,
    attempt: Option<Attempt>,
    sent: f64,
    /// When it reached the server, and its place there.
    arrived: (f64, u32),
}

enum Event {
    Request,
    Arrive(Trip),
    Finish(Trip),
    Answer(Trip, Answer),
    Late(Trip),
}

struct World<'a> {
    scenario: &'a Scenario,
    servers: Vec<Server<Trip>>,
    on_the_way: Vec<u32>,
    clients: Vec<Chooser>,
    /// By the bits of the time, which sort as it does, and then by order of scheduling.
    events: BTreeMap<(u64, u64), Event>,
    scheduled: u64,
    epoch: Instant,
    time: f64,
    rng: SmallRng,
    /// When each request was made, and how long its first answer took.
    requests: Vec<(f64, Option<f64>)>,
}

/// Runs `requests` requests of the scenario through balancers that use `method`.
pub fn run(scenario: &Scenario, method: Method, requests: usize, seed: u64) -> Outcome {
    let (mut rng, count) = (SmallRng::seed_from_u64(seed), scenario.servers.len());
    let mut world = World {
        scenario,
        servers: scenario.servers.iter().copied().map(Server::new).collect(),
        on_the_way: vec![0; count],
        clients: (0..scenario.clients).map(|_| Chooser::new(method, count, &mut rng)).collect(),
        events: BTreeMap::from([((0, 0), Event::Request)]),
        scheduled: 0,
        epoch: Instant::now(),
        time: 0.0,
        rng,
        requests: Vec::with_capacity(requests),
    };
    while let Some(((time, _), event)) = world.events.pop_first() {
        world.time = f64::from_bits(time);
        world.handle(event, requests);
    }
    let measured = &world.requests[(requests as f64 * WARM_UP) as usize..];
    let mut latencies: Vec<f64> =
        measured.iter().map(|(_, latency)| latency.unwrap() * 1e3).collect();
    latencies.sort_by(f64::total_cmp);
    Outcome {
        mean: latencies.iter().sum::<f64>() / latencies.len() as f64,
        p99: latencies[latencies.len() * 99 / 100],
    }
}

impl World<'_> {
    fn after(&mut self, delay: f64, event: Event) {
        self.scheduled += 1;
        self.events.insert(((self.time + delay).to_bits(), self.scheduled), event);
    }

    fn handle(&mut self, event: Event, requests: usize) {
        let (time, now) = (self.time, self.epoch + Duration::from_secs_f64(self.time));
        match event {
            Event::Request => {
                let (request, client) =
                    (self.requests.len(), self.rng.random_range(0..self.clients.len()));
                self.requests.push((time, None));
                let truth = |s: usize| {
                    self.servers[s].expected(self.on_the_way[s], self.scenario.slowness(s, time))
                };
                let (server, attempt) =
                    self.clients[client].choose((time, now), &mut self.rng, truth);
                let trip = Trip { request, client, server, attempt, sent: time, arrived: (0.0, 0) };
                self.send(trip);
                attempt.into_iter().for_each(|attempt| {
                    self.after(attempt.late_after.as_secs_f64(), Event::Late(trip))
                });
                if self.requests.len() < requests {
                    let gap = self.rng.sample::<f64, _>(Exp1) / self.scenario.rate;
                    self.after(gap, Event::Request);
                }
            }
            Event::Late(trip) => {
                let first = trip.attempt.filter(|_| self.requests[trip.request].1.is_none());
                if let Some((server, attempt)) = first
                    .and_then(|first| self.clients[trip.client].hedge(now, &mut self.rng, &first))
                {
                    self.send(Trip { server, attempt, sent: time, ..trip });
                }
            }
            Event::Arrive(trip) => {
                self.on_the_way[trip.server] -= 1;
                let server = &mut self.servers[trip.server];
                let started = server.arrive(Trip { arrived: (time, server.present + 1), ..trip });
                self.work(started);
            }
            Event::Finish(trip) => {
                let server = &mut self.servers[trip.server];
                let (hint, next) = server.finish(now, trip.arrived.1, time - trip.arrived.0);
                let back = server.spec.distance / 2.0;
                let hint = hint.filter(|_| self.scenario.has_agents);
                self.after(
                    back,
                    Event::Answer(
                        trip,
                        Answer { seconds: Some(time + back - trip.sent), discount: None, hint },
                    ),
                );
                self.work(next);
            }
            Event::Answer(trip, answer) => {
                self.clients[trip.client].on_answer((time, now), trip.server, trip.attempt, answer);
                let (made, latency) = &mut self.requests[trip.request];
                latency.get_or_insert(time - *made);
            }
        }
    }

    fn send(&mut self, trip: Trip) {
        self.on_the_way[trip.server] += 1;
        self.after(self.servers[trip.server].spec.distance / 2.0, Event::Arrive(trip));
    }

    fn work(&mut self, trip: Option<Trip>) {
        let Some(trip) = trip else { return };
        let mean =
            self.servers[trip.server].spec.service * self.scenario.slowness(trip.server, self.time);
        let service = self.rng.sample::<f64, _>(Exp1) * mean;
        self.after(service, Event::Finish(trip));
    }
}
