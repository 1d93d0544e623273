//! The rig that the tests, the demo and the benchmarks share: the real programs as child
//! processes, mock web servers, and clients. Everything is on loopback, on ephemeral ports.
//!
//! This is test code: it panics with a reason when something that it relies on is not so.

mod client;
mod cluster;
pub mod load;
mod nginx;
mod origin;
mod process;
pub mod raw;
mod tls;
pub mod versions;

use std::time::{Duration, Instant};

pub use client::{Answer, Client};
pub use cluster::{Port, Replica, client_agent, fixed_pool, manager, mirrors, server_agent};
pub use nginx::Nginx;
pub use origin::{Origin, Seen, Service, page};
pub use process::{Process, Program, command, run};
pub use tls::Authority;

/// How long anything that must happen is waited for. Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(40);

/// Waits until `condition` holds, and panics with `what` if it never does.
pub async fn until(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let start = Instant::now();
    while !condition().await {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

/// Whole milliseconds as a duration.
pub const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}
