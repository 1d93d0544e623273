//! Opens connections: name look-up, the address rules, the race between addresses, TLS.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};
use tokio_util::either::Either;

use super::stream::{self, Stream};
use super::tls::Roots;
use super::{Destination, Parent, Timeouts, descriptors, handshake, resolve};
use crate::{Error, Fault};
use fareway_formats::address::{Origin, Scope};

/// The head start that each address has over the next (RFC 8305).
const STAGGER: Duration = Duration::from_millis(250);

/// The versions of HTTP that a request can go by.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Versions {
    Http1,
    /// HTTP/2 if the server chooses it in the TLS handshake.
    Either,
    Http2,
}

impl Versions {
    fn protocols(self) -> Vec<Vec<u8>> {
        match self {
            // With no offer, even a server that knows only HTTP/1.0 goes along.
            Self::Http1 => Vec::new(),
            Self::Either => ["h2", "http/1.1", "http/1.0"].map(Vec::from).into(),
            Self::Http2 => vec!["h2".into()],
        }
    }
}

/// A new connection.
pub(crate) struct Opened {
    pub(crate) stream: Stream,
    /// The space that the server's address is in.
    pub(crate) scope: Scope,
    pub(crate) is_http2: bool,
    /// An upper bound, from its last handshake.
    pub(crate) round_trip: Duration,
}

/// How this program reaches servers.
#[derive(Clone, Default)]
pub struct Connector {
    /// How long servers may take.
    pub timeouts: Timeouts,
    /// Whom to trust for TLS.
    pub roots: Roots,
    /// A proxy that every connection goes through.
    pub parent: Option<Parent>,
    /// The program's own listeners, which it never connects to.
    pub own: Vec<SocketAddr>,
}

impl Connector {
    /// How long `to` may take.
    pub fn timeouts_for<'a>(&'a self, to: &'a Destination) -> &'a Timeouts {
        to.timeouts.as_deref().unwrap_or(&self.timeouts)
    }

    /// A connection that carries bytes to `to` unchanged, whatever its scheme. A parent proxy is
    /// told the `Via` items of the request that asked for it.
    pub async fn tunnel(&self, to: &Destination, via: &str) -> Result<TcpStream, Error> {
        self.in_time(to, self.reach(to, via)).await
    }

    /// Finds out whether `to` accepts a connection, with TLS if it has that, and sends no request.
    pub async fn check(&self, to: &Destination) -> Result<(), Error> {
        match to.socket.is_some() || to.origin.is_tls() {
            true => self.open(to, Versions::Either).await.map(drop),
            false => self.tunnel(to, "").await.map(drop),
        }
    }

    /// The parent that requests for `to` are sent to in absolute form, if any.
    pub(crate) fn relay(&self, to: &Destination, versions: Versions) -> Option<&Parent> {
        self.parent.as_ref().filter(|_| !to.origin.is_tls() && versions != Versions::Http2)
    }

    /// A connection for HTTP requests to `to`, in one of these `versions`.
    pub(crate) async fn open(&self, to: &Destination, versions: Versions) -> Result<Opened, Error> {
        let open = async {
            if let Some(path) = &to.socket {
                let failed = |error| connect_error(&to.name(), &error, Fault::Refused);
                let stream = stream::connect_unix(path).await.map_err(failed)?;
                let (scope, is_http2) = (Scope::Loopback, versions == Versions::Http2);
                return Ok(Opened { stream, scope, is_http2, round_trip: Duration::ZERO });
            }
            let (name, second_name) = to.tls_names();
            match (self.open_as(to, name, versions).await, second_name) {
                (Err(error), Some(name)) if error.fault == Fault::Tls => {
                    self.open_as(to, name, versions).await.map_err(|_| error)
                }
                (outcome, _) => outcome,
            }
        };
        self.in_time(to, open).await
    }

    /// Connects by TCP. If `to` has TLS, its certificate must be for `name`.
    async fn open_as(
        &self,
        to: &Destination,
        name: &str,
        versions: Versions,
    ) -> Result<Opened, Error> {
        let began = Instant::now();
        let socket = match self.relay(to, versions) {
            Some(parent) => self.dial_parent(parent, to).await?,
            None => self.reach(to, "").await?,
        };
        let scope = match self.parent {
            Some(_) => apparent_scope(&to.origin),
            None => socket.peer_addr().map_or(Scope::Public, |peer| Scope::of(peer.ip())),
        };
        if !to.origin.is_tls() {
            let (stream, is_http2) = (Either::Left(socket), versions == Versions::Http2);
            return Ok(Opened { stream, scope, is_http2, round_trip: began.elapsed() });
        }
        let (config, stream) = (self.roots.config_for(to), Either::Left(socket));
        let began = Instant::now();
        let session = handshake::connect(config, to, name, versions.protocols(), stream).await?;
        let is_http2 = session.get_ref().1.alpn_protocol() == Some(b"h2");
        if versions == Versions::Http2 && !is_http2 {
            let cause = format!("{} does not offer HTTP/2, which gRPC needs", to.origin);
            return Err(Error::new(Fault::Unavailable, cause));
        }
        Ok(Opened { stream: stream::secure(session), scope, is_http2, round_trip: began.elapsed() })
    }

    async fn in_time<T>(
        &self,
        to: &Destination,
        work: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let limit = self.timeouts_for(to).connect;
        timeout(limit, work).await.unwrap_or_else(|_| {
            let cause = format!("cannot connect to {} within {limit:?}", to.name());
            Err(Error::new(Fault::ConnectTimeout, cause))
        })
    }

    async fn reach(&self, to: &Destination, via: &str) -> Result<TcpStream, Error> {
        let Some(parent) = &self.parent else { return self.dial(&to.dialled(), to.reach).await };
        let mut socket = self.dial_parent(parent, to).await?;
        parent.open_tunnel(&mut socket, &to.dialled(), via).await?;
        Ok(socket)
    }

    async fn dial_parent(&self, parent: &Parent, to: &Destination) -> Result<TcpStream, Error> {
        if apparent_scope(&to.origin) < to.reach {
            return Err(prohibited(&to.origin));
        }
        self.dial(&parent.origin, Scope::Loopback).await
    }

    async fn dial(&self, origin: &Origin, reach: Scope) -> Result<TcpStream, Error> {
        let unresolved =
            |e| Error::caused(Fault::Dns, &format!("cannot resolve {}", origin.host()), &e);
        let found = resolve(origin).await.map_err(unresolved)?.into_iter();
        let allowed: Vec<SocketAddr> = found.filter(|to| Scope::of(to.ip()) >= reach).collect();
        if allowed.is_empty() {
            return Err(prohibited(origin));
        }
        if allowed.iter().any(|to| self.own.iter().any(|own| leads_to(*to, *own))) {
            let cause = format!("{} is this proxy's own address", origin.host_and_port());
            return Err(Error::new(Fault::Loop, cause));
        }
        let socket = race(interleave(allowed), TcpStream::connect)
            .await
            .map_err(|error| connect_error(&origin.host_and_port(), &error, Fault::Unroutable))?;
        let _ = socket.set_nodelay(true);
        Ok(socket)
    }
}

fn connect_error(server: &str, error: &io::Error, otherwise: Fault) -> Error {
    let fault = match error.kind() {
        ErrorKind::ConnectionRefused | ErrorKind::ConnectionReset => Fault::Refused,
        ErrorKind::TimedOut => Fault::ConnectTimeout,
        _ if descriptors::have_run_out(error) => Fault::Overloaded,
        _ => otherwise,
    };
    Error::caused(fault, &format!("cannot connect to {server}"), error)
}

/// The scope of a host whose name only a parent proxy will resolve.
fn apparent_scope(origin: &Origin) -> Scope {
    let last_label = origin.host().rsplit('.').next().unwrap_or_default();
    match origin.ip() {
        Some(ip) => Scope::of(ip),
        // Resolvers read `127.1` and `0x7f000001` as addresses.
        None if last_label == "localhost"
            || last_label.starts_with(|c: char| c.is_ascii_digit()) =>
        {
            Scope::Loopback
        }
        None => Scope::Public,
    }
}

fn prohibited(origin: &Origin) -> Error {
    let cause = format!("{} is at a less public address than the site", origin.host_and_port());
    Error::new(Fault::Prohibited, cause)
}

/// Whether connecting to `to` would reach a listener bound to `own`.
fn leads_to(to: SocketAddr, own: SocketAddr) -> bool {
    let ip = to.ip().to_canonical();
    // Only this machine's addresses can be bound.
    let is_local = || UdpSocket::bind((ip, 0)).is_ok() && (own.is_ipv6() || ip.is_ipv4());
    to.port() == own.port()
        && (ip == own.ip() || ip.is_unspecified() || own.ip().is_unspecified() && is_local())
}

/// Alternates address families, so that a broken one costs a single head start.
fn interleave(addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    let mut seen = [0, 0];
    let mut turns: Vec<(u32, SocketAddr)> = Vec::new();
    for address in addresses {
        let turn = &mut seen[usize::from(address.is_ipv6())];
        *turn += 1;
        turns.push((*turn, address));
    }
    turns.sort_by_key(|(turn, _)| *turn);
    turns.into_iter().map(|(_, address)| address).collect()
}

/// Tries each address as soon as the one before has failed or has had its head start.
async fn race<T, F: Future<Output = io::Result<T>>>(
    addresses: Vec<SocketAddr>,
    connect: impl Fn(SocketAddr) -> F,
) -> io::Result<T> {
    let mut waiting = addresses.into_iter();
    let mut running = FuturesUnordered::new();
    let mut last_error = ErrorKind::AddrNotAvailable.into();
    loop {
        running.extend(waiting.next().map(&connect));
        tokio::select! {
            outcome = running.next() => match outcome {
                Some(Ok(socket)) => return Ok(socket),
                Some(Err(error)) => last_error = error,
                None => return Err(last_error),
            },
            () = sleep(STAGGER), if waiting.len() > 0 => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_silent_address_costs_one_head_start_and_a_refusing_one_costs_none() {
        let addresses = (1..=3).map(|port| SocketAddr::from(([127, 0, 0, 1], port))).collect();
        let start = tokio::time::Instant::now();
        let winner = race(addresses, async |address: SocketAddr| match address.port() {
            1 => std::future::pending().await,
            2 => Err(ErrorKind::ConnectionRefused.into()),
            port => Ok(port),
        });
        assert_eq!(winner.await.unwrap(), 3);
        assert_eq!(start.elapsed(), STAGGER);
    }

    #[tokio::test]
    async fn a_name_is_judged_by_the_address_it_leads_to() {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let name = format!("localhost:{}", listener.local_addr().unwrap().port());
        let origin = Origin::parse(&name, false).unwrap();
        let connect = async |reach| {
            Connector::default().tunnel(&Destination::within(origin.clone(), reach), "").await
        };
        assert_eq!(connect(Scope::Private).await.unwrap_err().fault, Fault::Prohibited);
        assert!(connect(Scope::Loopback).await.is_ok());
    }

    #[test]
    fn behind_a_parent_numeric_hosts_are_not_taken_for_public_names() {
        for host in ["127.1", "0x7f000001", "2130706433", "a.localhost", "[::1]"] {
            assert_eq!(apparent_scope(&Origin::parse(host, false).unwrap()), Scope::Loopback);
        }
        assert_eq!(apparent_scope(&Origin::parse("1.test", false).unwrap()), Scope::Public);
    }
}
