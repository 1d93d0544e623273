//! `Range` and `Content-Range`, in bytes (RFC 9110, section 14).

use fareway_formats::wire;
use http::header::{CONTENT_LENGTH, CONTENT_RANGE, RANGE};
use http::response::Parts;
use http::{HeaderMap, HeaderValue, StatusCode};

/// What a request's `Range` asks for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Asked {
    /// Everything from this offset on.
    Rest(u64),
    /// A part that begins at this offset.
    Part(u64),
    /// The last bytes.
    End,
    Several,
}

/// What a 206 holds: the offsets of its first and last byte, and the length of the whole file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Sent {
    pub(crate) first: u64,
    pub(crate) last: u64,
    pub(crate) total: Option<u64>,
}

pub(crate) fn asked(request: &HeaderMap) -> Option<Asked> {
    let ranges = request.get(RANGE)?.to_str().ok()?.strip_prefix("bytes=")?;
    Some(match ranges.trim().split_once('-')? {
        _ if ranges.contains(',') => Asked::Several,
        ("", _) => Asked::End,
        (first, "") => Asked::Rest(first.parse().ok()?),
        (first, _) => Asked::Part(first.parse().ok()?),
    })
}

/// How many bytes the client has, if it asks for the rest of a file.
pub(crate) fn resumed_at(request: &HeaderMap) -> Option<u64> {
    if let Asked::Rest(offset @ 1..) = asked(request)? { Some(offset) } else { None }
}

/// `None` also if the numbers contradict each other.
pub(crate) fn sent(response: &HeaderMap) -> Option<Sent> {
    let text = response.get(CONTENT_RANGE)?.to_str().ok()?;
    let (range, total) = text.strip_prefix("bytes ")?.split_once('/')?;
    let (first, last) = range.split_once('-')?;
    let total = if total == "*" { None } else { Some(total.parse().ok()?) };
    let (first, last) = (first.parse().ok()?, last.parse().ok()?);
    (first <= last && last < total.unwrap_or(u64::MAX)).then_some(Sent { first, last, total })
}

/// The length of the whole file, as a head states it.
pub(crate) fn whole_length(head: &Parts) -> Option<u64> {
    match head.status {
        StatusCode::OK => head.headers.get(CONTENT_LENGTH)?.to_str().ok()?.parse().ok(),
        StatusCode::PARTIAL_CONTENT => sent(&head.headers)?.total,
        _ => None,
    }
}

/// The `Range` for the bytes from `first` to `last`, or to the end.
pub(crate) fn header(first: u64, last: Option<u64>) -> HeaderValue {
    wire::value(format!("bytes={first}-{}", last.map(|n| n.to_string()).unwrap_or_default()))
}
