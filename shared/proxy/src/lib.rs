//! The proxy core that all three programs stand on.
//!
//! A request comes in through a [`Server`], which hands it to a [`Handler`]. The handler makes
//! an [`Exchange`] of it, sends that through its worker's [`Upstreams`] as often as is safe, and
//! lets the exchange turn the winning [`Reply`] into the response. Bodies stream throughout.
//!
//! Each layer uses only those before it: `transport`, `message`, `server`, `tunnel`, `client`.
#![doc(hidden)]
#![warn(missing_docs)]

mod client;
mod error;
#[cfg(any(test, fuzzing))]
pub mod invariants;
mod message;
mod server;
pub mod tasks;
mod transport;
pub mod tunnel;
pub mod watched;

pub use client::{Changes, Download, Reply, Upstreams};
pub use error::{Error, Fault, TlsFault};
pub use message::body::{Body, RequestBody};
pub use message::body_clock::{BodyClock, LARGE_BYTES};
pub use message::exchange::Exchange;
pub use message::notes::{AttemptNote, Notes, Story, millis};
pub use message::relocate::Relocation;
pub use message::repeat::{Answerer, Delivery, RequestMark, SERVER_AGENT, is_server_agents_error};
pub use message::upload::REPLAY_BYTES;
pub use message::via::Via;
pub use message::{body, connection_auth, grpc, headers, shared_cache};
#[cfg(any(test, fuzzing))]
pub(crate) use server::check_scanner;
pub use server::{Client, Handler, Inbound, Limits, Listener, Server, Traffic, Unanswered};
pub use transport::stream::End;
pub use transport::{
    Certified, Connector, Destination, Parent, ProxyProtocol, Timeouts, resolve, tls,
};

/// The most bytes in the head of a request or a response.
const MAX_HEAD_BYTES: usize = 128 * 1024;
/// The most headers in a head.
const MAX_HEADERS: usize = 512;
/// The most bytes buffered for one direction of one connection.
const MAX_BUFFER_BYTES: usize = 256 * 1024;
