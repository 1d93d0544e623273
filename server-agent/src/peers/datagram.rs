//! What one agent tells another of itself, whether by UDP or by HTTP.
//!
//! A datagram counts once, if it is recent and has not been overtaken. So the agents' clocks must
//! agree to within half a minute, and may step within that.

use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use fareway_formats::address::BaseUrl;
use serde::{Deserialize, Serialize};

use super::Peers;
use super::signature::{CLOCK_SLACK, since_1970};
use super::table::PeerState;

/// The most senders remembered; only a holder of the token can add any.
const MAX_SENDERS: usize = 65_536;
const SIGNATURE_BYTES: usize = 32;
const SUBJECT: &[u8] = b"gossip 1";
/// Datagrams come each second, so a longer gap than this means that they do not get through. It
/// leaves time to ask another way before the peer is forgotten.
const MISSED_AFTER: Duration = Duration::from_millis(1500);
/// Microseconds. A datagram that is further behind the last was not overtaken: its clock has stepped.
const MAX_OVERTAKING: u64 = 500_000;
/// How many of a sender's datagrams are remembered, so that none can be played again.
const MAX_SEEN: usize = 1024;

#[derive(Serialize, Deserialize)]
pub(super) struct Datagram {
    pub(super) url: BaseUrl,
    /// Microseconds since 1970.
    sent: u64,
    pub(super) wants_answer: bool,
    #[serde(flatten)]
    state: PeerState,
    /// Addresses that turned out to be client agents'.
    agents: Vec<IpAddr>,
}

/// How a datagram came.
#[derive(Clone, Copy)]
pub(super) enum Way {
    Udp,
    Http,
    /// By HTTP, from a peer that says that it gets no UDP from this agent.
    HttpMissingUdp,
}

#[derive(Default)]
struct Sender {
    /// The time in its latest datagram.
    latest: u64,
    /// The times in all that are recent enough to be played again.
    seen: VecDeque<u64>,
    heard_by_udp: Option<Instant>,
    missed_our_udp: Option<Instant>,
}

#[derive(Default)]
pub(super) struct Senders(HashMap<BaseUrl, Sender>);

impl Senders {
    /// Returns whether a datagram is the latest word of its sender.
    fn note(&mut self, now: Instant, url: &BaseUrl, sent: u64, way: Way) -> bool {
        if self.0.len() > MAX_SENDERS {
            return false;
        }
        let sender = self.0.entry(url.clone()).or_default();
        // A datagram that is sent both ways shows that UDP works, whichever copy comes first.
        let is_overtaken =
            (sender.latest.saturating_sub(MAX_OVERTAKING)..sender.latest).contains(&sent);
        let is_news = !is_overtaken && !sender.seen.contains(&sent);
        match way {
            _ if !is_news && sent != sender.latest => {}
            Way::Udp => sender.heard_by_udp = Some(now),
            Way::HttpMissingUdp => sender.missed_our_udp = Some(now),
            Way::Http => {}
        }
        if is_news {
            sender.latest = sent;
            let life = 2 * CLOCK_SLACK.as_micros() as u64;
            let is_full = sender.seen.len() == MAX_SEEN;
            sender.seen.pop_front_if(|old| is_full || old.abs_diff(sent) > life);
            sender.seen.push_back(sent);
        }
        is_news
    }

    /// Whether no UDP has come from the peer of late, nor since this agent began `listening` for it.
    pub(super) fn is_udp_missed(&self, now: Instant, url: &BaseUrl, listening: Instant) -> bool {
        let heard = self.0.get(url).and_then(|sender| sender.heard_by_udp);
        now > heard.unwrap_or(listening) + MISSED_AFTER
    }

    pub(super) fn misses_our_udp(&self, now: Instant, url: &BaseUrl) -> bool {
        let told = self.0.get(url).and_then(|sender| sender.missed_our_udp);
        told.is_some_and(|told| now < told + MISSED_AFTER)
    }

    /// Forgets senders whose datagrams are all too old to be played again.
    pub(super) fn prune(&mut self) {
        self.0.retain(|_, sender| {
            Duration::from_micros(sender.latest) + 2 * CLOCK_SLACK > since_1970()
        });
    }
}

impl Peers {
    /// The signed datagram of this agent, whose address is `own`.
    pub(super) fn compose(&self, own: &BaseUrl, wants_answer: bool) -> Vec<u8> {
        let state = PeerState {
            serving: self.replica.readiness.can_serve(),
            load: self.own_load(),
            capacity: self.replica.load.capacity(),
            price: self.replica.advert.contents().price(),
            packets: self.packet_address.get().copied(),
            profile: Some(self.replica.profile()),
            rescuers: self.replica.advert.contents().rescuers.to_tell(),
        };
        let agents = if wants_answer {
            std::mem::take(&mut self.client_agents.lock().unannounced)
        } else {
            Vec::new()
        };
        let sent = since_1970().as_micros() as u64;
        let datagram = Datagram { url: own.clone(), sent, wants_answer, state, agents };
        let json = serde_json::to_vec(&datagram).unwrap_or_default();
        [self.config.token.sign(&[SUBJECT, &json]).as_ref(), &json].concat()
    }

    /// Whether gossip may pass to or from an address. With no token it stays on this machine.
    pub(super) fn may_gossip(&self, is_loopback: bool) -> bool {
        self.config.token.is_set() || is_loopback
    }

    /// The datagram in `bytes`, if another holder of the token has made it of late.
    pub(super) fn verify(&self, bytes: &[u8]) -> Option<Datagram> {
        let (signature, json) = bytes.split_at_checked(SIGNATURE_BYTES)?;
        let json = self.config.token.verify(&[SUBJECT, json], signature).then_some(json)?;
        let datagram: Datagram = serde_json::from_slice(json).ok()?;
        let is_recent = Duration::from_micros(datagram.sent).abs_diff(since_1970()) < CLOCK_SLACK;
        let is_sane = datagram.state.load >= 0.0
            && datagram.state.capacity.is_none_or(|capacity| capacity > 0.0);
        (is_recent && is_sane && Some(&datagram.url) != self.replica.url()).then_some(datagram)
    }

    /// Acts on a verified datagram, unless a later one has come. Returns whether none has.
    pub(super) fn take(&self, datagram: Datagram, way: Way) -> bool {
        let now = Instant::now();
        // Held to the end, so that two workers cannot apply a sender's datagrams out of order.
        let mut senders = self.senders.lock();
        let is_news = senders.note(now, &datagram.url, datagram.sent, way);
        let list = self.replica.advert.contents().list;
        if is_news && list.replicas.iter().any(|listed| listed.url == datagram.url) {
            for address in datagram.agents {
                self.client_agents.lock().note(now, address, false);
            }
            self.table.lock().on_state(now, datagram.url, datagram.state);
        }
        is_news
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_clock_may_step_back_and_no_datagram_counts_twice() {
        let (url, now) = ("http://b.test".parse().unwrap(), Instant::now());
        let mut senders = Senders::default();
        let mut is_news = |millis: u64| senders.note(now, &url, millis * 1000, Way::Udp);
        assert_eq!([50_000, 51_000, 50_900, 50_000].map(&mut is_news), [true, true, false, false]);
        assert_eq!([31_500, 32_500, 51_000, 31_500].map(&mut is_news), [true, true, false, false]);
    }

    #[test]
    fn http_is_needed_only_while_udp_fails_in_either_direction() {
        let url: BaseUrl = "http://b.test".parse().unwrap();
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        let mut senders = Senders::default();
        assert!(!senders.is_udp_missed(at(1), &url, start));
        assert!(senders.note(at(2), &url, 2, Way::HttpMissingUdp));
        assert!(senders.is_udp_missed(at(2), &url, start) && senders.misses_our_udp(at(3), &url));

        assert!(senders.note(at(3), &url, 3, Way::Http));
        assert!(!senders.note(at(3), &url, 3, Way::Udp), "a copy is no news");
        assert!(!senders.is_udp_missed(at(4), &url, start) && !senders.misses_our_udp(at(4), &url));

        assert!(!senders.note(at(5), &url, 2, Way::Udp));
        assert!(senders.is_udp_missed(at(5), &url, start), "an old datagram shows nothing");
    }
}
