//! Authenticated messages between agents and managers.
//!
//! A message is a JSON POST, signed with a key made from the token; the token itself is never
//! sent. It also carries a recent *ticket* from the receiver and a nonce, so that it is good for
//! one receiver, once, for a short while. No clocks need to agree. Replies are signed too.

mod caller;
mod pool;
mod receiver;
mod rescuers;
mod token;

pub use caller::{CallError, Caller};
use http::HeaderName;
pub use pool::{Assignment, Challenge, Excess, Offer, Report, Setpoint, Volume};
pub use receiver::Receiver;
pub use rescuers::Rescuers;
use serde::Serialize;
use serde::de::DeserializeOwned;
pub use token::Token;

/// Holds `ticket.nonce.signature`.
const SEAL: HeaderName = HeaderName::from_static("fareway-seal");
const MAX_MESSAGE_BYTES: usize = 2 << 20;

/// A kind of message.
pub trait Message: Serialize + DeserializeOwned {
    /// The route that it is posted to.
    const PATH: &str;
    /// How long its sender waits for the reply.
    const TIME_LIMIT: std::time::Duration = std::time::Duration::from_secs(2);
    /// What comes back.
    type Reply: Serialize + DeserializeOwned;
}
