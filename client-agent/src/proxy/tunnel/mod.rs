//! CONNECT. A tunnel is routed whole and never looked into, beyond the client's `hello`, unless the
//! user has asked for what is `inside`.
//!
//! The `dialler` finds it a replica, and from then on that is under `watch` for signs of death.

mod dialler;
mod hello;
pub(super) mod inside;
mod silence;
mod watch;

use std::fmt::Display;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fareway_formats::address::Origin;
use fareway_proxy::{Destination, Error, Fault, Inbound, Notes, tunnel};
use fareway_routing::{Class, Request};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tracing::debug;

use self::dialler::{Connected, Dialler};
use self::watch::Watch;
use super::worker::Worker;
use crate::site::{Needs, Pin, Source};

/// A connection that awaits its client.
pub(super) struct Opened {
    dialler: Dialler,
    way: Way,
}

enum Way {
    Routed(Box<Connected>, Box<Needs>),
    Direct { server: TcpStream, to: Origin, round_trip: Duration },
}

/// Connects to `to`, or to a replica of it.
pub(super) async fn open(
    worker: Arc<Worker>,
    to: Destination,
    via: &str,
    notes: Notes,
) -> Result<Opened, Error> {
    let request = Request { class: Class::of("CONNECT", ""), is_quick: true, ..Request::default() };
    let mut needs = Needs { only_reads: true, tunnel: true, request, ..Needs::default() };
    let site = worker.directory.find_for_tunnel(&to.origin).filter(|site| site.is_within(to.reach));
    let mut dialler = Dialler { worker, via: via.into(), reader: None, notes };
    if let Some(first) = site.and_then(|site| site.start(&mut needs, "")) {
        let has_document = matches!(first.site.source, Source::WellKnown { .. });
        let https = &dialler.worker.directory.https;
        dialler.reader = has_document.then(|| https.find(&to.origin)).flatten();
        dialler.reader.iter().for_each(|reader| reader.on_use());
        match dialler.connect_any(first, &needs).await {
            Ok(connected) => {
                return Ok(Opened { dialler, way: Way::Routed(connected.into(), needs.into()) });
            }
            // The list may be out of date, and the user must fare no worse than with no agent.
            Err(_) if has_document => {}
            Err(error) => return Err(error),
        }
    }
    let start = Instant::now();
    let server = dialler.worker.upstreams.connector().tunnel(&to, via).await?;
    Ok(Opened { dialler, way: Way::Direct { server, to: to.origin, round_trip: start.elapsed() } })
}

impl Opened {
    /// Completes once the server has sent something, which is left unread.
    async fn has_spoken(&self) -> bool {
        let server = match &self.way {
            Way::Routed(connected, _) => &connected.server,
            Way::Direct { server, .. } => server,
        };
        matches!(server.peek(&mut [0]).await, Ok(1..))
    }

    /// Runs the tunnel to its end.
    pub(super) async fn carry(self, mut client: Inbound) {
        let (mut server, to, round_trip) = match self.way {
            Way::Routed(connected, needs) => {
                return Box::pin(self.dialler.carry(client, *connected, *needs)).await;
            }
            Way::Direct { server, to, round_trip } => (server, to, round_trip),
        };
        let Dialler { worker, via, notes, .. } = self.dialler;
        let https = &worker.directory.https;
        // A wildcard may take in SSH and the like, which must not be sent a request.
        if https.covers(&to)
            && let Some(hello) = hello::read(&mut client, &server).await
        {
            let Ok(()) = server.write_all(&hello).await else { return };
            if let Some(reader) = https.discover(&to) {
                // If the site turns out sticky, the session has begun at its own address.
                let (site, replica) = (reader.site.clone(), reader.site.logical_address());
                site.pin(Pin::Session, &replica);
                let (reader, greeting) = (Some(reader), Some((hello, round_trip)));
                let watch = Watch { worker, via, reader, site, replica, greeting };
                return Box::pin(watch.carry(client, server, &notes, None)).await;
            }
        }
        debug!(to = %to.authority(), "opened a tunnel");
        notes.served(to.authority(), to.authority());
        let count = |passed: tunnel::Passed| notes.edit(|story| story.bytes += passed.down as u64);
        tunnel::carry(client, server, worker.idle_timeout(), count).await;
    }
}

/// The origin that a CONNECT names, which must include a port.
pub(crate) fn target(uri: &http::Uri) -> Result<Origin, Error> {
    let authority =
        uri.authority().filter(|authority| authority.port().is_some() && uri.scheme().is_none());
    let invalid = |cause: &dyn Display| {
        Error::new(Fault::BadRequest, format!("the target of CONNECT is not valid: {cause}"))
    };
    let authority = authority.ok_or_else(|| invalid(&"it must be host:port"))?;
    Origin::parse(authority.as_str(), false).map_err(|cause| invalid(&cause))
}
