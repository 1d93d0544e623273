//! The rounds in which agents tell each other their load, each in a signed `datagram`.
//!
//! An agent takes UDP at its listening address, and sends it to its peers' advertised ones. Where
//! that does not get through, the same datagrams go `over_http`. Those agents that pass
//! clients on speak every second, to each listed replica or to a multicast group. They speak sooner
//! when their load has moved, since peers that act on an old figure all turn to the same replica.
//! Agents that pass no clients on only reply. With no manager they too send every second, so that
//! peers learn their profiles and rescuers.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV4};
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use fareway_formats::address::BaseUrl;
use fareway_formats::wire::MAX_PROFILED;
use fareway_proxy::tasks;
use fareway_proxy::{Connector, Destination, Upstreams};
use socket2::{Domain, Socket, Type};
use tokio::net::UdpSocket;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::datagram::Way;
use super::over_http::Courier;
use super::{Mode, Peers};

const PERIOD: Duration = Duration::from_secs(1);
/// Extra rounds are `GAP` apart for each peer, which makes at most 200 datagrams a second, and at
/// least `MIN_GAP` apart.
const GAP: Duration = Duration::from_millis(5);
const MIN_GAP: Duration = Duration::from_millis(40);
/// A load has moved when it differs from what was last said both by this amount and by this part.
const MOVED_BY: f64 = 3.0;
const MOVED_BY_PART: f64 = 0.2;
const MAX_DATAGRAM_BYTES: usize = 4096;
/// The pause before a lost connection to a peer is opened again.
const RECONNECT_PAUSE: Duration = Duration::from_millis(250);
/// How often a peer's name is looked up again.
const ADDRESS_LIFE: Duration = Duration::from_secs(30);

pub(crate) struct Gossip {
    peers: Arc<Peers>,
    own: BaseUrl,
    socket: Arc<UdpSocket>,
    group: Option<(SocketAddrV4, UdpSocket)>,
    upstreams: Upstreams,
    /// The datagram of the latest round.
    rounds: watch::Sender<Bytes>,
    followed: HashMap<BaseUrl, Followed>,
}

/// A listed peer.
struct Followed {
    address: watch::Receiver<Option<SocketAddr>>,
    /// One keeps the address and watches the peer, and the other is its `Courier`.
    tasks: [JoinHandle<()>; 2],
}

impl Drop for Followed {
    fn drop(&mut self) {
        self.tasks.iter().for_each(JoinHandle::abort);
    }
}

impl Gossip {
    /// `None` for an agent that does not know its own address, and so cannot be a peer.
    pub(crate) fn bind(
        peers: &Arc<Peers>,
        address: SocketAddr,
        group: Option<SocketAddrV4>,
        upstreams: &Upstreams,
    ) -> io::Result<Option<Self>> {
        let Some(own) = peers.replica.url().cloned() else {
            return Ok(None);
        };
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        // A successor must be able to bind while this agent drains.
        socket.set_reuse_address(true)?;
        socket.bind(&address.into())?;
        let interface = match address.ip() {
            IpAddr::V4(ip) => ip,
            IpAddr::V6(_) => Ipv4Addr::UNSPECIFIED,
        };
        let group = group
            .map(|group| join(group, interface, &socket).map(|member| (group, member)))
            .transpose()?;
        Ok(Some(Self {
            peers: peers.clone(),
            own,
            socket: Arc::new(register(socket)?),
            group,
            upstreams: upstreams.clone(),
            rounds: watch::Sender::default(),
            followed: HashMap::new(),
        }))
    }

    pub(crate) fn start(self) -> JoinHandle<()> {
        tasks::spawn("gossip", self, |gossip| Box::pin(gossip.run()))
    }

    async fn run(&mut self) {
        let mut rounds = tokio::time::interval(PERIOD);
        let mut direct = [0; MAX_DATAGRAM_BYTES];
        let mut shared = [0; MAX_DATAGRAM_BYTES];
        let mut load_check = pin!(sleep(MIN_GAP));
        let mut said = 0.0;
        loop {
            let from_group = async {
                match &self.group {
                    Some((_, member)) => member.recv_from(&mut shared).await,
                    None => std::future::pending().await,
                }
            };
            tokio::select! {
                _ = rounds.tick() => self.speak(),
                () = self.peers.news.notified() => self.speak(),
                () = &mut load_check, if self.passes_clients() && !self.followed.is_empty() => {
                    let load = self.peers.own_load();
                    if (load - said).abs() >= MOVED_BY.max(MOVED_BY_PART * said) {
                        said = load;
                        self.tell_peers();
                    }
                    load_check.set(sleep(MIN_GAP.max(GAP * self.followed.len() as u32)));
                }
                heard = self.socket.recv_from(&mut direct) => self.hear(heard, &direct),
                heard = from_group => self.hear(heard, &shared),
            }
        }
    }

    fn passes_clients(&self) -> bool {
        self.peers.config.mode != Mode::Local
    }

    fn speak(&mut self) {
        let list = self.peers.replica.advert.contents().list;
        let listed = |url: &BaseUrl| list.replicas.iter().any(|listed| listed.url == *url);
        self.peers.table.lock().prune(Instant::now(), listed);
        self.peers.client_agents.lock().prune(Instant::now());
        self.peers.senders.lock().prune();
        self.followed.retain(|url, _| listed(url));
        let gathers_profiles = self.peers.replica.advert.contents().managers_profiles.is_none()
            && list.replicas.len() <= MAX_PROFILED;
        if !self.passes_clients() && !gathers_profiles {
            return;
        }
        for url in list.replicas.iter().map(|listed| &listed.url).filter(|url| **url != self.own) {
            if !self.followed.contains_key(url) {
                self.followed.insert(url.clone(), self.begin_to_follow(url));
            }
        }
        self.tell_peers();
    }

    fn begin_to_follow(&self, url: &BaseUrl) -> Followed {
        let (found, address) = watch::channel(None);
        let state = (self.peers.clone(), url.clone(), self.upstreams.clone(), found);
        let watching = tasks::spawn("peer", state, |(peers, url, upstreams, found)| {
            Box::pin(follow(peers, url, upstreams.connector(), found))
        });
        let courier = Courier {
            peers: self.peers.clone(),
            url: url.clone(),
            upstreams: self.upstreams.clone(),
            rounds: self.rounds.subscribe(),
        };
        let calling = tasks::spawn("gossip by HTTP", courier, |courier| Box::pin(courier.run()));
        Followed { address, tasks: [watching, calling] }
    }

    fn tell_peers(&self) {
        let datagram = self.peers.compose(&self.own, self.passes_clients());
        match &self.group {
            Some((group, _)) => self.send(&datagram, (*group).into()),
            None => self
                .followed
                .values()
                .filter_map(|peer| *peer.address.borrow())
                .for_each(|to| self.send(&datagram, to)),
        }
        self.rounds.send_replace(datagram.into());
    }

    fn send(&self, datagram: &[u8], to: SocketAddr) {
        if self.peers.may_gossip(to.ip().to_canonical().is_loopback()) {
            let _ = socket2::SockRef::from(&*self.socket).send_to(datagram, &to.into());
        }
    }

    fn hear(&self, heard: io::Result<(usize, SocketAddr)>, buffer: &[u8]) {
        let Ok((length, from)) = heard else { return };
        let is_allowed = self.peers.may_gossip(from.ip().to_canonical().is_loopback());
        let Some(datagram) = self.peers.verify(&buffer[..length]).filter(|_| is_allowed) else {
            return;
        };
        // A peer that hears from this agent every second needs no answer, unless it is new and
        // would have to wait for the next round.
        let is_unfamiliar = !self.peers.table.lock().peers().any(|peer| peer.url == datagram.url);
        let speaks_to_it = self.passes_clients() && self.followed.contains_key(&datagram.url);
        let needs_answer = datagram.wants_answer && (is_unfamiliar || !speaks_to_it);
        if self.peers.take(datagram, Way::Udp) && needs_answer {
            self.send(&self.peers.compose(&self.own, false), from);
        }
    }
}

fn register(socket: Socket) -> io::Result<UdpSocket> {
    socket.set_nonblocking(true)?;
    UdpSocket::from_std(socket.into())
}

fn join(group: SocketAddrV4, interface: Ipv4Addr, sender: &Socket) -> io::Result<UdpSocket> {
    sender.set_multicast_if_v4(&interface)?;
    let member = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    member.set_reuse_address(true)?;
    member.bind(&group.into())?;
    member.join_multicast_v4(group.ip(), &interface)?;
    register(member)
}

/// Keeps a peer's address up to date, and an idle connection to it, whose closing tells at once
/// that the peer has died. Silence would take seconds, and clients sent there meanwhile are lost.
async fn follow(
    peers: &Peers,
    url: &BaseUrl,
    connector: &Connector,
    address: &watch::Sender<Option<SocketAddr>>,
) {
    let origin = url.origin();
    let to = Destination::anywhere(url.origin().clone());
    let mut connection = None;
    loop {
        let old = connection.take();
        // An agent that passes no clients on needs only the address.
        if peers.config.mode != Mode::Local {
            connection = connector.tunnel(&to, "").await.ok();
        }
        drop(old);
        let found = match &connection {
            Some(connection) => connection.peer_addr().ok(),
            None => {
                fareway_proxy::resolve(origin).await.ok().and_then(|found| found.first().copied())
            }
        };
        let is_watched = connection.is_some() || peers.config.mode == Mode::Local;
        peers.table.lock().set_watched(url, is_watched);
        if address.send_replace(found) != found {
            peers.news.notify_one();
        }
        if peers.config.mode == Mode::Local {
            sleep(ADDRESS_LIFE).await;
            continue;
        }
        // Renewed before the peer would close it for idleness.
        if let Some(connection) = &connection
            && timeout(ADDRESS_LIFE / 2, connection.peek(&mut [0])).await.is_err()
        {
            continue;
        }
        peers.table.lock().set_watched(url, false);
        // A relay goes on accepting, and closing, long after the peer behind it has died.
        if connection.is_some() && peers.table.lock().is_heard(Instant::now(), url) {
            tracing::info!(peer = %url, "the connection to a peer has closed");
        }
        sleep(RECONNECT_PAUSE).await;
    }
}
