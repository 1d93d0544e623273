//! Gives a challenge's answer to the site's other replicas, since the authority may ask any of them.
//!
//! With a manager it travels in reports. With a fixed list it is sent to each member, signed with the
//! token. It is no secret, but whoever could plant one could get a certificate for the site.

use std::time::Duration;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use bytes::Bytes;
use fareway_formats::address::{BaseUrl, Origin};
use fareway_formats::wire;
use fareway_proxy::tls::Roots;
use fareway_proxy::{Body, Certified, Connector, Destination, Exchange, Upstreams, body};
use fareway_support::control::{Challenge, Token};
use futures_util::future::join_all;
use http::{HeaderMap, HeaderName, Method, Response, StatusCode};
use tokio::time::{sleep, timeout};
use tracing::warn;

use crate::listen::tls::PEER_NAME;
use crate::pool::LocalReplica;

/// What the authority asks for, followed by a token.
pub(crate) const CHALLENGE_PREFIX: &str = "/.well-known/acme-challenge/";
/// Where a peer sends an answer, by GET, since an older agent passes the request to its backend.
pub(crate) const PEER_PATH: &str = "/.well-known/fareway/challenge";
/// Holds `signature answer`.
const ANSWER: HeaderName = HeaderName::from_static("fareway-challenge");

/// How long the manager or a peer is waited for. The order then goes on, as that may well not matter.
const PATIENCE: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_millis(250);
/// Once the manager has an answer, every agent has it after its next report.
const REPORT_TIME: Duration = Duration::from_millis(1200);

#[derive(Clone)]
pub(crate) struct Spreader {
    pub(crate) replica: LocalReplica,
    pub(crate) token: Token,
    pub(crate) is_managed: bool,
}

impl Spreader {
    /// Returns once the others have the answer, or have been waited for long enough.
    pub(super) async fn publish(&self, challenge: Challenge) {
        self.replica.challenges.own.lock().push(challenge.clone());
        if self.is_managed {
            if timeout(PATIENCE, self.reach_manager(&challenge)).await.is_ok() {
                return sleep(REPORT_TIME).await;
            }
            warn!("no manager has taken the ACME challenge, so other replicas may not answer it");
        }
        let list = self.replica.advert.contents().list;
        let peers = list.replicas.iter().map(|listed| &listed.url);
        let peers = peers.filter(|url| Some(*url) != self.replica.url() && self.token.is_set());
        // A peer may have no certificate yet, which is the point.
        let upstreams =
            Upstreams::new(Connector { roots: Roots::trusting_anyone(), ..Connector::default() });
        join_all(peers.map(|peer| self.reach_peer(&upstreams, peer, &challenge))).await;
    }

    pub(super) fn withdraw(&self) {
        self.replica.challenges.own.lock().clear();
    }

    /// The response to the authority's request for `token`, if that is of an open challenge.
    pub(crate) fn answer_authority(&self, token: &str) -> Option<Response<Body>> {
        let Challenge(answer) = self.replica.challenges.find(token)?;
        Some(body::respond(StatusCode::OK, "application/octet-stream", answer))
    }

    /// Answers a request for [`PEER_PATH`].
    pub(crate) fn answer_peer(&self, headers: &HeaderMap) -> Response<Body> {
        let Some(challenge) = self.verify(headers) else {
            return body::text(StatusCode::FORBIDDEN, "only a peer with the token may ask\n");
        };
        self.replica.challenges.add_peers(challenge);
        body::text(StatusCode::ACCEPTED, "")
    }

    async fn reach_manager(&self, challenge: &Challenge) {
        while !self.replica.challenges.from_manager.lock().contains(challenge) {
            sleep(RETRY_PAUSE).await;
        }
    }

    async fn reach_peer(&self, upstreams: &Upstreams, peer: &BaseUrl, challenge: &Challenge) {
        let certified = Origin::parse(PEER_NAME, true).map_or(Certified::Own, Certified::SiteOrOwn);
        let to = Destination { certified, ..Destination::anywhere(peer.origin().clone()) };
        let mut exchange = Exchange::internal(Method::GET, Bytes::new());
        exchange.head.headers.extend(self.sign(challenge));
        let mut cause = "it did not answer".to_owned();
        let trying = async {
            loop {
                match upstreams.send(&to, &peer.join(PEER_PATH), &exchange, |_| ()).await {
                    Ok(reply) => return reply.response.status(),
                    Err(error) => cause = error.to_string(),
                }
                sleep(RETRY_PAUSE).await;
            }
        };
        match timeout(PATIENCE, trying).await {
            Ok(StatusCode::ACCEPTED) => return,
            Ok(status) => {
                cause = format!("it answered {status}; it needs this release and the same token")
            }
            Err(_) => {}
        }
        warn!(%peer, "a peer has not taken the ACME challenge: {cause}");
    }

    fn sign(&self, Challenge(answer): &Challenge) -> HeaderMap {
        let signature = BASE64.encode(self.token.sign(&signed(answer)));
        HeaderMap::from_iter([(ANSWER, wire::value(format!("{signature} {answer}")))])
    }

    fn verify(&self, headers: &HeaderMap) -> Option<Challenge> {
        let (signature, answer) = headers.get(ANSWER)?.to_str().ok()?.split_once(' ')?;
        let is_signed = self.token.verify(&signed(answer), &BASE64.decode(signature).ok()?);
        let challenge = Challenge(answer.into());
        (is_signed && self.token.is_set() && challenge.token().is_some()).then_some(challenge)
    }
}

fn signed(answer: &str) -> [&[u8]; 2] {
    [b"challenge 1", answer.as_bytes()]
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_token(secret: &str) -> Spreader {
        let replica = LocalReplica::first_of(&["https://a.test", "https://b.test"]);
        Spreader { replica, token: Token::new(secret), is_managed: false }
    }

    #[test]
    fn only_a_holder_of_the_token_can_plant_an_answer() {
        for (theirs, ours, answer, is_planted) in [
            ("secret", "secret", "token.thumbprint", true),
            ("guess", "secret", "token.thumbprint", false),
            ("", "", "token.thumbprint", false),
            ("secret", "secret", "token.<script>", false),
        ] {
            let receiver = with_token(ours);
            receiver.answer_peer(&with_token(theirs).sign(&Challenge(answer.into())));
            assert_eq!(
                receiver.answer_authority("token").is_some(),
                is_planted,
                "{theirs} {answer}"
            );
        }
    }
}
