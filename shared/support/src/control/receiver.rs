//! The receiving end of control messages.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::time::{Duration, Instant};

use http::{Request, Response, StatusCode};
use parking_lot::Mutex;

use super::token::Stamp;
use super::{MAX_MESSAGE_BYTES, Message, SEAL, Token};
use crate::status;
use fareway_proxy::{Body, Client, RequestBody, body};

const TICKET_LIFE: Duration = Duration::from_secs(10);
/// The most nonces remembered; only a holder of the token can add any.
const MAX_NONCES: usize = 1 << 20;
/// A nonce is kept this much longer than its ticket is good, since another worker's `now` may be
/// slightly earlier.
const NONCE_MARGIN_MS: u64 = 5000;
/// The most bytes of a message, which is read before its seal can be checked.
const MAX_REQUEST_BYTES: usize = 64 * 1024;

/// Admits each properly sealed message once.
pub struct Receiver {
    token: Token,
    /// Sets this receiver's tickets apart from those of any other process.
    identity: u64,
    started: Instant,
    /// The nonces used with each ticket that is still good, by the ticket's time.
    used: Mutex<BTreeSet<(u64, u128)>>,
}

impl Receiver {
    /// A receiver for holders of `token`; with no token, for programs on this machine.
    pub fn new(token: Token) -> Self {
        Self { token, identity: rand::random(), started: Instant::now(), used: Mutex::default() }
    }

    /// Whether the client may try at all. With no token, only a program on this machine may.
    pub fn may_ask<B>(&self, request: &Request<B>, client: &Client) -> bool {
        self.token.is_set() || client.ip().is_loopback() && status::is_direct(request, &[])
    }

    /// Checks a request, and answers it with what `act` makes of the message.
    pub async fn serve<M: Message, E: Display, F: Future<Output = Result<M::Reply, E>>>(
        &self,
        request: Request<impl RequestBody>,
        client: &Client,
        act: impl FnOnce(M) -> F,
    ) -> Response<Body> {
        if !self.may_ask(&request, client) {
            return body::text(StatusCode::FORBIDDEN, "with no token, only this machine may ask\n");
        }
        let (head, content) = request.into_parts();
        let reading = tokio::time::timeout(TICKET_LIFE, body::collect(content, MAX_REQUEST_BYTES));
        let Ok(Ok(content)) = reading.await else {
            return body::text(StatusCode::BAD_REQUEST, "the message is incomplete or too large\n");
        };
        let Some(stamp) = self.token.unseal(M::PATH, &head.headers, &content) else {
            return body::text(
                StatusCode::FORBIDDEN,
                "the message was not sealed with this token\n",
            );
        };
        let (status, reply) = if self.admit(&stamp, Instant::now()) {
            let reply = match serde_json::from_slice(&content) {
                Ok(message) => act(message).await.map_err(|refusal| refusal.to_string()),
                Err(error) => Err(format!("the message is not understood: {error}")),
            };
            match reply.and_then(|reply| serde_json::to_vec(&reply).map_err(|e| e.to_string())) {
                Ok(reply) if reply.len() <= MAX_MESSAGE_BYTES => (StatusCode::OK, reply),
                Ok(_) => (StatusCode::CONFLICT, "the reply is too large".into()),
                Err(cause) => (StatusCode::CONFLICT, cause.into_bytes()),
            }
        } else {
            (StatusCode::UNAUTHORIZED, "the ticket is stale or the message was replayed".into())
        };
        let stamp = Stamp { ticket: self.ticket(Instant::now()), ..stamp };
        let seal = self.token.seal(status.as_str(), &stamp, &reply);
        let kind = if status.is_success() { "application/json" } else { "text/plain" };
        let mut response = body::respond(status, kind, reply);
        response.headers_mut().insert(SEAL, seal);
        response
    }

    fn millis(&self, now: Instant) -> u64 {
        now.duration_since(self.started).as_millis() as u64
    }

    fn ticket(&self, now: Instant) -> String {
        format!("{:016x}-{}", self.identity, self.millis(now))
    }

    fn admit(&self, stamp: &Stamp, now: Instant) -> bool {
        let mut used = self.used.lock();
        let oldest = self.millis(now).saturating_sub(TICKET_LIFE.as_millis() as u64);
        while used.first().is_some_and(|(issued, _)| issued + NONCE_MARGIN_MS < oldest) {
            used.pop_first();
        }
        let issued = stamp.ticket.strip_prefix(&format!("{:016x}-", self.identity));
        issued.and_then(|millis| millis.parse().ok()).is_some_and(|issued| {
            (oldest..=self.millis(now)).contains(&issued)
                && used.len() < MAX_NONCES
                && used.insert((issued, stamp.nonce))
        })
    }
}

#[cfg(test)]
mod tests {
    use http::HeaderMap;

    use super::*;

    #[test]
    fn a_stamp_is_good_at_one_receiver_once_and_not_for_long() {
        let receiver = Receiver::new(Token::default());
        let other = Receiver::new(Token::default());
        let now = Instant::now();
        let stamp = |nonce| Stamp { ticket: receiver.ticket(now), nonce };
        assert!(!other.admit(&stamp(1), now));
        assert!(receiver.admit(&stamp(1), now));
        assert!(!receiver.admit(&stamp(1), now));
        assert!(receiver.admit(&stamp(2), now + TICKET_LIFE / 2));
        assert!(!receiver.admit(&stamp(1), now + TICKET_LIFE * 3));
        assert!(receiver.used.lock().is_empty());
    }

    #[test]
    fn a_seal_covers_the_key_the_subject_and_the_body() {
        let token = Token::new("one");
        let seal = token.seal("/a", &Stamp { ticket: "t".into(), nonce: 9 }, b"body");
        let headers = HeaderMap::from_iter([(SEAL, seal)]);
        assert_eq!(token.unseal("/a", &headers, b"body").unwrap().nonce, 9);
        assert!(token.unseal("/b", &headers, b"body").is_none());
        assert!(token.unseal("/a", &headers, b"bodz").is_none());
        assert!(Token::new("two").unseal("/a", &headers, b"body").is_none());
    }
}
