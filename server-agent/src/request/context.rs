//! What is known of a request besides its own head and body.

use std::time::Instant;

use fareway_formats::address::Origin;
use fareway_formats::wire::ListDate;
use fareway_proxy::{Client, Exchange};
use fareway_routing::Class;
use http::uri::PathAndQuery;
use http::{HeaderValue, Method};

use super::forwarded;
use crate::load::Claim;

/// Made by the first stage, completed by `gather`, and read by all the others.
pub(crate) struct Context {
    pub(crate) client: Client,
    /// When its head came, or the end of a body that was gathered.
    pub(crate) arrived: Instant,
    pub(crate) sender: Sender,
    /// Whether it comes from a peer or a trusted proxy, whose word on earlier hops is believed.
    pub(crate) is_trusted: bool,
    /// Whether it came over TLS, and did so to any client agent or peer that has sent it on.
    pub(crate) is_https: bool,
    pub(crate) claim: Claim,
    pub(crate) class: Class,
    /// Whether it changes nothing, so that its answer may still be given up for want of room.
    pub(crate) only_reads: bool,
    /// Whether it is a gRPC call, of which nothing is buffered in either direction.
    pub(crate) is_grpc: bool,
    /// Whether it has a body, all of which is in memory.
    pub(crate) is_gathered: bool,
    /// Present if the sender reads the list, the price and the load from responses.
    pub(crate) held_list: Option<HeldList>,
    /// Whether it is a client agent that has offered to ask another replica if it is refused.
    pub(crate) will_retry: bool,
    /// Whether the access log is on.
    pub(crate) is_logged: bool,
}

/// Who sent a request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Sender {
    Plain,
    /// A plain client that has been redirected here, and is not sent on again.
    Redirected,
    ClientAgent,
    Peer,
    Rescuer,
}

/// The list that a client agent holds: its date, and the request that it is for.
pub(crate) struct HeldList {
    pub(crate) date: ListDate,
    pub(crate) method: Method,
    pub(crate) host: Option<HeaderValue>,
    pub(crate) target: Option<PathAndQuery>,
    pub(crate) caching: Caching,
}

/// Whether a shared cache before this agent could store the answer to a request.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Caching {
    /// Not for its method, or because it is a peer's.
    Never,
    /// If there is such a cache.
    Possible,
    /// The request has come through one.
    Likely,
}

impl Context {
    /// The URL that a response came from, if the access log needs it.
    pub(crate) fn source(&self, origin: &Origin, target: &str) -> Option<String> {
        self.is_logged.then(|| format!("{origin}{target}"))
    }

    /// Whether the client speaks TLS, to this agent or to a trusted proxy before it.
    pub(crate) fn is_over_tls(&self, exchange: &Exchange) -> bool {
        self.is_https || forwarded::is_https(&exchange.head.headers)
    }
}
