//! Scenarios drawn by chance, so that the router is not fitted to a few that someone thought of.

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::{Discipline, Kind, Scenario, ServerSpec, Spread, Traffic};

impl Scenario {
    /// The scenario of this number. Even numbers are for tuning, and odd ones for reporting.
    pub fn drawn(number: u64) -> Self {
        let rng = &mut SmallRng::seed_from_u64(number);
        let traffic = traffic(rng);
        let service = between(rng, 0.005, 1.0) / traffic.mean_cost();
        let discipline = pick(
            rng,
            &[Discipline::Queue, Discipline::Queue, Discipline::Share, Discipline::Batch],
        );
        let workers = between(rng, 1.0, 17.0);
        // By what factors the servers may differ in speed and in size, and how far they may be.
        let speeds = pick(rng, &[1.0, 2.0, 4.0]);
        let sizes = pick(rng, &[1.0, 1.0, 3.0]);
        let reach = pick(rng, &[0.001, 0.001, 0.05, 0.3]);
        let count = between(rng, 2.0, 25.0) as usize;
        let server = |_| ServerSpec {
            distance: between(rng, reach / 20.0, reach),
            service: service * between(rng, 1.0, speeds),
            workers: (workers * between(rng, 1.0, sizes)) as usize,
            discipline,
        };
        let servers = (0..count).map(server).collect();
        let clients = pick(rng, &[1, 1, 2, 4, 10, 20, 100]);
        let busy = rng.random_range(0.3..0.9);
        let mut scenario = Self::new("drawn", servers, traffic, clients, busy);
        scenario.has_agents = rng.random_bool(0.5);
        if busy < 0.6 && count >= 4 && rng.random_bool(0.3) {
            scenario.slowdown = Some((4.0, between(rng, 1000.0, 4000.0) / scenario.rate));
        }
        if rng.random_bool(0.15) {
            let share = rng.random_range(0.02..0.2);
            let least = 30.0 * service * scenario.traffic.mean_cost();
            let seconds = between(rng, 1.0, 10.0).max(least);
            scenario.traffic = scenario.traffic.with_long_polls(share, seconds);
            scenario.rate /= 1.0 - share;
        } else if scenario.traffic.0.len() == 1 && rng.random_bool(0.2) {
            // Long requests that do work, as a language model's are.
            let factor = between(rng, 1.0, 10.0) / service;
            scenario.servers.iter_mut().for_each(|server| server.service *= factor);
            scenario.slowdown = scenario.slowdown.map(|(by, period)| (by, period * factor));
            let share = rng.random_range(0.02..0.5);
            scenario.traffic = scenario.traffic.with_trifles(share);
            scenario.rate /= factor * (1.0 - share);
        }
        scenario
    }
}

fn traffic(rng: &mut SmallRng) -> Traffic {
    let sigma = rng.random_range(0.2..1.2);
    let spread = pick(rng, &[Spread::None, Spread::Exponential, Spread::LogNormal(sigma)]);
    let middling = rng.random_range(0.1..0.4);
    let expensive = between(rng, 0.005, 0.08);
    let kinds = [
        ("/assets/", 1.0 - middling - expensive, 1.0),
        ("/pages/", middling, between(rng, 3.0, 30.0)),
        ("/reports/", expensive, between(rng, 40.0, 400.0)),
    ];
    let kind = |(path, share, cost)| Kind { path, share, cost, spread, ..Kind::PAGE };
    let mixed = Traffic(kinds.map(kind).into());
    match rng.random_range(0..6) {
        0 | 1 => Traffic(vec![Kind { spread, ..Kind::PAGE }]),
        2 | 3 => mixed,
        4 => mixed.behind_one_path(),
        _ => Traffic::streams(spread),
    }
}

/// A number whose logarithm is spread evenly.
fn between(rng: &mut SmallRng, least: f64, most: f64) -> f64 {
    least * (most / least).powf(rng.random())
}

fn pick<T: Copy>(rng: &mut SmallRng, choices: &[T]) -> T {
    *choices.choose(rng).expect("there are choices")
}
