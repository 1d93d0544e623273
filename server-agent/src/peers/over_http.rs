//! Gossip by HTTP, for peers that UDP does not reach: those behind a port map, a TCP relay, a proxy
//! that ends TLS, or a firewall. A peer's advertised URL must work, since clients use it.
//!
//! A request and its response each carry a datagram in a header. The request is a GET, since an
//! older agent passes it to its backend.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use bytes::Bytes;
use fareway_formats::address::BaseUrl;
use fareway_formats::wire;
use fareway_proxy::{Body, Client, Exchange, Fault, Upstreams, body};
use fareway_support::status;
use http::{HeaderMap, HeaderName, Method, Request, Response, StatusCode};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tracing::{debug, info, warn};

use super::Peers;
use super::datagram::{Datagram, Way};

/// It follows the prefix of the agent's URL, by which a proxy may choose where to send it.
pub(crate) const PATH: &str = "/.well-known/fareway/gossip";
const GOSSIP: HeaderName = HeaderName::from_static("fareway-gossip");
/// The query of a peer that gets no UDP from this agent, and so wants its news by HTTP too.
const MISSING_UDP: &str = "no-udp";
/// Enough for a new connection with TLS to the far side of the world.
const TIME_LIMIT: Duration = Duration::from_secs(3);
/// The pause after a failure. It doubles, up to the longest, while the answers are not a peer's.
const PAUSE: Duration = Duration::from_millis(500);
const MAX_PAUSE: Duration = Duration::from_secs(60);

/// Why a call has brought no datagram.
#[derive(Debug, thiserror::Error)]
enum Unheard {
    #[error("{0}")]
    Unreachable(#[from] fareway_proxy::Error),
    #[error("it did not answer within {TIME_LIMIT:?}")]
    Silent,
    #[error("it answered {0}")]
    Unavailable(StatusCode),
    #[error("it answered {0}; it needs this release, the same token, and a clock within 30 s")]
    NoPeer(StatusCode),
}

impl Peers {
    /// Answers a request for [`PATH`].
    pub(crate) fn answer_gossip<B>(&self, request: &Request<B>, client: &Client) -> Response<Body> {
        let mut response = match self.own_url_for(client).zip(self.read(request.headers())) {
            None => body::text(StatusCode::FORBIDDEN, "only a peer may ask\n"),
            Some(_) if self.is_replaced.load(Relaxed) => {
                body::text(StatusCode::SERVICE_UNAVAILABLE, "ask this agent's successor\n")
            }
            Some((own, datagram)) => {
                let misses_udp = request.uri().query() == Some(MISSING_UDP);
                self.take(datagram, if misses_udp { Way::HttpMissingUdp } else { Way::Http });
                let mut response = Response::default();
                write(response.headers_mut(), &self.compose(own, false));
                response
            }
        };
        status::protect(response.headers_mut());
        response
    }

    /// `None` if `client` cannot be a peer. A relay on this machine makes every client look local,
    /// so with no token the agent must be advertised on loopback too.
    fn own_url_for(&self, client: &Client) -> Option<&BaseUrl> {
        let own = self.replica.url()?;
        self.may_gossip(client.ip().is_loopback() && own.origin().is_loopback()).then_some(own)
    }

    fn read(&self, headers: &HeaderMap) -> Option<Datagram> {
        self.verify(&BASE64.decode(headers.get(GOSSIP)?).ok()?)
    }
}

fn write(headers: &mut HeaderMap, datagram: &[u8]) {
    headers.insert(GOSSIP, wire::value(BASE64.encode(datagram)));
}

/// Brings each round's datagram to one peer, while UDP fails in either direction.
pub(super) struct Courier {
    pub(super) peers: Arc<Peers>,
    pub(super) url: BaseUrl,
    pub(super) upstreams: Upstreams,
    /// Rounds that pass during a call are skipped, but for the last.
    pub(super) rounds: watch::Receiver<Bytes>,
}

impl Courier {
    pub(super) async fn run(&mut self) {
        if !self.peers.may_gossip(self.url.origin().is_loopback()) {
            return;
        }
        let listening = Instant::now();
        let mut pause = PAUSE;
        let mut has_worked = false;
        let mut has_warned = false;
        while self.rounds.changed().await.is_ok() {
            let Some(way) = self.way(listening) else { continue };
            let peer = &self.url;
            let outcome = timeout(TIME_LIMIT, self.call(way)).await;
            let Err(cause) = outcome.unwrap_or(Err(Unheard::Silent)) else {
                if !std::mem::replace(&mut has_worked, true) {
                    info!(%peer, "UDP does not get through to a peer or back, so HTTP is used");
                }
                pause = PAUSE;
                continue;
            };
            // Any other failure is that of a peer which is down, and should be found once it is up.
            let is_lasting = match &cause {
                Unheard::Unreachable(error) => matches!(error.fault, Fault::Tls | Fault::Loop),
                cause => matches!(cause, Unheard::NoPeer(_)),
            };
            // A terminator keeps the idle connection open, so only this tells of the peer's death.
            let is_dead = matches!(cause, Unheard::Unavailable(StatusCode::BAD_GATEWAY));
            if is_dead {
                self.peers.table.lock().on_failure(peer);
            }
            if is_lasting && !std::mem::replace(&mut has_warned, true) {
                warn!(%peer, "a peer is heard neither by UDP nor by HTTP: {cause}");
            } else {
                debug!(%peer, "a peer is not heard by HTTP: {cause}");
            }
            pause = if is_lasting { (pause * 2).min(MAX_PAUSE) } else { PAUSE };
            sleep(pause).await;
        }
    }

    /// `None` while UDP works.
    fn way(&self, listening: Instant) -> Option<Way> {
        let now = Instant::now();
        let senders = self.peers.senders.lock();
        if senders.is_udp_missed(now, &self.url, listening) {
            Some(Way::HttpMissingUdp)
        } else {
            senders.misses_our_udp(now, &self.url).then_some(Way::Http)
        }
    }

    async fn call(&self, way: Way) -> Result<(), Unheard> {
        let mut exchange = Exchange::internal(Method::GET, Bytes::new());
        write(&mut exchange.head.headers, &self.rounds.borrow());
        let target = match way {
            Way::HttpMissingUdp => self.url.join(&format!("{PATH}?{MISSING_UDP}")),
            _ => self.url.join(PATH),
        };
        let to = self.peers.replica.destination_of(&self.url);
        let reply = self.upstreams.send(&to, &target, &exchange, |_| ()).await?;
        let (head, content) = reply.response.into_parts();
        content.discard();
        match self.peers.read(&head.headers) {
            Some(datagram) => {
                self.peers.take(datagram, Way::Http);
                Ok(())
            }
            None if matches!(head.status.as_u16(), 502..=504) => {
                Err(Unheard::Unavailable(head.status))
            }
            None => Err(Unheard::NoPeer(head.status)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::peers::Mode;
    use crate::pool::LocalReplica;

    /// What an agent at `own` answers to a datagram that needs no token, from a client at `ip`.
    fn status(own: &str, ip: [u8; 4], prepare: fn(&Peers)) -> (u16, usize) {
        let list = [own, "http://127.0.0.1:2"];
        let peers = Peers::unheard(Mode::Forward, &LocalReplica::first_of(&list));
        prepare(&peers);
        let mut request = Request::new(());
        write(request.headers_mut(), &peers.compose(&list[1].parse().unwrap(), true));
        let response = peers.answer_gossip(&request, &Client::unconnected((ip, 4000).into()));
        (response.status().as_u16(), peers.table.lock().peers().count())
    }

    #[test]
    fn with_no_token_nobody_is_heard_who_could_be_on_another_machine() {
        assert_eq!(status("http://127.0.0.1:1", [127, 0, 0, 1], |_| ()), (200, 1));
        assert_eq!(status("http://127.0.0.1:1", [192, 0, 2, 7], |_| ()), (403, 0));
        assert_eq!(status("http://relayed.test", [127, 0, 0, 1], |_| ()), (403, 0));
    }

    #[test]
    fn an_agent_that_has_handed_over_does_not_speak_for_its_successor() {
        assert_eq!(status("http://127.0.0.1:1", [127, 0, 0, 1], Peers::on_replaced), (503, 0));
    }
}
