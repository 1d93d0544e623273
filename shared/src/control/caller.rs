//! The sending end of control messages.

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Method, StatusCode};

use super::token::Stamp;
use super::{MAX_MESSAGE_BYTES, Message, SEAL, Token};
use crate::address::BaseUrl;
use crate::proxy::{Destination, Exchange, Upstreams, body};

/// Sends messages to one receiver. A clone starts with the same ticket.
#[derive(Clone)]
pub struct Caller {
    url: BaseUrl,
    to: Destination,
    token: Token,
    upstreams: Upstreams,
    ticket: String,
}

impl Caller {
    /// A caller of the program at `url`.
    pub fn new(url: BaseUrl, token: Token, upstreams: Upstreams) -> Self {
        let to = Destination::anywhere(url.origin().clone());
        Self { url, to, token, upstreams, ticket: String::new() }
    }

    /// A caller of the program at the root of `to`, under its address rule.
    pub fn within(to: Destination, token: Token, upstreams: Upstreams) -> Self {
        Self { url: to.origin.clone().into(), to, token, upstreams, ticket: String::new() }
    }

    /// The receiver's address.
    pub fn url(&self) -> &BaseUrl {
        &self.url
    }

    /// Sends a message and checks the reply. The error is a sentence for a log or a user.
    pub async fn call<M: Message>(&mut self, message: &M) -> Result<M::Reply, String> {
        let content = Bytes::from(serde_json::to_vec(message).map_err(|error| error.to_string())?);
        let attempts = async {
            match self.post(M::PATH, &content).await? {
                // The refusal has brought a fresh ticket.
                (StatusCode::UNAUTHORIZED, _) => self.post(M::PATH, &content).await,
                answer => Ok(answer),
            }
        };
        match tokio::time::timeout(M::TIME_LIMIT, attempts).await {
            Ok(Ok((StatusCode::OK, reply))) => serde_json::from_slice(&reply)
                .map_err(|error| format!("the reply of {} is not understood: {error}", self.url)),
            Ok(Ok((_, cause))) => {
                Err(format!("{} refused: {}", self.url, String::from_utf8_lossy(&cause)))
            }
            Ok(Err(cause)) => Err(cause),
            Err(_) => Err(format!("{} did not answer within {:?}", self.url, M::TIME_LIMIT)),
        }
    }

    async fn post(&mut self, path: &str, content: &Bytes) -> Result<(StatusCode, Bytes), String> {
        let sent = Stamp { ticket: self.ticket.clone(), nonce: rand::random() };
        let mut exchange = Exchange::own(Method::POST, content.clone());
        exchange.head.headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        exchange.head.headers.insert(SEAL, self.token.seal(path, &sent, content));
        let reply = self.upstreams.send(&self.to, &self.url.join(path), &exchange, |_| ()).await;
        let (head, reply) = reply.map_err(|error| error.to_string())?.response.into_parts();
        let reply = body::collect(reply, MAX_MESSAGE_BYTES).await.map_err(|e| e.to_string())?;
        match self.token.unseal(head.status.as_str(), &head.headers, &reply) {
            Some(stamp) if stamp.nonce == sent.nonce => self.ticket = stamp.ticket,
            _ if head.status == StatusCode::FORBIDDEN && !self.token.is_set() => {
                return Err(format!("{} needs a token, and none was given", self.url));
            }
            _ if head.status == StatusCode::FORBIDDEN => {
                return Err(format!("{} does not accept our token", self.url));
            }
            _ if head.status.is_server_error() => {
                return Err(format!("{} answered {}", self.url, head.status));
            }
            _ => return Err(format!("{} answered {} with no valid seal", self.url, head.status)),
        }
        Ok((head.status, reply))
    }
}
