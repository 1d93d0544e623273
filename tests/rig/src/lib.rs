//! The rig that the tests, the demo and the benchmarks share: the real programs as child
//! processes, mock web servers, and clients. Everything is on loopback, on ephemeral ports.
//!
//! This is test code: it panics with a reason when something that it relies on is not so.

#[cfg(target_os = "linux")]
pub mod browsed;
mod client;
mod cluster;
mod decrypting;
mod delay_line;
mod etcd;
pub mod files;
pub mod http2;
mod link;
pub mod load;
mod modelled;
#[cfg(target_os = "linux")]
pub mod network;
mod nginx;
mod origin;
mod pebble;
mod port;
mod priced;
mod process;
pub mod raw;
pub mod repositories;
pub mod rivals;
mod tab;
mod tls;
mod tls_site;
pub mod versions;

use std::time::{Duration, Instant};

pub use client::{Answer, Client};
pub use cluster::{Replica, Sidecar, client_agent, fixed_pool, manager, mirrors, server_agent};
pub use decrypting::{Decrypting, stored_root};
pub use delay_line::DelayLine;
pub use etcd::Etcd;
pub use modelled::{Job, Modelled};
pub use nginx::Nginx;
pub use origin::{Origin, Seen, Service, page};
pub use pebble::Pebble;
pub use port::Port;
pub use priced::PricedSite;
pub use process::{Process, Program, build, command, run};
pub use tab::{Protocol, Tab, Tabs};
pub use tls::{Authority, Terminator, handshake};
pub use tls_site::TlsSite;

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

/// A file with `secret`, and the flag `name` that points to it.
pub fn token_flag(name: &str, secret: &str) -> (tempfile::NamedTempFile, String) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, format!("{secret}\n")).unwrap();
    let flag = format!("--{name} {}", file.path().display());
    (file, flag)
}

/// Whole milliseconds as a duration.
pub const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}
