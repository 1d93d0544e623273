//! What a test needs to run one stage alone.

use std::time::Instant;

use fareway_proxy::{Body, Client, Exchange};
use fareway_routing::Class;
use http::Request;

use crate::load::{Claim, Priority};
use crate::request::{Context, Flow, Sender, Served};

pub(super) fn client() -> Client {
    Client::unconnected(([192, 0, 2, 7], 4000).into())
}

pub(super) fn context(sender: Sender) -> Context {
    Context {
        client: client(),
        arrived: Instant::now(),
        sender,
        is_trusted: false,
        is_https: false,
        claim: Claim::new(Priority::USUAL, client().ip()),
        class: Class::of("GET", "/"),
        only_reads: true,
        is_grpc: false,
        is_gathered: false,
        held_list: None,
        will_retry: false,
        is_logged: false,
    }
}

/// A GET for `target` on `site.test`.
pub(super) fn get(target: &str, headers: &[(&str, &str)]) -> Request<Body> {
    let request = Request::get(target).header("host", "site.test");
    let request =
        headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
    request.body(Body::default()).unwrap()
}

pub(super) fn exchange(target: &str, headers: &[(&str, &str)]) -> Exchange {
    Exchange::new(get(target, headers), client(), |_| false)
}

/// What a stage has handed on.
pub(super) fn handed_on<T>(flow: Flow<T>) -> T {
    flow.unwrap_or_else(|answered| panic!("the stage answered {}", answered.0.response.status()))
}

/// What a stage has answered with.
pub(super) fn answered<T>(flow: Flow<T>) -> Served {
    *flow.err().expect("the stage handed on").0
}
