//! What ties a request's lines in different logs together.

use http::{HeaderMap, HeaderName, HeaderValue};

use fareway_proxy::headers;

const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
/// The most of a client's own id that is logged.
const MAX_ID_BYTES: usize = 128;

/// Gives a request an id of 32 hex digits, unless it has one.
pub fn ensure(headers: &mut HeaderMap) {
    if !headers::has(headers, REQUEST_ID) {
        let bits: u128 = rand::random();
        let digits: [u8; 32] =
            std::array::from_fn(|place| b"0123456789abcdef"[(bits >> (4 * place)) as usize & 15]);
        headers.extend(HeaderValue::from_bytes(&digits).map(|id| (REQUEST_ID, id)));
    }
}

/// The id as it is logged.
pub fn request_id(headers: &HeaderMap) -> Option<String> {
    let id = headers.get(REQUEST_ID)?.as_bytes();
    Some(String::from_utf8_lossy(&id[..id.len().min(MAX_ID_BYTES)]).into())
}

/// The second part of `traceparent` (W3C Trace Context).
pub(super) fn trace_id(headers: &HeaderMap) -> Option<String> {
    let id = headers.get("traceparent")?.to_str().ok()?.split('-').nth(1)?;
    (id.len() == 32 && id.bytes().all(|byte| byte.is_ascii_hexdigit())).then(|| id.into())
}
