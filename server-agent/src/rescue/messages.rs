//! What the members of a community say to each other.

use std::time::Duration;

use fareway_shared::address::BaseUrl;
use fareway_shared::control::Message;
use serde::{Deserialize, Serialize};

/// What all the routes start with.
pub(crate) const PREFIX: &str = "/.well-known/fareway/";

/// Names one rescue. It is random and known to its two parties only, so that no other member can
/// change or end the rescue.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Pact(pub(crate) u64);

/// An origin's call for help. Rates are bytes a second.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Sos {
    pub(super) pact: Pact,
    /// Where to fetch from.
    pub(super) origin: BaseUrl,
    /// The `Host` that the crowd asks for.
    pub(super) site: String,
    pub(super) wanted: f64,
    /// The origin's control interval, in seconds.
    pub(super) interval: f64,
}

impl Message for Sos {
    const PATH: &str = "/.well-known/fareway/sos";
    /// It takes six round trips, over a link that is congested or it would not be sent.
    const TIME_LIMIT: Duration = Duration::from_secs(10);
    type Reply = Grant;
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Grant {
    /// Where the origin's content can now be had.
    pub(super) alias: BaseUrl,
    /// How much the origin may send there.
    pub(super) allowance: f64,
    /// Where the rescuer also answers to the site's own name, if it does.
    pub(super) by_name: Option<std::net::SocketAddr>,
    /// How many of the origin's intervals may pass from one [`Rate`] to the next.
    pub(super) rate_every: u32,
}

/// A rescuer's word each interval, which also shows that it is alive.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Rate {
    pub(super) pact: Pact,
    pub(super) allowance: f64,
    pub(super) served: f64,
}

impl Message for Rate {
    const PATH: &str = "/.well-known/fareway/rate";
    const TIME_LIMIT: Duration = Duration::from_secs(6);
    /// Whether the origin knows of the pact.
    type Reply = bool;
}

#[derive(Serialize, Deserialize)]
pub(super) struct Shutdown {
    pub(super) pact: Pact,
}

impl Message for Shutdown {
    const PATH: &str = "/.well-known/fareway/shutdown";
    type Reply = ();
}
