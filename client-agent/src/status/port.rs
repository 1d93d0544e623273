//! `--metrics-listen`: health and metrics for other machines, with no proxy and no other route.

use std::sync::Arc;

use fareway_proxy::{Body, Client, Handler, body};
use fareway_support::status;
use http::header::HOST;
use http::{Request, Response, StatusCode};
use hyper::body::Incoming;

use super::Status;

impl Handler for Status {
    const NAME: &str = "fareway-client";

    async fn handle(
        self: Arc<Self>,
        mut request: Box<Request<Incoming>>,
        _: Client,
    ) -> Response<Body> {
        if !matches!(request.uri().path(), "/healthz" | "/metrics") {
            return body::text(StatusCode::NOT_FOUND, "this port has only /healthz and /metrics\n");
        }
        // A scraper may know the agent by any name, and these two tell nothing of what a user browses.
        request.headers_mut().remove(HOST);
        status::respond(&request, &[], &*self)
    }
}
