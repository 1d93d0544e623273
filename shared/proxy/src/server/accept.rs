//! Gives each new connection to the worker that has the fewest, and makes room for it.

use std::io::{self, Write};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Handle;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::answer::Service;
use super::connection::Start;
use super::listener::Opening;
use super::state::{ConnectionState, Host};
use super::traffic::{Counters, Traffic};
use super::{Handler, Limits, connection, http2};
use crate::transport::descriptors;
use crate::transport::stream::Stream;
use fareway_formats::address::Origin;

/// The pause after an accept that failed, and after a search that found no idle connection.
const RETRY_PAUSE: Duration = Duration::from_millis(20);
/// Failing accepts are logged at most this often.
const WARNING_PERIOD: Duration = Duration::from_secs(10);
/// A search looks at every connection, so it closes up to one in this many.
const EVICTED_ONE_IN: usize = 32;

pub(super) struct Worker<H> {
    pub(super) runtime: Handle,
    pub(super) handler: Arc<H>,
    pub(super) counters: Arc<Counters>,
}

pub(super) struct Acceptor<H> {
    pub(super) workers: Vec<Worker<H>>,
    pub(super) traffic: Traffic,
    limits: Limits,
    http2: Arc<http2::Common>,
    open: Mutex<Open>,
}

/// The connections, and some that have closed.
#[derive(Default)]
struct Open {
    all: Vec<Weak<ConnectionState>>,
    /// Those that have been told to make room, and may still be closing.
    evicted: Vec<Weak<ConnectionState>>,
    next_search: Option<Instant>,
}

impl Open {
    fn add(&mut self, connection: &Arc<ConnectionState>, open: usize) {
        if self.all.len() > 2 * open {
            self.all.retain(|known| known.strong_count() > 0);
        }
        self.all.push(Arc::downgrade(connection));
    }

    /// Whether the `excess` connections are closing, once those idle for longest have been told to.
    fn make_room(&mut self, excess: usize) -> bool {
        self.evicted.retain(|known| known.upgrade().is_some_and(|known| known.is_evicted()));
        let now = Instant::now();
        if self.evicted.len() < excess && self.next_search.is_none_or(|due| now >= due) {
            let open = self.all.iter().filter_map(Weak::upgrade);
            let mut idle: Vec<_> =
                open.filter_map(|open| Some((open.idle_since(now)?, open))).collect();
            idle.sort_unstable_by_key(|(since, _)| *since);
            self.next_search = idle.is_empty().then_some(now + RETRY_PAUSE);
            let wanted = excess - self.evicted.len() + idle.len() / EVICTED_ONE_IN;
            for (_, connection) in idle.iter().take(wanted) {
                connection.evict();
                self.evicted.push(Arc::downgrade(connection));
            }
        }
        self.evicted.len() >= excess
    }
}

impl<H: Handler> Acceptor<H> {
    pub(super) fn new(workers: Vec<Worker<H>>, traffic: Traffic, limits: Limits) -> Self {
        let http2 = http2::Common::new(limits.unread_bytes, CancellationToken::new()).into();
        Self { workers, traffic, limits, http2, open: Mutex::default() }
    }

    /// Accepts no more, and has each connection end after its requests in progress.
    pub(super) fn stop(&self) {
        self.workers.iter().for_each(|worker| worker.counters.draining.store(true, Relaxed));
        self.http2.draining.cancel();
    }

    pub(super) async fn accept(self: &Arc<Self>, listener: &TcpListener, opening: &Opening) {
        let mut warned: Option<Instant> = None;
        while let Some(accepted) = self.http2.draining.run_until_cancelled(listener.accept()).await
        {
            match accepted {
                Ok((socket, _)) => {
                    drop(socket.into_std().and_then(|s| self.assign(s, opening.clone())));
                    // Those that make room for it may be this worker's, and hold descriptors.
                    if !self.open.lock().evicted.is_empty() {
                        tokio::task::yield_now().await;
                    }
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                // Most likely out of file descriptors; closing connections will free some.
                Err(error) => {
                    if warned.is_none_or(|at| at.elapsed() > WARNING_PERIOD) {
                        warn!("cannot accept connections for now: {error}");
                        warned = Some(Instant::now());
                    }
                    self.open.lock().make_room(1);
                    sleep(RETRY_PAUSE).await;
                }
            }
        }
    }

    fn assign(
        self: &Arc<Self>,
        mut socket: std::net::TcpStream,
        opening: Opening,
    ) -> io::Result<()> {
        let count = self.traffic.connections() + 1;
        let allowed = self.limits.connections.min(descriptors::max_clients());
        let mut open = self.open.lock();
        if !open.make_room(count.saturating_sub(allowed)) {
            let has_descriptors = allowed == self.limits.connections;
            let limit =
                if has_descriptors { "--max-connections" } else { "the limit on open files" };
            return if opening.tls.is_some() {
                Ok(())
            } else {
                refuse(&mut socket, H::NAME, limit)
            };
        }
        let emptiest = self.workers.iter().min_by_key(|w| w.counters.connections.load(Relaxed));
        let Some(worker) = emptiest else { return Ok(()) };
        let (client, local) = (socket.peer_addr()?, socket.local_addr()?);
        let is_tls = opening.tls.is_some();
        let state = ConnectionState::new(client, local, is_tls, worker.counters.clone());
        let _within = worker.runtime.enter();
        let start = Start::Accepted(TcpStream::from_std(socket)?, opening);
        open.add(&self.spawn(worker, state, start), count);
        Ok(())
    }

    fn spawn(
        self: &Arc<Self>,
        worker: &Worker<H>,
        mut state: ConnectionState,
        start: Start,
    ) -> Arc<ConnectionState> {
        state.host = Some(Arc::<Self>::downgrade(self));
        let (handler, shared) = (worker.handler.clone(), Arc::new(state));
        let service = Service { handler, shared: shared.clone(), idle: self.limits.idle };
        worker.runtime.spawn(connection::serve(service, start, self.http2.clone()));
        shared
    }
}

impl<H: Handler> Host for Acceptor<H> {
    /// It takes no room of its own, and stays with the worker whose runtime has its socket.
    fn serve_inside(self: Arc<Self>, outer: &ConnectionState, stream: Stream, origin: Origin) {
        let is_own = |worker: &&Worker<H>| Arc::ptr_eq(&worker.counters, &outer.counters);
        let Some(worker) = self.workers.iter().find(is_own) else { return };
        let counters = worker.counters.clone();
        let mut state = ConnectionState::new(outer.address(), outer.local, false, counters);
        state.tunnel = Some(origin.into());
        let shared = self.spawn(worker, state, Start::Inside(stream));
        self.open.lock().add(&shared, self.traffic.connections());
    }
}

/// Answers without waiting for the request, which costs no task and no buffer.
fn refuse(socket: &mut std::net::TcpStream, proxy: &str, limit: &str) -> io::Result<()> {
    let text = format!("{proxy}: too many connections; see {limit}\n");
    let response = format!(
        "HTTP/1.1 503 Service Unavailable\r\nProxy-Status: {proxy}; error=connection_limit_reached\r\n\
         Retry-After: 1\r\nConnection: close\r\nContent-Length: {}\r\n\r\n{text}",
        text.len()
    );
    socket.write_all(response.as_bytes())?;
    socket.shutdown(std::net::Shutdown::Write)?;
    // Unread input would turn the close into a reset.
    io::Read::read(socket, &mut [0; 8192]).map(drop)
}
