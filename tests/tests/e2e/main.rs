//! End-to-end tests of the real programs, against mock web servers on loopback.

mod command_line;
mod control;
mod failover;
mod learning;
mod pricing;
mod reverse_proxy;
mod routing;

/// The page of the site that [`fareway_tests::mirrors`] sets up.
const SITE: &str = "http://site.test/";
const EPOCH: &str = "Thu, 01 Jan 1970 00:00:00 GMT";
