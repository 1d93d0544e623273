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
    /// SIGUSR2: hand over to a new binary.
    Upgrade,
}

/// Listens from the moment it is made, so make it before announcing that the program is up.
pub struct Signals {
    #[cfg(unix)]
    streams: [unix::Signal; 4],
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
                unix::signal(SignalKind::user_defined2())?,
            ],
        })
    }

    /// Waits for the next signal.
    #[cfg(unix)]
    pub async fn next(&mut self) -> Signal {
        let [terminate, interrupt, hangup, user] = &mut self.streams;
        tokio::select! {
            _ = terminate.recv() => Signal::Stop,
            _ = interrupt.recv() => Signal::Stop,
            _ = hangup.recv() => Signal::Reload,
            _ = user.recv() => Signal::Upgrade,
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
        self.reload_until_stop(|| ()).await;
    }

    /// Waits for a request to stop, and calls `reload` for each request to reload meanwhile.
    pub async fn reload_until_stop(&mut self, mut reload: impl FnMut()) {
        loop {
            match self.next().await {
                Signal::Stop => return,
                Signal::Reload => reload(),
                Signal::Upgrade => {}
            }
        }
    }
}
