//! Streams of bytes: opening them, securing them and timing their silence. Nothing here is HTTP's.

mod any_certificate;
pub(super) mod descriptors;
mod destination;
mod dial;
mod handshake;
mod own_certificate;
mod parent;
mod proxy_protocol;
mod resolve;
pub(super) mod rewound;
pub(super) mod stream;
pub mod tls;
pub(super) mod transfers;
pub(super) mod turn;
pub(super) mod watchdog;

pub use destination::{Certified, Destination, Timeouts};
pub use dial::Connector;
pub(super) use dial::{Opened, Versions};
pub use parent::Parent;
pub use proxy_protocol::ProxyProtocol;
pub use resolve::resolve;
