//! The textbook ways to choose a host. They lighten nothing: the full version comes first, and
//! they order the hosts within each version.

use std::collections::HashMap;
use std::hash::Hash;

use parking_lot::Mutex;

use super::{Candidate, Policy, Request, sort_by_key};
use fareway_routing::rendezvous::{self, hash};

/// LARD moves a path off a host with more connections than the high mark when another has fewer
/// than the low one, and in any case at twice the high mark.
const LARD_LOW: u32 = 8;
const LARD_HIGH: u32 = 24;
/// The most paths, or sets of candidates, that are remembered; past it, all are forgotten.
const MEMORY: usize = 100_000;

pub(super) fn all() -> Vec<(&'static str, Box<dyn Policy>)> {
    let by = |score| Box::new(ByScore(score)) as Box<dyn Policy>;
    vec![
        ("random", by(|request, candidate| draw(request.seed, candidate))),
        ("round-robin", Box::new(Rotation { weighted: false, credits: Mutex::default() })),
        ("weighted-round-robin", Box::new(Rotation { weighted: true, credits: Mutex::default() })),
        ("least-connections", by(|_, candidate| candidate.connections().into())),
        ("weighted-least-connections", by(|_, c| f64::from(c.connections() + 1) / c.weight())),
        // A host with no recent time comes first, and so gets one.
        ("fastest-response", by(|_, candidate| candidate.on_host.typical.unwrap_or(0.0))),
        ("bandwidth", by(|_, candidate| candidate.physical.host.recent_bytes() as f64)),
        (
            "client-hash",
            by(|request, candidate| draw(request.client, candidate) / candidate.weight()),
        ),
        ("url-hash", by(|request, candidate| draw(request.path, candidate) / candidate.weight())),
        ("lard", Box::new(Lard::default())),
    ]
}

fn draw(key: impl Hash, candidate: &Candidate<'_>) -> f64 {
    rendezvous::score(key, candidate.host())
}

/// The lowest score first, with ties broken at random.
fn by_score(
    request: &Request<'_>,
    candidates: &mut [Candidate<'_>],
    score: impl Fn(&Candidate<'_>) -> f64,
) {
    sort_by_key(candidates, |candidate| {
        [-candidate.quality(), score(candidate), draw(request.seed, candidate)]
    });
}

/// How many of the sorted candidates are of the first version.
fn hosts_of_first_version(candidates: &[Candidate<'_>]) -> usize {
    candidates.iter().take_while(|candidate| candidate.quality() == candidates[0].quality()).count()
}

struct ByScore(fn(&Request<'_>, &Candidate<'_>) -> f64);

impl Policy for ByScore {
    fn rank(&self, request: &Request<'_>, candidates: &mut [Candidate<'_>]) {
        by_score(request, candidates, |candidate| self.0(request, candidate));
    }
}

/// Smooth round robin: each turn every host earns its weight, and the richest pays for all.
struct Rotation {
    weighted: bool,
    /// For each set of hosts, their credits.
    credits: Mutex<HashMap<u64, Vec<f64>>>,
}

impl Policy for Rotation {
    fn rank(&self, _: &Request<'_>, candidates: &mut [Candidate<'_>]) {
        sort_by_key(candidates, |candidate| [-candidate.quality()]);
        let count = hosts_of_first_version(candidates);
        let hosts = &mut candidates[..count];
        let weight =
            |candidate: &Candidate<'_>| if self.weighted { candidate.weight() } else { 1.0 };
        let mut all = self.credits.lock();
        if all.len() >= MEMORY {
            all.clear();
        }
        let credits =
            all.entry(hash(hosts.iter().map(Candidate::host).collect::<Vec<_>>())).or_default();
        credits.resize(count, 0.0);
        credits.iter_mut().zip(&*hosts).for_each(|(credit, host)| *credit += weight(host));
        if let Some(richest) = (0..count).rev().max_by(|&a, &b| credits[a].total_cmp(&credits[b])) {
            credits[richest] -= hosts.iter().map(weight).sum::<f64>();
            hosts.rotate_left(richest);
        }
    }
}

/// Locality-aware request distribution: a path stays with one host, whose cache then holds it,
/// until that host is overloaded.
#[derive(Default)]
struct Lard(Mutex<HashMap<u64, u64>>);

impl Policy for Lard {
    fn rank(&self, request: &Request<'_>, candidates: &mut [Candidate<'_>]) {
        by_score(request, candidates, |candidate| candidate.connections().into());
        let Some(least) = candidates.first().map(Candidate::connections) else { return };
        let mut homes = self.0.lock();
        if homes.len() >= MEMORY {
            homes.clear();
        }
        let home = homes.entry(hash(request.path)).or_default();
        let keeps_it = |candidate: &Candidate<'_>| {
            let load = candidate.connections();
            let overloaded = load > LARD_HIGH && least < LARD_LOW || load >= 2 * LARD_HIGH;
            hash(candidate.host()) == *home && !overloaded
        };
        if let Some(at) = candidates[..hosts_of_first_version(candidates)].iter().position(keeps_it)
        {
            candidates[..=at].rotate_right(1);
        }
        *home = hash(candidates[0].host());
    }
}
