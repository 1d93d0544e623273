//! The routes by which a program shows its state.

mod answers;
mod metrics;
pub mod page;

use std::collections::BTreeMap;

use http::header::{
    ALLOW, CACHE_CONTROL, CONTENT_SECURITY_POLICY, HOST, VIA, X_CONTENT_TYPE_OPTIONS,
};
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode};
use serde::Serialize;

pub use self::answers::{AnswerCounts, Answers};
pub use self::metrics::{MAX_SERIES, Metrics};
use crate::log_queue;
use fareway_formats::address::Origin;
use fareway_proxy::tasks;
use fareway_proxy::{Body, Traffic, body};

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

    /// The same for the metrics, if those show other things.
    fn snapshot_for_metrics(&self) -> Self::Snapshot {
        self.snapshot()
    }

    /// The content of the status page.
    fn page(snapshot: &Self::Snapshot) -> maud::Markup;

    /// Writes the program's own metrics.
    fn metrics(snapshot: &Self::Snapshot, out: &mut Metrics);

    /// Why the program cannot do its job now, if it cannot.
    fn trouble(&self) -> Option<&'static str> {
        None
    }
}

fn trouble_of(program: &impl Observed) -> Option<&'static str> {
    program.trouble().or_else(tasks::trouble)
}

/// The content of `/status.json`.
#[derive(Serialize)]
struct Status<S> {
    program: &'static str,
    version: &'static str,
    trouble: Option<&'static str>,
    connections: usize,
    bytes_sent: u64,
    dropped_log_lines: u64,
    /// By class, 1xx to 5xx.
    responses: BTreeMap<&'static str, u64>,
    /// By status.
    grpc_calls: BTreeMap<&'static str, u64>,
    #[serde(flatten)]
    own: S,
}

impl<S> Status<S> {
    fn of<P: Observed<Snapshot = S>>(program: &P, own: S) -> Self {
        Self {
            program: P::PROGRAM,
            version: env!("CARGO_PKG_VERSION"),
            trouble: trouble_of(program),
            connections: program.traffic().connections(),
            bytes_sent: program.traffic().bytes_sent(),
            dropped_log_lines: log_queue::dropped_lines(),
            responses: ["1xx", "2xx", "3xx", "4xx", "5xx"]
                .into_iter()
                .zip(program.traffic().responses())
                .collect(),
            grpc_calls: program.traffic().calls().collect(),
            own,
        }
    }

    fn metrics(&self, own: impl FnOnce(&S, &mut Metrics)) -> String {
        let mut out = Metrics::default();
        out.labelled(
            "build_info",
            "The program and its version.",
            ["program", "version"],
            [([self.program, self.version], 1.0)],
        );
        out.single("healthy", "1 if /healthz would succeed.", f64::from(self.trouble.is_none()));
        out.single("connections", "Open client connections.", self.connections as f64);
        out.single("sent_bytes_total", "Bytes written to clients.", self.bytes_sent as f64);
        let dropped = self.dropped_log_lines as f64;
        out.single("dropped_log_lines_total", "Lines that a log had no room for.", dropped);
        let classes = self.responses.iter().map(|(class, count)| ([class], *count as f64));
        out.labelled("responses_total", "Responses to clients.", ["class"], classes);
        let calls = self.grpc_calls.iter().map(|(status, count)| ([status], *count as f64));
        out.labelled("grpc_calls_total", "gRPC calls that have ended.", ["status"], calls);
        own(&self.own, &mut out);
        out.into_text()
    }
}

/// Whether `host` is an address, `localhost` or one of `names`. Any other name may be one that a
/// web page's author pointed here.
pub fn is_own_host(host: &Origin, names: &[String]) -> bool {
    let is_named = names.iter().any(|name| name.eq_ignore_ascii_case(host.host()));
    host.ip().is_some() || host.is_loopback() || is_named
}

/// Whether a request came through no proxy, and names one of this machine's [own](is_own_host)
/// hosts.
pub fn is_direct<B>(request: &Request<B>, names: &[String]) -> bool {
    let is_ours = |host: &HeaderValue| {
        let origin = host.to_str().ok().and_then(|host| Origin::parse(host, false).ok());
        origin.is_some_and(|origin| is_own_host(&origin, names))
    };
    let headers = request.headers();
    !headers.contains_key(VIA)
        && request.uri().host().is_none()
        && headers.get(HOST).is_none_or(is_ours)
}

/// Answers a request for a status route. `names` are host names to accept besides `localhost`.
pub fn respond<B, P: Observed>(
    request: &Request<B>,
    names: &[String],
    program: &P,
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
        "/" => {
            let is_paused = request.uri().query() == Some("paused");
            let html = page::frame(
                P::PROGRAM,
                trouble_of(program),
                is_paused,
                &P::page(&program.snapshot()),
            );
            let mut response = body::respond(StatusCode::OK, "text/html; charset=utf-8", html);
            response
                .headers_mut()
                .insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static(page::POLICY));
            response
        }
        "/metrics" => body::respond(
            StatusCode::OK,
            "text/plain; version=0.0.4",
            Status::of(program, program.snapshot_for_metrics()).metrics(P::metrics),
        ),
        "/status.json" => {
            let json = serde_json::to_string_pretty(&Status::of(program, program.snapshot()))
                .unwrap_or_default();
            body::respond(StatusCode::OK, "application/json", json + "\n")
        }
        "/healthz" => match trouble_of(program) {
            None => body::text(StatusCode::OK, "ok\n"),
            Some(trouble) => body::text(StatusCode::SERVICE_UNAVAILABLE, format!("{trouble}\n")),
        },
        _ => body::text(
            StatusCode::NOT_FOUND,
            "no such route; try /, /status.json, /metrics or /healthz\n",
        ),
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

#[cfg(test)]
mod tests {
    use super::*;

    struct Idle(Traffic);

    impl Observed for Idle {
        const PROGRAM: &str = "idle";
        type Snapshot = ();

        fn traffic(&self) -> &Traffic {
            &self.0
        }
        fn snapshot(&self) {}
        fn page((): &()) -> maud::Markup {
            maud::html! {}
        }
        fn metrics((): &(), _: &mut Metrics) {}
    }

    fn health() -> StatusCode {
        let request = Request::get("/healthz").body(()).unwrap();
        respond(&request, &[], &Idle(Traffic::new(1))).status()
    }

    #[tokio::test(start_paused = true)]
    async fn a_panic_in_the_background_makes_the_program_unhealthy() {
        assert_eq!(health(), StatusCode::OK);
        let task = fareway_proxy::tasks::spawn("once", true, |is_first| {
            Box::pin(async { assert!(!std::mem::take(is_first), "a planted fault") })
        });
        task.await.unwrap();
        assert_eq!(health(), StatusCode::SERVICE_UNAVAILABLE);
    }
}
