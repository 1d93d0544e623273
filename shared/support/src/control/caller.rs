//! The sending end of control messages.

use std::time::Duration;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Method, StatusCode};

use super::token::Stamp;
use super::{MAX_MESSAGE_BYTES, Message, SEAL, Token};
use fareway_formats::address::BaseUrl;
use fareway_proxy::{Destination, Exchange, Upstreams, body};

/// Why a message has brought no reply to act on.
#[derive(Debug, thiserror::Error)]
pub enum CallError {
    /// The message did not reach the receiver, or its reply broke off.
    #[error("{0}")]
    Unreachable(#[from] fareway_proxy::Error),
    /// The receiver took longer than the message's time limit.
    #[error("{0} did not answer within {1:?}")]
    Silent(BaseUrl, Duration),
    /// The receiver has a token, and this program has none.
    #[error("{0} needs a token, and none was given")]
    NeedsToken(BaseUrl),
    /// The receiver has another token.
    #[error("{0} does not accept our token")]
    WrongToken(BaseUrl),
    /// Something answered with a server error, such as a manager that has no leader.
    #[error("{0} answered {1}")]
    Unavailable(BaseUrl, StatusCode),
    /// The reply is not from a holder of the token.
    #[error("{0} answered {1} with no valid seal")]
    Unsealed(BaseUrl, StatusCode),
    /// The receiver understood the message and would not act on it, for this reason.
    #[error("{0} refused: {1}")]
    Refused(BaseUrl, String),
    /// The reply is not of the kind that the message calls for.
    #[error("the reply of {0} is not understood: {1}")]
    BadReply(BaseUrl, serde_json::Error),
    /// The message cannot be written as JSON.
    #[error("{0}")]
    BadMessage(serde_json::Error),
}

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

    /// Sends a message and checks the reply.
    pub async fn call<M: Message>(&mut self, message: &M) -> Result<M::Reply, CallError> {
        let content = Bytes::from(serde_json::to_vec(message).map_err(CallError::BadMessage)?);
        let attempts = async {
            match self.post(M::PATH, &content).await? {
                // The refusal has brought a fresh ticket.
                (StatusCode::UNAUTHORIZED, _) => self.post(M::PATH, &content).await,
                answer => Ok(answer),
            }
        };
        match tokio::time::timeout(M::TIME_LIMIT, attempts).await {
            Ok(Ok((StatusCode::OK, reply))) => serde_json::from_slice(&reply)
                .map_err(|error| CallError::BadReply(self.url.clone(), error)),
            Ok(Ok((_, cause))) => {
                Err(CallError::Refused(self.url.clone(), String::from_utf8_lossy(&cause).into()))
            }
            Ok(Err(cause)) => Err(cause),
            Err(_) => Err(CallError::Silent(self.url.clone(), M::TIME_LIMIT)),
        }
    }

    async fn post(
        &mut self,
        path: &str,
        content: &Bytes,
    ) -> Result<(StatusCode, Bytes), CallError> {
        let sent = Stamp { ticket: self.ticket.clone(), nonce: rand::random() };
        let mut exchange = Exchange::internal(Method::POST, content.clone());
        exchange.head.headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        exchange.head.headers.insert(SEAL, self.token.seal(path, &sent, content));
        let reply = self.upstreams.send(&self.to, &self.url.join(path), &exchange, |_| ()).await;
        let (head, reply) = reply?.response.into_parts();
        let reply = body::collect(reply, MAX_MESSAGE_BYTES).await?;
        match self.token.unseal(head.status.as_str(), &head.headers, &reply) {
            Some(stamp) if stamp.nonce == sent.nonce => self.ticket = stamp.ticket,
            _ if head.status == StatusCode::FORBIDDEN && !self.token.is_set() => {
                return Err(CallError::NeedsToken(self.url.clone()));
            }
            _ if head.status == StatusCode::FORBIDDEN => {
                return Err(CallError::WrongToken(self.url.clone()));
            }
            _ if head.status.is_server_error() => {
                return Err(CallError::Unavailable(self.url.clone(), head.status));
            }
            _ => return Err(CallError::Unsealed(self.url.clone(), head.status)),
        }
        Ok((head.status, reply))
    }
}
