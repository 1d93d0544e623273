//! What a server agent and its manager say to each other.

use std::collections::HashMap;
use std::ops::{AddAssign, Sub};

use serde::{Deserialize, Serialize};

use super::{Message, Rescuers};
use fareway_formats::address::BaseUrl;
use fareway_formats::wire::{ListDate, Profile, ReplicaList};

/// An amount of traffic.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Volume {
    /// Requests received.
    pub requests: u64,
    /// Bytes of response bodies sent.
    pub bytes: u64,
}

impl Volume {
    /// The amount in bytes, or else in requests.
    pub fn amount(&self, in_bytes: bool) -> f64 {
        (if in_bytes { self.bytes } else { self.requests }) as f64
    }
}

impl AddAssign for Volume {
    fn add_assign(&mut self, more: Self) {
        self.requests = self.requests.saturating_add(more.requests);
        self.bytes = self.bytes.saturating_add(more.bytes);
    }
}

impl Sub for Volume {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        Self { requests: self.requests - earlier.requests, bytes: self.bytes - earlier.bytes }
    }
}

/// An agent's news since its last report. Reporting is what makes it a member.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    /// The site's `host[:port]`.
    pub site: String,
    /// The replica's advertised address.
    pub url: BaseUrl,
    /// A random number that tells its process from others. Older agents omit it.
    #[serde(default)]
    pub agent: Option<u32>,
    /// False while its backend is down, and when it is stopping.
    pub serving: bool,
    /// The time that the loads were counted over.
    pub seconds: f64,
    /// What client agents brought.
    pub routed: Volume,
    /// What plain clients brought.
    pub plain: Volume,
    /// How much of its capacity is in use; 1 is all, and 0 if it cannot tell.
    pub utilisation: f64,
    /// The same, leaving out a capacity that is only estimated. Older agents omit it.
    #[serde(default)]
    pub known_utilisation: Option<f64>,
    /// Requests a second that it can carry, as configured or estimated.
    pub capacity: Option<f64>,
    /// The price that it holds now, without the surcharge.
    #[serde(rename = "discount")]
    pub price: f64,
    /// What it multiplies that by while it lightens or refuses; otherwise 1.
    pub surcharge: f64,
    /// Whether its well-known document has been read of late, and so needs every member's price.
    pub wants_prices: bool,
    /// Whether its plain load follows prices too: through tunnels, or a balancer that reads them.
    pub plain_follows: bool,
    /// Its own rescuers, if it has any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rescuers: Option<Rescuers>,
    /// The date of the list that it holds.
    pub list_date: ListDate,
    /// What the list should say of it. Older agents omit it.
    #[serde(default)]
    pub profile: Option<Profile>,
    /// Whether it wants every member's profile.
    #[serde(default)]
    pub wants_profiles: bool,
    /// The seconds of tolerance that it tells clients now. Older agents tell none, and omit this.
    #[serde(default)]
    pub tolerance: Option<f64>,
    /// The requests of `plain` that came on lasting TLS connections, and so follow no price until
    /// those are retired.
    #[serde(default)]
    pub held: u64,
    /// Whether it has retired any connection since its last report.
    #[serde(default)]
    pub has_retired: bool,
    /// Whether it is not serving for want of a valid certificate.
    #[serde(default)]
    pub lacks_certificate: bool,
    /// The challenges that a certificate authority is about to put to it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub challenges: Vec<Challenge>,
}

/// The answer to an ACME challenge: its token, a dot, and the account's thumbprint (RFC 8555,
/// section 8.1).
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Challenge(pub String);

impl Challenge {
    /// The most that one replica has open: one for the site's name, and one for its own.
    pub const MAX_PER_REPLICA: usize = 2;
    const MAX_BYTES: usize = 512;

    /// Its token; `None` if it is malformed.
    pub fn token(&self) -> Option<&str> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
        let is_valid = self.0.len() <= Self::MAX_BYTES && self.0.bytes().all(is_plain);
        self.0.split_once('.').map(|(token, _)| token).filter(|_| is_valid)
    }
}

impl Report {
    /// The first report of an idle replica.
    pub fn new(site: String, url: BaseUrl) -> Self {
        Self {
            site,
            url,
            agent: None,
            serving: true,
            seconds: 0.0,
            routed: Volume::default(),
            plain: Volume::default(),
            utilisation: 0.0,
            known_utilisation: None,
            capacity: None,
            price: 1.0,
            surcharge: 1.0,
            wants_prices: false,
            plain_follows: false,
            rescuers: None,
            list_date: ListDate::default(),
            profile: None,
            wants_profiles: false,
            tolerance: Some(0.0),
            held: 0,
            has_retired: false,
            lacks_certificate: false,
            challenges: Vec::new(),
        }
    }
}

impl Message for Report {
    const PATH: &str = "/v1/report";
    type Reply = Assignment;
}

/// The manager's reply to a report.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Assignment {
    /// The list, if it is newer than the agent's.
    pub list: Option<ReplicaList>,
    /// The other members' rescuers.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub rescuers: Vec<Rescuers>,
    /// The agent's own price.
    #[serde(rename = "discount")]
    pub price: f64,
    /// Each member's advertised price, in the list's order, if they were asked for.
    pub prices: Vec<f64>,
    /// The members' profiles, if they were asked for.
    #[serde(default, skip_serializing_if = "HashMap::is_empty")]
    pub profiles: HashMap<BaseUrl, Profile>,
    /// The seconds that clients should add to every T.
    #[serde(default)]
    pub tolerance: f64,
    /// What to steer by should the manager go.
    #[serde(rename = "aim")]
    pub setpoint: Option<Setpoint>,
    /// Whether the operator has drained the replica.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub drained: bool,
    /// The load that the agent should shed by retiring connections.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub excess: Option<Excess>,
    /// What members' prices are multiplied by for new tunnels, where that is not 1.
    #[serde(default, skip_serializing_if = "HashMap::is_empty")]
    pub tunnel_factors: HashMap<BaseUrl, f64>,
    /// The open challenges of all the site's replicas.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub challenges: Vec<Challenge>,
    /// Seconds until the next report is due.
    pub report_in: f64,
}

/// The load by which a replica is over its target.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Excess {
    /// As a part of all its load.
    pub part: f64,
    /// In requests a second.
    pub rate: f64,
}

/// A replica's target in absolute terms, for iterating without the manager.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Setpoint {
    /// Its target load, a second.
    pub load: f64,
    /// Whether loads are bytes, not requests.
    pub in_bytes: bool,
    /// The iteration's rate.
    pub theta: f64,
    /// The iteration's period, in seconds.
    pub interval: f64,
}

/// A member's registration with its community's registry.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Offer {
    /// Where to call on it.
    pub url: BaseUrl,
    /// Bytes a second that it can lend.
    pub free: f64,
}

impl Message for Offer {
    const PATH: &str = "/v1/offer";
    /// The other members with the most to lend, largest first.
    type Reply = Vec<Offer>;
}
