//! A seeded simulator in virtual time, which runs the shipped router, estimator and price
//! iteration against queueing models of servers.

mod chooser;
pub mod prices;
mod scenario;
mod server;
mod world;

pub use chooser::Method;
pub use scenario::{Scenario, ServerSpec};
pub use world::{Outcome, run};
