//! Distributed packet rewriting: a connection's packets go to a peer as IP-in-IP, and the peer
//! answers the client directly. Linux and IPv4 only.
//!
//! The kernel sends each new connection's packets to a TUN device (`rules`). On the SYN, the relay
//! either writes it back, which also makes the kernel let go of the flow, or wraps it for a peer.
//! Packets from peers are unwrapped into the same device, whose input is all routed as local.

mod flows;
mod rules;

use std::io::{self, Read};
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::sync::Arc;
use std::time::{Duration, Instant};

use fareway_proxy::tasks;
use parking_lot::Mutex;
use socket2::{Domain, Protocol, Socket, Type};
use tun_rs::{DeviceBuilder, SyncDevice};

use self::flows::{Flows, Segment};
use self::rules::Rules;
use super::{Peer, Peers};
use crate::load::Event;

const IP_IN_IP: i32 = 4;
/// An outer IP header, an inner one and a TCP header.
const HEADER_BYTES: u32 = 60;
/// That of jumbo frames, the largest in common use.
const MAX_MTU: u16 = 9000;
const MAX_PACKET_BYTES: usize = 65_536;
/// Holds a burst of packets from peers while the relay's thread waits for a core.
const RECEIVE_BUFFER_BYTES: usize = 4 << 20;
/// The device needs some address, or loose reverse-path filtering drops its packets.
const DEVICE_ADDRESS: Ipv4Addr = Ipv4Addr::new(169, 254, 78, 80);

fn explain(what: &'static str) -> impl Fn(io::Error) -> io::Error {
    move |error| {
        let needs =
            "--plain-clients packets needs CAP_NET_ADMIN, CAP_NET_RAW, /dev/net/tun, nft and ip";
        io::Error::new(error.kind(), format!("cannot {what}: {error}; {needs}"))
    }
}

/// Lets a listener accept connections that are addressed to a peer, and has their clients send
/// segments small enough to be wrapped.
pub(crate) fn prepare_listener(socket: &Socket, interface: &str) -> io::Result<()> {
    socket.set_ip_transparent_v4(true).map_err(explain("make the listener transparent"))?;
    socket.set_tcp_mss(
        rules::mtu(interface).map_err(explain("look up --interface"))?.min(MAX_MTU.into())
            - HEADER_BYTES,
    )
}

/// Hands off and takes over connections until it is dropped, which removes every rule.
pub(crate) struct Handoff {
    relay: Arc<Relay>,
    _rules: Rules,
}

struct Relay {
    peers: Arc<Peers>,
    own: SocketAddrV4,
    device: SyncDevice,
    raw: Socket,
    flows: Mutex<Flows>,
}

impl Handoff {
    /// `own` is where clients connect, and `interface` the device that their packets arrive on.
    pub(crate) fn start(
        peers: &Arc<Peers>,
        interface: &str,
        own: SocketAddrV4,
    ) -> io::Result<Self> {
        let raw = Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::from(IP_IN_IP)))
            .map_err(explain("open a raw socket"))?;
        raw.bind(&SocketAddrV4::new(*own.ip(), 0).into())
            .map_err(explain("bind the address of --advertise"))?;
        raw.set_recv_buffer_size(RECEIVE_BUFFER_BYTES)?;
        let name = format!("fareway{}", own.port());
        let builder = DeviceBuilder::new().name(&name).ipv4(DEVICE_ADDRESS, 32, None).mtu(MAX_MTU);
        let device = builder.build_sync().map_err(explain("create a TUN device"))?;
        let rules =
            Rules::install(interface, &name, own).map_err(explain("install the packet rules"))?;
        peers.packet_address.get_or_init(|| own);
        let relay =
            Arc::new(Relay { peers: peers.clone(), own, device, raw, flows: Mutex::default() });
        for work in [Relay::send_out, Relay::take_in] {
            let relay = relay.clone();
            tasks::spawn_thread("packets", move || work(&relay))?;
        }
        Ok(Self { relay, _rules: rules })
    }

    /// Completes once no handed-off connection has carried anything for a second.
    pub(crate) async fn drained(&self) {
        while self.relay.flows.lock().has_moved_since(Instant::now() - Duration::from_secs(1)) {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }
}

impl Relay {
    /// Packets from clients: to a peer, or back to this machine.
    fn send_out(&self) {
        let mut buffer = vec![0; MAX_PACKET_BYTES];
        while let Ok(length) = self.device.recv(&mut buffer) {
            let packet = &buffer[..length];
            let Some(segment) = Segment::parse(packet).filter(|segment| segment.to == self.own)
            else {
                continue;
            };
            let peer =
                self.flows.lock().route(Instant::now(), &segment, || self.choose(segment.from));
            // A lost packet is TCP's to repair.
            let _ = match peer {
                Some(peer) => self.raw.send_to(packet, &SocketAddrV4::new(peer, 0).into()),
                None => self.device.send(packet),
            };
        }
    }

    fn choose(&self, client: SocketAddrV4) -> Option<Ipv4Addr> {
        let peers = &self.peers;
        let client = SocketAddr::V4(client);
        let address = |peer: &Peer| {
            peer.state
                .packets
                .filter(|theirs| theirs.port() == self.own.port())
                .map(|theirs| *theirs.ip())
        };
        let is_peer = peers
            .table
            .lock()
            .peers()
            .any(|peer| address(peer).is_some_and(|ip| ip == client.ip()));
        let has_agent = peers.client_agents.lock().contains(client.ip());
        // A SYN shows no cookie, so there is no telling where its session is.
        let may_have_session =
            peers.replica.advert.is_sticky() && peers.replica.readiness.can_serve();
        if is_peer || has_agent || may_have_session || peers.replica.readiness.is_stopping() {
            return None;
        }
        let url = peers.pick(client, |peer| address(peer).is_some())?;
        peers.replica.load.meter.count(Event::PassedOn);
        peers.table.lock().peers().find(|peer| peer.url == url).and_then(address)
    }

    /// Packets from peers. Each must come from a peer, and be for that peer's own web port.
    fn take_in(&self) {
        let mut buffer = vec![0; MAX_PACKET_BYTES];
        while let Ok(length) = (&self.raw).read(&mut buffer) {
            let Some((sender, inner)) = flows::unwrap(&buffer[..length]) else { continue };
            let theirs = SocketAddrV4::new(sender, self.own.port());
            let is_peer =
                self.peers.table.lock().peers().any(|peer| peer.state.packets == Some(theirs));
            if is_peer && Segment::parse(inner).is_some_and(|segment| segment.to == theirs) {
                let _ = self.device.send(inner);
            }
        }
    }
}
