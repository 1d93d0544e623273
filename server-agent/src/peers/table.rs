//! What an agent knows of its peers, and how it chooses among them. No I/O happens here.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::{SocketAddr, SocketAddrV4};
use std::time::{Duration, Instant};

use fareway_formats::address::BaseUrl;
use fareway_formats::well_known::Condition;
use fareway_formats::wire::Profile;
use fareway_support::control::Rescuers;
use rand::{Rng, RngExt};
use serde::{Deserialize, Serialize};

use fareway_routing::rendezvous;

/// A peer that has said nothing for this long is forgotten.
const SILENCE: Duration = Duration::from_millis(2500);
/// Seconds that a request is taken to need, by an agent that has served none.
const USUAL_SERVICE: f64 = 0.05;
/// In the capacity selector, the smallest peer's turns in each round, and the most for any.
const MIN_TURNS: f64 = 6.0;
const MAX_TURNS: f64 = 600.0;
const HALF_TURN: f64 = 0.5;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Selector {
    LeastLoaded,
    /// With a chance in inverse proportion to load.
    Inverse,
    /// By the client's address and port alone, this agent included.
    Hash,
    /// Whichever has the most of its capacity left in this round.
    Capacity,
}

/// What an agent says of itself.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct PeerState {
    pub(crate) serving: bool,
    pub(crate) load: f64,
    /// Requests a second.
    pub(crate) capacity: Option<f64>,
    #[serde(rename = "discount")]
    pub(crate) price: f64,
    /// Its address and port, if it exchanges packets.
    pub(crate) packets: Option<SocketAddrV4>,
    /// What the list should say of it. Older agents omit it.
    #[serde(default)]
    pub(crate) profile: Option<Profile>,
    /// Its own rescuers, if it has any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) rescuers: Option<Rescuers>,
}

pub(crate) struct Peer {
    pub(crate) url: BaseUrl,
    pub(crate) state: PeerState,
    heard: Instant,
    /// About how many of the clients passed to it were still there at `passed_at`.
    passed: f64,
    passed_at: Instant,
    /// How many were there when it last told its load, which already counts those.
    passed_then: f64,
    /// Its turns so far in the capacity selector's round.
    turns: f64,
    passed_in_all: u64,
    /// Set when it fails, until it is heard from again.
    down: bool,
}

#[derive(Serialize)]
pub(crate) struct PeerView {
    pub(crate) url: BaseUrl,
    pub(crate) usable: bool,
    pub(crate) load: f64,
    pub(crate) capacity: Option<f64>,
    pub(crate) passed: u64,
}

impl Peer {
    fn is_usable(&self, now: Instant) -> bool {
        self.state.serving && !self.down && now < self.heard + SILENCE
    }

    /// `service` is the seconds that a request takes.
    fn passed(&self, now: Instant, service: f64) -> f64 {
        self.passed * (-now.saturating_duration_since(self.passed_at).as_secs_f64() / service).exp()
    }
}

/// The choosing agent itself.
pub(super) struct Own<'a> {
    /// `None` if it cannot serve.
    pub(super) url: Option<&'a BaseUrl>,
    pub(super) load: f64,
    pub(super) capacity: Option<f64>,
    /// Seconds that a request takes here, and so presumably at a peer.
    pub(super) service: Option<f64>,
    /// Whether it keeps a client that no peer would serve better.
    pub(super) competes: bool,
}

#[derive(Default)]
pub(crate) struct Table {
    peers: BTreeMap<BaseUrl, Peer>,
    /// Peers to which no connection is open, so that their death would go unnoticed.
    unwatched: BTreeSet<BaseUrl>,
    service: Option<f64>,
}

impl Table {
    pub(super) fn on_state(&mut self, now: Instant, url: BaseUrl, state: PeerState) {
        let old = self.peers.remove(&url);
        let down = self.unwatched.contains(&url);
        let passed_then = old.as_ref().map_or(0.0, |old| old.passed(now, self.service()));
        let (turns, passed_in_all) = old.map_or((0.0, 0), |old| (old.turns, old.passed_in_all));
        self.peers.insert(
            url.clone(),
            Peer {
                url,
                state,
                heard: now,
                passed: passed_then,
                passed_at: now,
                passed_then,
                turns,
                passed_in_all,
                down,
            },
        );
    }

    fn service(&self) -> f64 {
        self.service.unwrap_or(USUAL_SERVICE)
    }

    /// Takes a fresher figure of a peer's load.
    pub(crate) fn on_load(&mut self, now: Instant, url: &BaseUrl, load: f64) {
        let service = self.service();
        if let Some(peer) = self.peers.get_mut(url) {
            peer.state.load = load;
            peer.passed_then = peer.passed(now, service);
        }
    }

    pub(super) fn set_watched(&mut self, url: &BaseUrl, is_watched: bool) {
        if is_watched {
            self.unwatched.remove(url);
        } else {
            self.unwatched.insert(url.clone());
            self.on_failure(url);
        }
    }

    pub(crate) fn on_failure(&mut self, url: &BaseUrl) {
        self.peers.get_mut(url).into_iter().for_each(|peer| peer.down = true);
    }

    pub(super) fn is_heard(&self, now: Instant, url: &BaseUrl) -> bool {
        self.peers.get(url).is_some_and(|peer| now < peer.heard + SILENCE)
    }

    /// Forgets peers that are silent or no longer `listed`.
    pub(super) fn prune(&mut self, now: Instant, listed: impl Fn(&BaseUrl) -> bool) {
        self.peers.retain(|url, peer| listed(url) && now < peer.heard + SILENCE);
        self.unwatched.retain(&listed);
    }

    pub(crate) fn peers(&self) -> impl Iterator<Item = &Peer> {
        self.peers.values()
    }

    /// How peers say that they are.
    pub(crate) fn conditions(&self) -> HashMap<BaseUrl, Condition> {
        let condition = |state: &PeerState| Condition {
            profile: Profile { price: Some(state.price), ..state.profile.unwrap_or_default() },
            serving: Some(state.serving),
        };
        self.peers().map(|peer| (peer.url.clone(), condition(&peer.state))).collect()
    }

    pub(crate) fn profiles(&self) -> Vec<(BaseUrl, Profile)> {
        self.peers().filter_map(|peer| Some((peer.url.clone(), peer.state.profile?))).collect()
    }

    pub(crate) fn rescuers(&self) -> Vec<Rescuers> {
        let told = self.peers().filter_map(|peer| peer.state.rescuers.as_ref()?.bounded());
        told.take(Rescuers::MAX_REPLICAS).collect()
    }

    pub(crate) fn views(&self, now: Instant) -> Vec<PeerView> {
        let view = |peer: &Peer| PeerView {
            url: peer.url.clone(),
            usable: peer.is_usable(now),
            load: peer.state.load,
            capacity: peer.state.capacity,
            passed: peer.passed_in_all,
        };
        self.peers().map(view).collect()
    }

    pub(super) fn pick(
        &mut self,
        now: Instant,
        selector: Selector,
        own: &Own<'_>,
        client: SocketAddr,
        usable: impl Fn(&Peer) -> bool,
        rng: &mut impl Rng,
    ) -> Option<BaseUrl> {
        self.service = own.service;
        let service = self.service();
        // One that has never had to queue is taken to be as large as the largest that has.
        let known = self.peers().map(|peer| peer.state.capacity).chain([own.capacity]).flatten();
        let largest = known.reduce(f64::max).unwrap_or(1.0);
        let capacity = |peer: &Peer| peer.state.capacity.unwrap_or(largest);
        let load = |peer: &Peer| peer.state.load + peer.passed(now, service) - peer.passed_then;
        let relative = |peer: &Peer| (load(peer).max(0.0) + 1.0) / capacity(peer);
        let own_relative = if own.competes {
            (own.load + 1.0) / own.capacity.unwrap_or(largest)
        } else {
            f64::INFINITY
        };
        let mut peers: Vec<&mut Peer> =
            self.peers.values_mut().filter(|peer| peer.is_usable(now) && usable(peer)).collect();
        // The lowest score wins, and `None` is out of the running.
        let scores: Vec<Option<f64>> = match selector {
            Selector::LeastLoaded => peers
                .iter()
                .map(|peer| Some(relative(peer)).filter(|&load| load < own_relative))
                .collect(),
            Selector::Inverse => {
                let draw =
                    |load: f64| (load < own_relative).then(|| -rng.random::<f64>().ln() * load);
                peers.iter().map(|peer| relative(peer)).map(draw).collect()
            }
            Selector::Hash => {
                let own_score = own.url.map_or(f64::INFINITY, |url| rendezvous::score(client, url));
                peers
                    .iter()
                    .map(|peer| {
                        Some(rendezvous::score(client, &peer.url))
                            .filter(|&score| score < own_score)
                    })
                    .collect()
            }
            Selector::Capacity => {
                let smallest =
                    peers.iter().map(|peer| capacity(peer)).fold(f64::INFINITY, f64::min);
                let left = |peer: &Peer| {
                    (capacity(peer) / smallest * MIN_TURNS).min(MAX_TURNS) - peer.turns
                };
                // A part of a turn is carried into the next round, so that shares are exact.
                if peers.iter().all(|peer| left(peer) < HALF_TURN) {
                    peers.iter_mut().for_each(|peer| peer.turns = (-left(peer)).min(HALF_TURN));
                }
                peers.iter().map(|peer| Some(-left(peer))).collect()
            }
        };
        let scored = peers.into_iter().zip(scores).filter_map(|(peer, score)| Some((peer, score?)));
        let (peer, _) = scored.min_by(|a, b| a.1.total_cmp(&b.1))?;
        peer.passed = peer.passed(now, service) + 1.0;
        peer.passed_at = now;
        peer.turns += 1.0;
        peer.passed_in_all += 1;
        Some(peer.url.clone())
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand::rngs::SmallRng;

    use super::*;

    fn url(host: &str) -> BaseUrl {
        format!("http://{host}").parse().unwrap()
    }

    /// How many of `count` clients go to a, b, c and nowhere, when each peer has (load, capacity).
    fn picks(selector: Selector, own_load: f64, peers: [(f64, f64); 3], count: u16) -> [u32; 4] {
        let mut table = Table::default();
        let mut rng = SmallRng::seed_from_u64(1);
        let mut now = Instant::now();
        let own_url = url("own");
        let mut counts = [0; 4];
        let own = Own {
            url: Some(&own_url),
            load: own_load,
            capacity: Some(100.0),
            service: None,
            competes: true,
        };
        for port in 0..count {
            now += Duration::from_secs(2);
            for (host, (load, capacity)) in ["a", "b", "c"].into_iter().zip(peers) {
                let state = PeerState {
                    serving: true,
                    profile: None,
                    rescuers: None,
                    load,
                    capacity: Some(capacity),
                    price: 1.0,
                    packets: None,
                };
                table.on_state(now, url(host), state);
            }
            let picked =
                table.pick(now, selector, &own, ([192, 0, 2, 1], port).into(), |_| true, &mut rng);
            counts
                [picked.map_or(3, |url| usize::from(url.origin().host().as_bytes()[0] - b'a'))] +=
                1;
        }
        assert_eq!(
            table.pick(
                now + SILENCE,
                selector,
                &own,
                ([192, 0, 2, 1], 1).into(),
                |_| true,
                &mut rng
            ),
            None
        );
        counts
    }

    #[test]
    fn load_is_judged_against_capacity_and_a_busier_peer_is_left_alone() {
        let peers = [(2.0, 100.0), (3.0, 400.0), (30.0, 100.0)];
        assert_eq!(picks(Selector::LeastLoaded, 9.0, peers, 100), [0, 100, 0, 0]);
        assert_eq!(picks(Selector::LeastLoaded, 0.0, peers, 100), [0, 0, 0, 100]);
        let [a, b, c, none] = picks(Selector::Inverse, 9.0, peers, 4000);
        assert!(a.abs_diff(1000) < 100 && b.abs_diff(3000) < 100 && c + none == 0);
    }

    #[test]
    fn the_hash_ignores_load_and_includes_the_agent_itself() {
        let counts = picks(Selector::Hash, 9.0, [(0.0, 1.0), (9.0, 1.0), (99.0, 1.0)], 4000);
        assert!(counts.iter().all(|count| count.abs_diff(1000) < 100), "{counts:?}");
    }

    #[test]
    fn the_selector_deals_each_round_by_capacity() {
        let peers = [(0.0, 120.0), (0.0, 200.0), (0.0, 340.0)];
        assert_eq!(picks(Selector::Capacity, 0.0, peers, 7), [0, 0, 7, 0]);
        assert_eq!(picks(Selector::Capacity, 0.0, peers, 66), [12, 20, 34, 0]);
    }

    #[test]
    fn the_selectors_shares_are_not_rounded() {
        for capacities in [[100, 108, 125], [900, 1100, 1300], [70, 71, 1000]] {
            let peers = capacities.map(|capacity| (0.0, f64::from(capacity)));
            let counts = picks(Selector::Capacity, 0.0, peers, 10 * capacities.iter().sum::<u16>());
            for (count, capacity) in counts.into_iter().zip(capacities) {
                let error = f64::from(count) / f64::from(10 * capacity) - 1.0;
                assert!(error.abs() < 0.01, "{counts:?}");
            }
        }
    }
}
