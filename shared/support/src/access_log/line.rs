//! How a line is written.

use std::fmt::Write;
use std::net::IpAddr;
use std::time::SystemTime;

use http::Request;
use serde_json::json;

use super::{Format, ids};
use fareway_proxy::{AttemptNote, Story, millis};

/// The status of a request whose client has left before any answer, as in nginx.
const LEFT: u16 = 499;

pub(super) struct Line {
    client: IpAddr,
    pub(super) method: String,
    target: String,
    trace_id: Option<String>,
    pub(super) status: Option<u16>,
    pub(super) grpc_status: Option<&'static str>,
    pub(super) head_ms: Option<f64>,
}

impl Line {
    pub(super) fn new<B>(request: &Request<B>, client: IpAddr) -> Self {
        Self {
            client,
            method: request.method().to_string(),
            target: fareway_formats::address::hide_passwords(&request.uri().to_string()),
            trace_id: ids::trace_id(request.headers()),
            status: None,
            grpc_status: None,
            head_ms: None,
        }
    }

    /// With its end of line.
    pub(super) fn finish(&self, story: &Story, format: Format) -> String {
        let Self { client, method, target, trace_id, grpc_status, .. } = self;
        let time = humantime::format_rfc3339_millis(SystemTime::now()).to_string();
        let total_ms = millis(story.started.elapsed());
        let (status, head_ms) = (self.status.unwrap_or(LEFT), self.head_ms.unwrap_or(total_ms));
        let error = story.error.as_deref().or(self.status.is_none().then_some("the client left"));
        if let Format::Json = format {
            let object = json!({
                "time": time, "client": client, "method": method, "target": target, "status": status,
                "grpc_status": grpc_status, "site": story.site, "replica": story.replica,
                "request_id": story.request_id, "trace_id": trace_id, "head_ms": head_ms,
                "total_ms": total_ms, "bytes": story.bytes, "attempts": story.attempts, "error": error,
            });
            return format!("{object}\n");
        }
        let replica = story.replica.as_deref().unwrap_or("-");
        let mut line = format!(
            "{time} {client} {method} {target} {status} {replica} {head_ms:.1}ms total={total_ms:.1}ms \
             bytes={} attempts={}",
            story.bytes,
            story.attempts.len()
        );
        let tried = Vec::from_iter(story.attempts.iter().map(describe)).join("; ");
        for (key, value) in [
            ("id", story.request_id.as_deref()),
            ("trace", trace_id.as_deref()),
            ("site", story.site.as_deref()),
            ("grpc", *grpc_status),
            ("tried", Some(&*tried).filter(|tried| !tried.is_empty())),
            ("error", error),
        ] {
            let _ = match value {
                Some(word) if word.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'"') => {
                    write!(line, " {key}={word}")
                }
                Some(text) => write!(line, " {key}={text:?}"),
                None => Ok(()),
            };
        }
        line + "\n"
    }
}

fn describe(AttemptNote { replica, start_ms, ms, status, error, .. }: &AttemptNote) -> String {
    let outcome = error.clone().or(status.map(|status| status.to_string()));
    match ms.zip(outcome) {
        Some((ms, outcome)) => format!("{replica} at {start_ms:.1}ms for {ms:.1}ms: {outcome}"),
        None => format!("{replica} at {start_ms:.1}ms: no answer"),
    }
}
