//! What makes a program of the proxy core: settings, start-up, logs, status pages, stored state and
//! control messages.
#![doc(hidden)]
#![warn(missing_docs)]

pub mod access_log;
pub mod config;
pub mod control;
pub mod log_queue;
pub mod program;
pub mod signals;
pub mod status;
pub mod store;

/// For use as the `#[global_allocator]`.
pub use mimalloc::MiMalloc as Allocator;
