//! What the members of a community say to each other.

use std::time::Duration;

use fareway_formats::address::BaseUrl;
use fareway_support::control::Message;
use http::{HeaderMap, HeaderName};
use serde::{Deserialize, Serialize};

/// What all the routes start with.
pub(crate) const PREFIX: &str = "/.well-known/fareway/";
/// Holds the [`RescueId`] on a rescuer's fetch, which is never redirected or lightened.
pub(crate) const RESCUE: HeaderName = HeaderName::from_static("fareway-rescue");

/// Names one rescue. It is random and known to its two parties only, so that no other member can
/// change or end the rescue.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct RescueId(pub(crate) u64);

impl RescueId {
    /// The rescue that a request names.
    pub(super) fn read(headers: &HeaderMap) -> Option<Self> {
        headers.get(RESCUE)?.to_str().ok()?.parse().ok().map(Self)
    }
}

/// An origin's call for help. Rates are bytes a second.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Sos {
    #[serde(rename = "pact")]
    pub(super) id: RescueId,
    /// Where to fetch from.
    pub(super) origin: BaseUrl,
    /// The `Host` that the spike asks for.
    pub(super) site: String,
    pub(super) wanted: f64,
    /// The origin's control interval, in seconds.
    pub(super) interval: f64,
    /// Whether it would put the rescuer under the site's own name. Older agents do not say.
    #[serde(default)]
    pub(super) by_name: Option<bool>,
}

impl Message for Sos {
    const PATH: &str = "/.well-known/fareway/sos";
    /// Long, since the call takes six round trips over a link that the spike is filling.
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
    #[serde(rename = "pact")]
    pub(super) id: RescueId,
    pub(super) allowance: f64,
    pub(super) served: f64,
}

impl Message for Rate {
    const PATH: &str = "/.well-known/fareway/rate";
    const TIME_LIMIT: Duration = Duration::from_secs(6);
    /// Whether the origin knows of the rescue.
    type Reply = bool;
}

#[derive(Serialize, Deserialize)]
pub(super) struct Shutdown {
    #[serde(rename = "pact")]
    pub(super) id: RescueId,
}

impl Message for Shutdown {
    const PATH: &str = "/.well-known/fareway/shutdown";
    type Reply = ();
}
