//! The connections of a worker, or of one bound client: those of HTTP/1 that are unused, and all of
//! HTTP/2.

use std::time::{Duration, Instant};

use foldhash::HashMap;
use tokio::sync::watch;

use super::http1::{Connection, Phase};
use super::http2::{self, Greeting, Lease};
use crate::Destination;

/// The most that a worker keeps, and that a bound client does. Past it, the older half is closed.
const WORKER_CAPACITY: usize = 2048;
const CLIENT_CAPACITY: usize = 8;

pub(super) struct ConnectionPool {
    /// For each destination, oldest first.
    idle: HashMap<Destination, Vec<(Instant, Connection)>>,
    count: usize,
    capacity: usize,
    shared: HashMap<Destination, Shared>,
}

/// The connections of HTTP/2 to one destination.
#[derive(Default)]
struct Shared {
    connections: Vec<http2::Connection>,
    /// Closes when the one that is being opened is ready.
    opening: Option<watch::Receiver<()>>,
}

impl Shared {
    fn prune(&mut self) {
        self.connections.retain(|connection| !connection.is_closed() && !connection.is_suspect());
        self.opening.take_if(|opening| opening.has_changed().is_err());
    }
}

impl ConnectionPool {
    pub(super) fn for_worker() -> Self {
        Self {
            idle: HashMap::default(),
            count: 0,
            capacity: WORKER_CAPACITY,
            shared: HashMap::default(),
        }
    }

    pub(super) fn for_client() -> Self {
        Self { capacity: CLIENT_CAPACITY, ..Self::for_worker() }
    }

    /// The most recently used connection, however old, and even if it is not ready yet.
    pub(super) fn take_latest(&mut self, to: &Destination) -> Option<Connection> {
        let (_, connection) = self.idle.get_mut(to)?.pop()?;
        self.count -= 1;
        Some(connection)
    }

    /// The most recently used connection, if it has been idle for no longer than `freshness`.
    pub(super) fn take(
        &mut self,
        to: &Destination,
        freshness: Option<Duration>,
    ) -> Option<Connection> {
        let stack = self.idle.get_mut(to)?;
        let fresh = |since: Instant| freshness.is_none_or(|limit| since.elapsed() <= limit);
        while let Some((_, connection)) = stack.pop_if(|(since, _)| fresh(*since)) {
            self.count -= 1;
            if connection.sender.is_ready() {
                return Some(connection);
            }
        }
        // One connection that is too old is closed. The caller opens a new one, so POSTs with
        // pauses between them would otherwise grow the pool.
        self.count -= usize::from(stack.pop().is_some());
        None
    }

    pub(super) fn put(&mut self, to: Destination, connection: Connection) {
        if self.count >= self.capacity || self.idle.len() >= self.capacity {
            self.thin_out();
        }
        connection.enter(Phase::Idle);
        self.idle.entry(to).or_default().push((Instant::now(), connection));
        self.count += 1;
    }

    /// A stream on the oldest connection with room, so that the newer ones fall out of use.
    pub(super) fn lease(&mut self, to: &Destination) -> Option<Lease> {
        let shared = self.shared.get_mut(to)?;
        shared.prune();
        shared
            .connections
            .iter()
            .find(|connection| connection.has_room())
            .map(http2::Connection::lease)
    }

    /// Whether `to` is known to speak HTTP/2, and if so whether it is far away.
    pub(super) fn is_far_by_http2(&self, to: &Destination) -> Option<bool> {
        self.shared.get(to)?.connections.iter().map(|connection| connection.is_far).min()
    }

    /// The right to open the next connection of HTTP/2, or else what tells when another request has.
    pub(super) fn begin_opening(
        &mut self,
        to: &Destination,
    ) -> Result<Greeting, watch::Receiver<()>> {
        let shared = self.shared_for(to);
        shared.opening.clone().map_or(Ok(()), Err)?;
        let (greeting, opening) = watch::channel(());
        shared.opening = Some(opening);
        Ok(greeting)
    }

    pub(super) fn share(&mut self, to: &Destination, connection: http2::Connection) {
        self.shared_for(to).connections.push(connection);
    }

    /// Closes the unused connections to `to`, and uses no other again.
    pub(super) fn forget(&mut self, to: &Destination) {
        self.count -= self.idle.remove(to).map_or(0, |stack| stack.len());
        self.shared.remove(to);
    }

    /// Closes all that are unused, and returns whether there were any.
    pub(super) fn close_unused(&mut self) -> bool {
        self.idle.clear();
        self.close_unused_shared();
        std::mem::take(&mut self.count) > 0
    }

    fn shared_for(&mut self, to: &Destination) -> &mut Shared {
        if self.shared.len() >= self.capacity && !self.shared.contains_key(to) {
            self.close_unused_shared();
        }
        let shared = self.shared.entry(to.clone()).or_default();
        shared.prune();
        shared
    }

    fn close_unused_shared(&mut self) {
        self.shared.retain(|_, shared| {
            shared.prune();
            shared.connections.retain(|connection| !connection.is_unused());
            !shared.connections.is_empty() || shared.opening.is_some()
        });
    }

    fn thin_out(&mut self) {
        let mut times: Vec<Instant> = self.idle.values().flatten().map(|(at, _)| *at).collect();
        times.sort_unstable();
        let cutoff = times.len().checked_sub(self.capacity / 2).map(|index| times[index]);
        self.idle.retain(|_, stack| {
            stack.retain(|(at, connection)| Some(*at) > cutoff && !connection.sender.is_closed());
            !stack.is_empty()
        });
        self.count = self.idle.values().map(Vec::len).sum();
    }
}
