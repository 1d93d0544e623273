//! Requests for the agent itself: its status routes, `/proxy.pac`, and a container client's first.

use fareway_proxy::{Body, Client, body};
use fareway_support::status;
use http::{HeaderValue, Request, Response, StatusCode};

use super::pac;
use super::worker::Options;
use crate::status::Status;

pub(super) fn respond<B>(
    request: &Request<B>,
    client: &Client,
    options: &Options,
    agent: &Status,
) -> Response<Body> {
    // These routes tell where the agent's users have been.
    if !client.ip().is_loopback() && !options.access.knows(client.ip()) {
        return body::text(StatusCode::FORBIDDEN, "status is shown only to addresses in --allow\n");
    }
    // The agent logs in to each mirror itself, so the client need not.
    if request.uri().path() == "/v2/" && status::is_direct(request, &options.status_hosts) {
        let mut response = body::respond(StatusCode::OK, "application/json", "{}");
        let version = HeaderValue::from_static("registry/2.0");
        response.headers_mut().insert("docker-distribution-api-version", version);
        return response;
    }
    if request.uri().path() != "/proxy.pac" || !status::is_direct(request, &options.status_hosts) {
        return status::respond(request, &options.status_hosts, agent);
    }
    // A web page could run this script too, and so read the list out of it.
    if request.headers().get("sec-fetch-dest").is_some_and(|kind| kind == "script") {
        return body::text(StatusCode::FORBIDDEN, "this script is not for web pages\n");
    }
    let hosts = || agent.directory.hosts();
    let script = pac::script(
        &client.local().to_string(),
        (request.uri().query() != Some("all")).then(hosts),
        &agent.directory.suffixes(),
    );
    let mut response = body::respond(StatusCode::OK, "application/x-ns-proxy-autoconfig", script);
    status::protect(response.headers_mut());
    response
}
