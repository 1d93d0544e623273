//! Finds a tunnel its replica.
//!
//! A frozen server's kernel still accepts connections, so connecting proves little. What is timed,
//! hedged and failed over is the answer to the client's hello.

use std::convert::identity;
use std::sync::Arc;
use std::time::Duration;

use fareway_proxy::{Connector, Error, Inbound, Notes};
use fareway_routing::{Answer, Verdict};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::hello;
use super::watch::Watch;
use crate::learned::{Reader, Reading};
use crate::proxy::attempts::{self, Attempted};
use crate::proxy::worker::Worker;
use crate::site::{Attempt, AttemptHandle, Needs, Source, outcome_of};

/// A reading on a new connection ends one round trip after the answer to the hello. It is awaited
/// for two, and for this long besides.
const READING_GRACE: Duration = Duration::from_millis(250);
/// A tunnel goes elsewhere if the news leaves its replica less than this part of its chance.
const MIN_CHANCE_KEPT: f64 = 0.5;

/// What every attempt at one tunnel needs.
#[derive(Clone)]
pub(super) struct Dialler {
    pub(super) worker: Arc<Worker>,
    pub(super) via: Arc<str>,
    /// Present if the site has a document.
    pub(super) reader: Option<Arc<Reader>>,
    pub(super) notes: Notes,
}

pub(super) struct Connected {
    pub(super) server: TcpStream,
    attempt: Attempt,
    drawn: Option<Drawn>,
}

/// The replica's chance when it was drawn, and the reading that may change that. The list is renewed
/// while the tunnel opens, and not before, so that on a kept connection it costs no time.
struct Drawn {
    chance: f64,
    reading: Reading,
}

/// A replica that the tunnel can go on with.
struct Settled {
    server: TcpStream,
    at: AttemptHandle,
    /// The client's hello, and how long its answer took.
    greeting: Option<(Arc<[u8]>, Duration)>,
    /// With no hello, the attempt lasts until the server's first bytes, and is then given this answer.
    unanswered: Option<(Attempt, Answer)>,
}

impl Dialler {
    fn connector(&self) -> &Connector {
        self.worker.upstreams.connector()
    }

    pub(super) async fn connect_any(
        &self,
        first: Attempt,
        needs: &Needs,
    ) -> Result<Connected, Error> {
        let (asked, started) = (first.handle(), first.started);
        let connect = |attempt| self.clone().connect(attempt);
        let connected =
            attempts::run(first, needs, &self.worker.upstreams, connect, identity).await?;
        let has_failed_over = connected.attempt.replica != asked.replica;
        self.worker.directory.used.count(&asked.site, started.elapsed(), has_failed_over);
        Ok(connected)
    }

    /// Runs the tunnel to its end.
    pub(super) async fn carry(self, mut client: Inbound, connected: Connected, needs: Needs) {
        let settled = self.settle(&mut client, connected, &needs).await;
        let Some(Settled { server, at, greeting, unanswered }) = settled else { return };
        self.worker.directory.note_session(&at.site);
        let (Self { worker, via, reader, notes }, AttemptHandle { site, replica, .. }) = (self, at);
        let watch = Watch { worker, via, reader, site, replica, greeting };
        watch.carry(client, server, &notes, unanswered).await;
    }

    async fn connect(self, mut attempt: Attempt) -> Attempted<Connected> {
        let url = &attempt.replica.url;
        let drawn = self.reader.as_ref().and_then(|reader| {
            let chance = reader.site.chance_of(url)?;
            Some(Drawn { chance, reading: reader.read(url)? })
        });
        let noted = self.notes.begin_attempt(attempt.replica.url.origin().to_string());
        let connected = self.connector().tunnel(&attempt.replica.to, &self.via).await;
        noted.end(connected.as_ref().map(|_| (http::StatusCode::OK, attempt.started.elapsed())));
        match connected {
            Ok(server) => (Verdict::Good, Ok(Connected { server, attempt, drawn })),
            Err(error) => {
                attempt.end(outcome_of(error.fault));
                (Verdict::Unsent, Err(error))
            }
        }
    }

    /// Passes on the client's hello, if it has one.
    async fn settle(
        &self,
        client: &mut Inbound,
        Connected { server, mut attempt, drawn }: Connected,
        needs: &Needs,
    ) -> Option<Settled> {
        let connecting = attempt.started.elapsed();
        let Some(hello) = hello::read(client, &server).await else {
            // A learned site's T is that of its HTTP requests, which this must not dilute.
            let seconds =
                (attempt.site.source != Source::Learned).then_some(connecting.as_secs_f64());
            let (at, answer) = (attempt.handle(), Answer { seconds, ..Answer::default() });
            // What the client has sent cannot go elsewhere. But while it is unanswered, the replica's
            // T grows, so that later tunnels avoid one that is frozen.
            if client.unread.is_empty() {
                attempt.end_at_head(&answer);
            }
            let unanswered = (!client.unread.is_empty()).then_some((attempt, answer));
            return Some(Settled { server, at, greeting: None, unanswered });
        };
        let mut first = Some((server, drawn));
        let greet = |attempt| self.clone().greet(first.take(), attempt, hello.clone());
        let site = attempt.site.clone();
        let settled =
            attempts::run(attempt, needs, &self.worker.upstreams, greet, identity).await.ok();
        // An old list may lead nowhere, or to addresses that have since gone to strangers.
        let is_sound = |settled: &Settled| !site.is_unverified(&settled.at.replica.url);
        if self.reader.is_none() || settled.as_ref().is_some_and(is_sound) {
            return settled;
        }
        self.clone().greet(None, site.start_unlisted(needs), hello).await.1.ok().or(settled)
    }

    /// Only the `first` attempt is connected already.
    async fn greet(
        self,
        first: Option<(TcpStream, Option<Drawn>)>,
        attempt: Attempt,
        hello: Arc<[u8]>,
    ) -> Attempted<Settled> {
        let Connected { mut server, mut attempt, drawn } = match first {
            Some((server, drawn)) => Connected { server, attempt, drawn },
            None => match self.clone().connect(attempt).await {
                (_, Ok(connected)) => connected,
                (verdict, Err(error)) => return (verdict, Err(error)),
            },
        };
        let took = match hello::greet(&mut server, &hello, self.connector().timeouts.connect).await
        {
            Ok(took) => took,
            Err(fault) => {
                attempt.end(outcome_of(fault));
                let error = Error::new(fault, "the replica did not answer the TLS hello");
                return (Verdict::Failed, Err(error));
            }
        };
        self.reader.iter().for_each(|reader| reader.on_handshake(&attempt.replica.url, took));
        let settled = Settled {
            server,
            at: attempt.handle(),
            greeting: Some((hello, took)),
            unanswered: None,
        };
        if let Some(Drawn { chance: before, reading }) = drawn {
            let _ = timeout(2 * took + READING_GRACE, reading).await;
            let is_kept = match attempt.site.chance_of(&attempt.replica.url) {
                _ if attempt.site.is_unverified(&attempt.replica.url) => false,
                None => false,
                Some(_) if attempt.is_in_session => attempt.is_live() || before == 0.0,
                Some(chance) => chance >= before * MIN_CHANCE_KEPT,
            };
            if !is_kept {
                // As with a missing file, others are asked, and this answer stands if none is better.
                return (Verdict::Missing, Ok(settled));
            }
        }
        attempt.end_at_head(&Answer { seconds: Some(took.as_secs_f64()), ..Answer::default() });
        (Verdict::Good, Ok(settled))
    }
}
