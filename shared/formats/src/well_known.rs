//! The document by which a client that cannot see inside TLS learns a site's list, and how each
//! member is doing.

use serde::{Deserialize, Serialize};

use crate::wire::{ListDate, Listed, Profile};

/// Where every server agent serves the [`Document`].
pub const PATH: &str = "/.well-known/replicas";
/// The query by which a client agent asks to have its connections retired, since the replica is no
/// longer on the list that the client holds.
pub const UNLISTED_QUERY: &str = "unlisted";

/// A site's replicas, as the answering agent knows them.
#[derive(Debug, Serialize, Deserialize)]
pub struct Document {
    /// When the list last changed.
    pub date: ListDate,
    /// Whether a client should stay with one replica.
    #[serde(default)]
    pub sticky: bool,
    /// The seconds that a client should add to every T.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tolerance: Option<f64>,
    /// The members.
    pub replicas: Vec<Member>,
    /// The answering agent itself, which may not know which member it is.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub answerer: Option<Condition>,
}

/// A member of the list.
#[derive(Debug, Serialize, Deserialize)]
pub struct Member {
    /// Which replica.
    #[serde(flatten)]
    pub listed: Listed,
    /// How it is doing.
    #[serde(flatten)]
    pub condition: Condition,
}

/// How a replica is doing. Whatever is not known is absent.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Condition {
    /// Its price, speed and load.
    #[serde(flatten)]
    pub profile: Profile,
    /// Whether it should get new connections.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub serving: Option<bool>,
}
