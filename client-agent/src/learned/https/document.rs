//! Fetches a site's well-known document from one address.

use std::time::{Duration, Instant};

use bytes::Bytes;
use fareway_formats::address::{Origin, Scope};
use fareway_formats::well_known::{Document, PATH};
use fareway_proxy::{Destination, Exchange, Upstreams, body};
use fareway_routing::{Failure, Outcome};
use http::header::HOST;
use http::{Method, StatusCode};

const MAX_BYTES: usize = 2 << 20;
const TIME_LIMIT: Duration = Duration::from_secs(5);

/// What a server has answered.
pub(super) struct Answer {
    pub(super) document: Result<Document, Unread>,
    pub(super) scope: Scope,
    /// An agent answers at once, so the wait on an open connection is the distance.
    pub(super) round_trip: Duration,
}

/// Why there is no document.
#[derive(Debug, thiserror::Error)]
pub(super) enum Unread {
    #[error("{0}")]
    Fetch(#[from] fareway_proxy::Error),
    #[error("{PATH} answered {0}")]
    Status(StatusCode),
    #[error("{PATH} is not a replica list: {0}")]
    Malformed(#[from] serde_json::Error),
    #[error("it did not answer in time")]
    Silent,
}

impl Unread {
    /// What it says against the server, if that would fail a tunnel too.
    pub(super) fn failure(&self) -> Option<Failure> {
        match self {
            Self::Fetch(error) => match crate::site::outcome_of(error.fault) {
                Outcome::Failed(failure) if failure != Failure::Broken => Some(failure),
                _ => None,
            },
            Self::Status(status) => status.is_server_error().then_some(Failure::ErrorStatus),
            Self::Malformed(_) => None,
            Self::Silent => Some(Failure::Silent),
        }
    }
}

/// An error means that the server, or the way to it, is failing. A server that merely has no
/// document gives an `Answer`.
pub(super) async fn fetch(
    upstreams: &Upstreams,
    site: &Origin,
    to: &Destination,
    target: &str,
) -> Result<Answer, Unread> {
    let mut exchange = Exchange::internal(Method::GET, Bytes::new());
    exchange.head.headers.insert(HOST, site.host_header());
    let fetching = async {
        let start = Instant::now();
        let reply = upstreams.send(to, target, &exchange, |_| ()).await?;
        let round_trip = start.elapsed().saturating_sub(reply.connecting);
        let document = match reply.response.status() {
            StatusCode::OK => {
                let content = body::collect(reply.response.into_body(), MAX_BYTES).await?;
                serde_json::from_slice(&content).map_err(Unread::from)
            }
            status if status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS => {
                return Err(Unread::Status(status));
            }
            status => Err(Unread::Status(status)),
        };
        Ok(Answer { document, scope: reply.scope, round_trip })
    };
    tokio::time::timeout(TIME_LIMIT, fetching).await.unwrap_or_else(|_| {
        upstreams.close_idle(to);
        Err(Unread::Silent)
    })
}
