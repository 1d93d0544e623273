//! CONNECT. A tunnel is routed whole and never looked into, beyond its first TLS record.
//!
//! A frozen server's kernel still accepts connections, so connecting proves little. What is timed,
//! hedged and failed over is the answer to the client's hello, which is harmless to repeat.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use fareway_shared::address::Origin;
use fareway_shared::proxy::{Body, Connector, Destination, Error, Fault, tunnel};
use fareway_shared::routing::{Answer, Class, Request, Verdict};
use http::Response;
use hyper::upgrade::{OnUpgrade, Upgraded};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::attempts::{self, Attempted};
use super::worker::Worker;
use crate::site::{Attempt, Needs, Source};

const TLS_HANDSHAKE: u8 = 22;
const RECORD_HEADER: usize = 5;
/// How long the first bytes of either side are awaited before the tunnel is left as it is.
const HELLO_TIME: Duration = Duration::from_secs(1);

/// What every attempt at one tunnel needs.
#[derive(Clone)]
struct Dialler {
    worker: Arc<Worker>,
    via: Arc<str>,
}

/// Connects to `to` or to a replica of it, and joins `client` to that once it has been answered.
pub(crate) async fn open(
    worker: Arc<Worker>,
    to: Destination,
    via: &str,
    client: OnUpgrade,
) -> Result<Response<Body>, Error> {
    let idle = worker.idle_timeout();
    let request = Request { class: Class::of("CONNECT", ""), ..Request::default() };
    let mut needs = Needs { only_reads: true, tunnel: true, request, ..Needs::default() };
    let site = worker.directory.find_for_tunnel(&to.origin).filter(|site| site.is_within(to.reach));
    let Some(first) = site.and_then(|site| site.start(&mut needs, "")) else {
        let server = worker.upstreams.connector().tunnel(&to, via).await?;
        tokio::spawn(tunnel::join(client, server, idle));
        return Ok(Response::default());
    };
    let dialler = Dialler { worker, via: via.into() };
    let asked = first.handle();
    let started = first.started;
    let (server, attempt) = attempts::run(first, &needs, &dialler.worker.upstreams, |attempt| {
        dialler.clone().connect(attempt)
    })
    .await?;
    let has_failed_over = attempt.replica != asked.replica;
    dialler.worker.directory.used.count(&asked.site, started.elapsed(), has_failed_over);
    tokio::spawn(async move {
        let Ok(mut client) = client.await.map(TokioIo::new) else { return };
        if let Some(server) = dialler.settle(&mut client, server, attempt, &needs).await {
            tunnel::carry(client.into_inner(), server, idle).await;
        }
    });
    Ok(Response::default())
}

impl Dialler {
    fn connector(&self) -> &Connector {
        self.worker.upstreams.connector()
    }

    async fn connect(self, mut attempt: Attempt) -> Attempted<(TcpStream, Attempt)> {
        match self.connector().tunnel(&attempt.replica.to, &self.via).await {
            Ok(server) => (Verdict::Good, Ok((server, attempt))),
            Err(error) => {
                attempt.end(error.fault.into());
                (Verdict::Unsent, Err(error))
            }
        }
    }

    /// Passes on the client's first bytes, and returns the connection to carry on with.
    async fn settle(
        &self,
        client: &mut TokioIo<Upgraded>,
        mut server: TcpStream,
        mut attempt: Attempt,
        needs: &Needs,
    ) -> Option<TcpStream> {
        let connecting = attempt.started.elapsed();
        let mut opening = Vec::new();
        let is_hello = tokio::select! {
            read = timeout(HELLO_TIME, read_record(client, &mut opening)) => read == Ok(true),
            _ = server.readable() => false,
        };
        if !is_hello {
            // A learned site's T is that of its HTTP requests, which this must not dilute.
            let seconds =
                (attempt.site.source != Source::Learned).then_some(connecting.as_secs_f64());
            attempt.end_at_head(&Answer { seconds, ..Answer::default() });
            return server.write_all(&opening).await.ok().map(|()| server);
        }
        let hello: Arc<[u8]> = opening.into();
        let mut connected = Some(server);
        let greet = |attempt| self.clone().greet(connected.take(), attempt, hello.clone());
        attempts::run(attempt, needs, &self.worker.upstreams, greet).await.ok()
    }

    async fn greet(
        self,
        connected: Option<TcpStream>,
        attempt: Attempt,
        hello: Arc<[u8]>,
    ) -> Attempted<TcpStream> {
        let limit = self.connector().timeouts.connect;
        let (mut server, mut attempt) = match connected {
            Some(server) => (server, attempt),
            None => match self.connect(attempt).await {
                (_, Ok(connected)) => connected,
                (verdict, Err(error)) => return (verdict, Err(error)),
            },
        };
        let start = std::time::Instant::now();
        let answer = async {
            server.write_all(&hello).await?;
            server.peek(&mut [0]).await
        };
        let fault = match timeout(limit, answer).await {
            Ok(Ok(1..)) => {
                let seconds = Some(start.elapsed().as_secs_f64());
                attempt.end_at_head(&Answer { seconds, ..Answer::default() });
                return (Verdict::Good, Ok(server));
            }
            Ok(_) => Fault::Terminated,
            Err(_) => Fault::ResponseTimeout,
        };
        attempt.end(fault.into());
        (Verdict::Failed, Err(Error::new(fault, "the replica did not answer the TLS hello")))
    }
}

/// Reads into `record` and returns whether it then holds exactly one TLS handshake record.
/// Early data comes in later records, and so is never sent twice.
async fn read_record(client: &mut TokioIo<Upgraded>, record: &mut Vec<u8>) -> bool {
    loop {
        let length = match record[..] {
            [TLS_HANDSHAKE, _, _, high, low, ..] => {
                RECORD_HEADER + usize::from(u16::from_be_bytes([high, low]))
            }
            [] | [TLS_HANDSHAKE, ..] => RECORD_HEADER,
            _ => return false,
        };
        let missing = (length - record.len()) as u64;
        if missing == 0 {
            return true;
        }
        if !matches!((&mut *client).take(missing).read_buf(record).await, Ok(1..)) {
            return false;
        }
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
