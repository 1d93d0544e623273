//! Spreads plain clients over a site's replicas, with no central node.
//!
//! Agents tell each other their load (`gossip`), and one that is past its limit picks a peer from
//! its `table`. The stage `pass_to_peer` then forwards or redirects the request, or else the whole
//! connection goes there as raw `packets`.

pub(crate) mod affinity;
mod client_agents;
mod datagram;
mod gossip;
mod measure;
mod over_http;
#[cfg_attr(not(target_os = "linux"), path = "packets/unsupported.rs")]
pub(crate) mod packets;
mod signature;
mod table;

use std::net::{IpAddr, SocketAddr, SocketAddrV4};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use fareway_formats::address::BaseUrl;
use fareway_proxy::Client;
use fareway_support::control::Token;
use parking_lot::Mutex;
use tokio::sync::Notify;

use self::client_agents::ClientAgents;
use self::datagram::Senders;
pub(crate) use self::gossip::Gossip;
pub(crate) use self::measure::LoadMeasure;
pub(crate) use self::over_http::PATH as GOSSIP_PATH;
pub(crate) use self::signature::{PEER, Signer};
use self::table::{Own, Table};
pub(crate) use self::table::{Peer, PeerView, Selector};
use crate::pool::LocalReplica;

/// How long a stopping agent still accepts clients, since peers may have sent some its way.
const NOTICE: Duration = Duration::from_millis(300);
/// How often a request that waits for a peer looks whether that is still heard from.
const SILENCE_CHECK_PERIOD: Duration = Duration::from_millis(500);

/// How a plain client is passed on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Mode {
    Local,
    Forward,
    Redirect,
    Packets,
}

pub(crate) struct Config {
    pub(crate) mode: Mode,
    pub(crate) measure: LoadMeasure,
    pub(crate) selector: Selector,
    pub(crate) token: Token,
}

pub(crate) struct Peers {
    pub(crate) config: Config,
    pub(crate) table: Mutex<Table>,
    client_agents: Mutex<ClientAgents>,
    senders: Mutex<Senders>,
    is_replaced: AtomicBool,
    replica: LocalReplica,
    /// The load from which clients are passed on, if the operator has set it.
    max_load: Mutex<Option<f64>>,
    /// Asks for a round of gossip now, because something urgent has changed.
    news: Notify,
    /// Where clients connect, when packets are exchanged.
    packet_address: OnceLock<SocketAddrV4>,
}

impl Peers {
    pub(crate) fn new(config: Config, replica: LocalReplica) -> Self {
        Self {
            config,
            table: Mutex::default(),
            client_agents: Mutex::default(),
            senders: Mutex::default(),
            is_replaced: false.into(),
            replica,
            max_load: Mutex::default(),
            news: Notify::new(),
            packet_address: OnceLock::new(),
        }
    }

    pub(crate) fn set_max_load(&self, max_load: Option<f64>) {
        *self.max_load.lock() = max_load;
    }

    pub(crate) fn signer(&self) -> Signer {
        Signer(self.config.token.clone())
    }

    /// This agent's load, in the measure that peers compare.
    pub(crate) fn own_load(&self) -> f64 {
        self.config.measure.of(&self.replica.load)
    }

    /// A successor now speaks for the replica, so peers must not hear that this agent is stopping.
    pub(crate) fn on_replaced(&self) {
        self.is_replaced.store(true, Relaxed);
    }

    /// Tells peers that this agent is stopping, and waits until they have acted on it.
    pub(crate) async fn give_notice(&self) {
        self.news.notify_one();
        if self.config.mode != Mode::Local {
            tokio::time::sleep(NOTICE).await;
        }
    }

    /// Notes a client agent's address, so that its later connections are not handed off: a SYN does
    /// not show whose it is. Returns whether this connection was handed here by a peer.
    pub(crate) fn on_client_agent(&self, client: &Client) -> bool {
        let Some(own) = self.packet_address.get() else { return false };
        let handed_here = client.local().ip() != *own.ip() && !client.local().ip().is_loopback();
        if self.client_agents.lock().note(Instant::now(), client.ip(), handed_here) {
            self.news.notify_one();
        }
        handed_here
    }

    /// The same peer for every request from `client`, for as long as that peer lives.
    pub(crate) fn pick_steadily(
        &self,
        client: IpAddr,
        usable: impl Fn(&Peer) -> bool,
    ) -> Option<BaseUrl> {
        let own = Own { url: None, load: 0.0, capacity: None, service: None, competes: false };
        let client = SocketAddr::new(client, 0);
        let mut table = self.table.lock();
        table.pick(Instant::now(), Selector::Hash, &own, client, usable, &mut rand::rng())
    }

    /// Completes once `peer` has fallen silent.
    pub(crate) async fn silence_of(&self, peer: &BaseUrl) {
        let is_listed =
            || self.replica.advert.contents().list.replicas.iter().any(|l| l.url == *peer);
        let is_heard = || self.table.lock().is_heard(Instant::now(), peer);
        // A peer that has left the list, or one of an agent that is stopping, is not listened to.
        while is_heard() || !is_listed() || self.replica.readiness.is_stopping() {
            tokio::time::sleep(SILENCE_CHECK_PERIOD).await;
        }
    }

    /// The peer that `client` should go to, if this agent is past its limit and one that is
    /// `usable` would serve it better.
    pub(crate) fn pick(
        &self,
        client: SocketAddr,
        usable: impl Fn(&Peer) -> bool,
    ) -> Option<BaseUrl> {
        let Config { measure, selector, .. } = self.config;
        let can_serve = self.replica.readiness.can_serve();
        let load = self.own_load();
        let stated = if can_serve { *self.max_load.lock() } else { Some(0.0) };
        let limit = stated.or_else(|| measure.natural_limit(&self.replica.load))?;
        if load < limit {
            return None;
        }
        let own = Own {
            url: self.replica.url().filter(|_| can_serve),
            load,
            capacity: self.replica.load.capacity(),
            service: self.replica.load.queue.service(),
            competes: limit > 0.0,
        };
        self.table.lock().pick(Instant::now(), selector, &own, client, usable, &mut rand::rng())
    }
}

#[cfg(test)]
impl Peers {
    /// The peers of `replica`, of which none has been heard yet.
    pub(crate) fn unheard(mode: Mode, replica: &LocalReplica) -> std::sync::Arc<Self> {
        let measure = LoadMeasure::from_setting(&"requests".into()).unwrap();
        let config =
            Config { mode, measure, selector: Selector::LeastLoaded, token: Token::default() };
        Self::new(config, replica.clone()).into()
    }

    /// Acts as if an idle peer at `url` had just been heard from.
    pub(crate) fn hear_of(&self, url: &str) {
        let state = table::PeerState {
            serving: true,
            load: 0.0,
            capacity: None,
            price: 1.0,
            packets: None,
            profile: None,
            rescuers: None,
        };
        self.table.lock().on_state(Instant::now(), url.parse().unwrap(), state);
    }
}
