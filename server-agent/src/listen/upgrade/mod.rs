//! Replaces a running agent with a new binary, with no moment in which its ports are closed.
//!
//! On SIGUSR2 the agent starts its own program again, with a socket as its standard input, and
//! sends its listeners down that. Both then accept from the same ports until the successor says
//! that it is ready, and the old agent drains. If the successor fails, nothing has changed.

#[cfg_attr(not(unix), path = "unsupported.rs")]
mod channel;

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;
use std::time::Duration;

use fareway_proxy::Listener;
use socket2::Socket;

/// How long a successor may take to load its manifests and start.
const START_TIME: Duration = Duration::from_secs(60);

/// Listeners, each under the flag and the address that it was asked for by.
type Named = Vec<(String, TcpListener)>;

pub(crate) struct Listeners {
    /// Looked up at the start: once the file is replaced, the system calls it deleted.
    program: io::Result<PathBuf>,
    inherited: Named,
    held: Named,
    /// What the predecessor has told besides, if anything.
    pub(crate) note: String,
}

impl Listeners {
    /// Takes the listeners of a predecessor, if there is one.
    pub(crate) fn inherit() -> io::Result<Self> {
        let (inherited, note) = channel::receive()?;
        Ok(Self { program: std::env::current_exe(), inherited, held: Vec::new(), note })
    }

    /// The predecessor's listener if the setting is unchanged, and otherwise a new one.
    pub(crate) fn bind(
        &mut self,
        address: SocketAddr,
        flag: &str,
        prepare: impl FnOnce(&Socket) -> io::Result<()>,
    ) -> io::Result<Listener> {
        let name = format!("{flag}={address}");
        let listener = match self.inherited.extract_if(.., |(old, _)| *old == name).next() {
            Some((_, socket)) => Listener::try_from(socket)?,
            None => Listener::bind_with(address, flag, prepare)?,
        };
        self.held.push((name, listener.duplicate()?));
        Ok(listener)
    }

    /// Tells the predecessor, and the service manager, that this agent is serving.
    pub(crate) fn announce(&mut self) {
        self.inherited.clear();
        channel::announce();
    }

    /// Starts a successor, gives it a `note`, and waits until it serves. Returns its process id.
    pub(crate) async fn hand_over(&self, note: &str) -> io::Result<u32> {
        let program = self
            .program
            .as_ref()
            .map_err(|error| io::Error::new(error.kind(), "this program's file cannot be found"))?;
        let handing =
            tokio::time::timeout(START_TIME, channel::hand_over(program, &self.held, note)).await;
        handing.map_err(|_| io::Error::other("it did not start in time"))?
    }
}
