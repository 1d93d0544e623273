//! Worker threads, each with a runtime and a handler of its own.

use std::io;
use std::sync::Arc;

use tokio::net::TcpListener;
use tokio::runtime::Builder;
use tokio_util::sync::CancellationToken;

use super::accept::{Acceptor, Worker};
use super::{Handler, Limits, Listener, Traffic};
use crate::tasks;
use crate::transport::descriptors;

/// Serves until it is dropped.
pub struct Server<H> {
    pub(super) acceptor: Arc<Acceptor<H>>,
    _running: tokio_util::sync::DropGuard,
}

impl<H: Handler> Server<H> {
    /// Starts as many workers as `traffic` counts for, each with a handler from `make`.
    pub fn start(traffic: &Traffic, limits: Limits, make: impl Fn() -> H) -> io::Result<Self> {
        descriptors::raise_limit();
        let stopped = CancellationToken::new();
        let mut workers = Vec::new();
        for counters in traffic.0.iter().cloned() {
            let runtime = Builder::new_current_thread().enable_all().build()?;
            workers.push(Worker {
                runtime: runtime.handle().clone(),
                handler: Arc::new(make()),
                counters,
            });
            let stopped = stopped.clone();
            let run = move || runtime.block_on(stopped.cancelled());
            std::thread::Builder::new().name("worker".into()).spawn(run)?;
        }
        let acceptor = Arc::new(Acceptor::new(workers, traffic.clone(), limits));
        Ok(Self { acceptor, _running: stopped.drop_guard() })
    }

    /// What it has served so far.
    pub fn traffic(&self) -> &Traffic {
        &self.acceptor.traffic
    }

    /// Starts to accept connections from `listener`.
    pub fn listen(&self, listener: Listener) -> io::Result<()> {
        self.listen_until(listener, CancellationToken::new())
    }

    /// As [`listen`](Self::listen), and closes the port once `closed` is cancelled.
    pub fn listen_until(&self, listener: Listener, closed: CancellationToken) -> io::Result<()> {
        let runtime = &self.acceptor.workers[0].runtime;
        let _within = runtime.enter();
        let socket = TcpListener::from_std(listener.socket)?;
        let state = (self.acceptor.clone(), socket, listener.opening);
        let accepting = tasks::supervise("accept", state, |(acceptor, socket, opening)| {
            Box::pin(acceptor.accept(socket, opening))
        });
        runtime.spawn(closed.run_until_cancelled_owned(accepting));
        Ok(())
    }
}
