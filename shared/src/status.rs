//! The routes by which a program shows its state.

use http::header::{ALLOW, CACHE_CONTROL, HOST, VIA, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode};
use serde::Serialize;

use crate::address::Origin;
use crate::proxy::{Body, Traffic, body};

/// A program whose state can be looked at.
pub trait Observed {
    /// The program's name.
    const PROGRAM: &str;
    /// The state at one moment. Every view is made from it.
    type Snapshot: Serialize;

    /// The counts of its main listener.
    fn traffic(&self) -> &Traffic;

    /// Takes a snapshot.
    fn snapshot(&self) -> Self::Snapshot;

    /// Why the program cannot do its job now, if it cannot.
    fn trouble(&self) -> Option<&'static str> {
        None
    }
}

/// The content of `/status.json`.
#[derive(Serialize)]
struct Status<S> {
    program: &'static str,
    version: &'static str,
    trouble: Option<&'static str>,
    connections: usize,
    bytes_sent: u64,
    /// By class, 1xx to 5xx.
    responses: [u64; 5],
    #[serde(flatten)]
    own: S,
}

impl<S> Status<S> {
    fn of<P: Observed<Snapshot = S>>(program: &P) -> Self {
        Self {
            program: P::PROGRAM,
            version: env!("CARGO_PKG_VERSION"),
            trouble: program.trouble(),
            connections: program.traffic().connections(),
            bytes_sent: program.traffic().bytes_sent(),
            responses: program.traffic().responses(),
            own: program.snapshot(),
        }
    }
}

/// Whether a request came through no proxy, and names this machine by an address, `localhost`
/// or one of `names`. Any other name may be one that a web page's author pointed here.
pub fn is_direct<B>(request: &Request<B>, names: &[String]) -> bool {
    let is_ours = |host: &HeaderValue| {
        let origin = host.to_str().ok().and_then(|host| Origin::parse(host, false).ok());
        origin.is_some_and(|origin| {
            let is_named = names.iter().any(|name| name.eq_ignore_ascii_case(origin.host()));
            origin.ip().is_some() || origin.is_loopback() || is_named
        })
    };
    let headers = request.headers();
    !headers.contains_key(VIA)
        && request.uri().host().is_none()
        && headers.get(HOST).is_none_or(is_ours)
}

/// Answers a request for a status route. `names` are host names to accept besides `localhost`.
pub fn respond<B>(
    request: &Request<B>,
    names: &[String],
    program: &impl Observed,
) -> Response<Body> {
    let mut response = match request.uri().path() {
        _ if !is_direct(request, names) => body::text(
            StatusCode::FORBIDDEN,
            "status is shown only to direct requests for an IP address, localhost or a --status-host\n",
        ),
        _ if !matches!(*request.method(), Method::GET | Method::HEAD) => {
            let mut response = body::text(StatusCode::METHOD_NOT_ALLOWED, "only GET and HEAD\n");
            response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
            response
        }
        "/status.json" => {
            let json = serde_json::to_string_pretty(&Status::of(program)).unwrap_or_default();
            body::respond(StatusCode::OK, "application/json", json + "\n")
        }
        "/healthz" => match program.trouble() {
            None => body::text(StatusCode::OK, "ok\n"),
            Some(trouble) => body::text(StatusCode::SERVICE_UNAVAILABLE, format!("{trouble}\n")),
        },
        _ => body::text(StatusCode::NOT_FOUND, "no such route; try /status.json\n"),
    };
    protect(response.headers_mut());
    response
}

/// Keeps a response out of caches, and out of other sites' pages.
pub fn protect(headers: &mut HeaderMap) {
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert("cross-origin-resource-policy", HeaderValue::from_static("same-origin"));
}
