//! End-to-end tests of the real programs, against mock web servers on loopback.

mod command_line;
mod control;
mod failover;
mod fidelity;
mod framing;
mod hedging;
mod https;
mod learning;
mod lightening;
mod limits;
mod manifests;
mod mirrors;
mod parent_proxy;
mod pricing;
mod resuming;
mod reverse_proxy;
mod routing;
mod trust;

/// The page of the site that [`fareway_tests::mirrors`] sets up.
const SITE: &str = "http://site.test/";
const EPOCH: &str = "Thu, 01 Jan 1970 00:00:00 GMT";
