//! The side that faces servers.

mod bound;
mod changes;
mod download;
mod finish;
mod http1;
mod http2;
mod pool;
mod session;
mod target;
mod upstreams;

use std::time::Duration;

pub use changes::Changes;
pub use download::Download;
pub use upstreams::{Reply, Upstreams};

/// How long an unused connection is kept: enough for a user who returns once a minute.
const KEEP_ALIVE: Duration = Duration::from_secs(90);
