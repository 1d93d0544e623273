//! Reads the start of a body before its head is passed on.

use std::time::{Duration, Instant};

use bytes::Bytes;
use fareway_proxy::{Download, Error, LARGE_BYTES};
use futures_util::FutureExt;
use http::Response;
use http::header::CONTENT_TYPE;
use http_body_util::BodyExt;
use hyper::body::Body as _;

use crate::repository::{Kind, SAMPLE_BYTES};
use crate::site::Needs;

const MAX_WAIT: Duration = Duration::from_secs(1);

/// A small body is awaited whole: until then, a replica that dies or freezes can be replaced
/// without the client noticing. Of a larger one, as much is awaited as is needed to judge it, or to
/// look for links in it if it may have any. A stream is not kept waiting.
pub(super) async fn hold_back(
    response: &mut Response<Download>,
    needs: &Needs,
) -> Result<Bytes, Error> {
    let may_have_links = needs.may_have_links;
    let kind = || response.headers().get(CONTENT_TYPE)?.to_str().ok();
    let is_json = || kind().is_some_and(|kind| kind.contains("json"));
    let wanted = match response.body().size_hint().exact() {
        _ if !needs.only_reads => 0,
        Some(..LARGE_BYTES) => usize::MAX,
        _ if !response.status().is_success() => 0,
        _ if needs.searches && needs.kind.is_index() => SAMPLE_BYTES,
        Some(_) => usize::from(needs.searches || may_have_links),
        None if needs.kind == Kind::Other => usize::from(may_have_links && is_json()),
        None => usize::from(needs.searches || may_have_links),
    };
    let body = response.body_mut();
    let mut ahead = Bytes::new();
    let mut deadline = None;
    while ahead.len() < wanted && !body.is_end_stream() {
        // The body has usually come with the head, and then no timer is needed.
        let frame = match body.frame().now_or_never() {
            Some(frame) => frame,
            None => {
                let deadline = *deadline.get_or_insert_with(|| Instant::now() + MAX_WAIT);
                let Ok(frame) = tokio::time::timeout_at(deadline.into(), body.frame()).await else {
                    break;
                };
                frame
            }
        };
        let Some(data) = frame.transpose()?.and_then(|frame| frame.into_data().ok()) else { break };
        ahead = if ahead.is_empty() { data } else { [ahead, data].concat().into() };
    }
    Ok(ahead)
}
