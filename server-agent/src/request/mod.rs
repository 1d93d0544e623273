//! What stages pass to each other: a request's context on the way in, and what was served on the
//! way out.

pub(crate) mod client_certificate;
mod context;
pub(crate) mod forwarded;
pub(crate) mod hop_mark;
pub(crate) mod priority;
mod relay;
mod route;
mod served;
mod upgraded;

pub(crate) use context::{Caching, Context, HeldList, Sender};
pub(crate) use relay::Relay;
pub(crate) use route::Route;
pub(crate) use served::{Answered, Flow, Served, ServedBy, answer};

/// The agent's name in `Proxy-Status`.
pub(crate) const PROXY_NAME: &str = fareway_proxy::SERVER_AGENT;
