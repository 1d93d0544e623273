//! A seeded simulator in virtual time. It runs the shipped router, load monitor, dispatch and
//! price iteration against queueing models of servers.

pub mod arguments;
pub mod assignment;
mod balancer;
mod drawn;
mod manager;
mod prequal;
pub mod prices;
mod replica;
mod rival;
mod scenario;
mod server;
mod traffic;
mod world;

pub use balancer::{Contender, Method};
pub use rival::Rival;
pub use scenario::Scenario;
pub use server::{Discipline, Server, ServerSpec};
pub use traffic::{Kind, Spread, Traffic};
pub use world::{Outcome, run};
