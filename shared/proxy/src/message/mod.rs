//! Requests and responses, whatever version of HTTP carries them.

mod ahead;
pub mod body;
pub(super) mod body_clock;
pub mod connection_auth;
pub(super) mod deadline;
mod error_response;
pub(super) mod exchange;
pub mod grpc;
pub mod headers;
pub(super) mod hop;
pub(super) mod notes;
pub(super) mod relocate;
pub(super) mod repeat;
pub mod shared_cache;
pub(super) mod upload;
pub(super) mod verbatim;
pub(super) mod via;
pub(super) mod window;
