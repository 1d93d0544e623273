//! The operating system's requests to stop or to reload.

use std::io;

#[cfg(unix)]
use tokio::signal::unix::{self, SignalKind};

/// What was asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    /// SIGTERM or Ctrl-C.
    Stop,
    /// SIGHUP.
    Reload,
}

/// Listens from the moment it is made, so make it before announcing that the program is up.
pub struct Signals {
    #[cfg(unix)]
    streams: [unix::Signal; 3],
}

impl Signals {
    /// Takes over the signals from their default handlers.
    pub fn listen() -> io::Result<Self> {
        Ok(Self {
            #[cfg(unix)]
            streams: [
                unix::signal(SignalKind::terminate())?,
                unix::signal(SignalKind::interrupt())?,
                unix::signal(SignalKind::hangup())?,
            ],
        })
    }

    /// Waits for the next signal.
    #[cfg(unix)]
    pub async fn next(&mut self) -> Signal {
        let [terminate, interrupt, hangup] = &mut self.streams;
        tokio::select! {
            _ = terminate.recv() => Signal::Stop,
            _ = interrupt.recv() => Signal::Stop,
            _ = hangup.recv() => Signal::Reload,
        }
    }

    /// Waits for the next signal.
    #[cfg(not(unix))]
    pub async fn next(&mut self) -> Signal {
        if tokio::signal::ctrl_c().await.is_err() {
            std::future::pending::<()>().await;
        }
        Signal::Stop
    }

    /// Waits for a request to stop, passing over others.
    pub async fn stop(&mut self) {
        while self.next().await != Signal::Stop {}
    }
}
