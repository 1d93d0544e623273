//! What a proxy needs to know of gRPC: a call's deadline, and its status, which is not HTTP's.

use std::time::Duration;

use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue, Request, Response, StatusCode, Version};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::body::Body;
use crate::{Error, Fault};
use fareway_formats::wire;

const STATUS: HeaderName = HeaderName::from_static("grpc-status");
const MESSAGE: HeaderName = HeaderName::from_static("grpc-message");
pub(crate) const TIMEOUT: HeaderName = HeaderName::from_static("grpc-timeout");
pub(super) const MEDIA_TYPE: &str = "application/grpc";
const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');
/// A timeout has at most eight digits.
const MAX_TIMEOUT_VALUE: u32 = 99_999_999;

/// The name of each status, by its number, and the HTTP status that means the same.
pub const CODES: [(&str, u16); 17] = [
    ("OK", 200),
    ("CANCELLED", 499),
    ("UNKNOWN", 500),
    ("INVALID_ARGUMENT", 400),
    ("DEADLINE_EXCEEDED", 504),
    ("NOT_FOUND", 404),
    ("ALREADY_EXISTS", 409),
    ("PERMISSION_DENIED", 403),
    ("RESOURCE_EXHAUSTED", 429),
    ("FAILED_PRECONDITION", 400),
    ("ABORTED", 409),
    ("OUT_OF_RANGE", 400),
    ("UNIMPLEMENTED", 501),
    ("INTERNAL", 500),
    ("UNAVAILABLE", 503),
    ("DATA_LOSS", 500),
    ("UNAUTHENTICATED", 401),
];

/// An index into [`CODES`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Code(pub(crate) usize);

impl Code {
    pub(crate) const CANCELLED: Self = Self(1);
    pub(crate) const UNKNOWN: Self = Self(2);

    /// That in a head or in trailers, if any.
    pub fn read(headers: &HeaderMap) -> Option<Self> {
        let number = headers.get(STATUS)?.to_str().ok().and_then(|text| text.parse().ok());
        Some(number.filter(|&number| number < CODES.len()).map_or(Self::UNKNOWN, Self))
    }

    /// Such as `UNAVAILABLE`.
    pub fn name(self) -> &'static str {
        CODES[self.0].0
    }

    /// The HTTP status that means the same.
    pub fn status(self) -> StatusCode {
        StatusCode::from_u16(CODES[self.0].1).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
    }

    /// What gRPC's clients make of an HTTP status.
    fn of_status(status: StatusCode) -> Self {
        Self(match status.as_u16() {
            400 => 13,
            401 => 16,
            403 => 7,
            404 => 12,
            429 | 502..=504 => 14,
            _ => 2,
        })
    }

    /// That of a response which is not gRPC's.
    pub(crate) fn of_response<B>(response: &Response<B>) -> Self {
        let error = response.extensions().get::<Error>();
        error
            .map_or_else(|| Self::of_status(response.status()), |error| Self::of_fault(error.fault))
    }

    fn of_fault(fault: Fault) -> Self {
        if fault == Fault::ResponseTimeout { Self(4) } else { Self::of_status(fault.status()) }
    }
}

/// Whether a request is a gRPC call. gRPC-Web is not: it is ordinary HTTP.
pub fn is_call<B>(request: &Request<B>) -> bool {
    request.version() == Version::HTTP_2 && has_media_type(request.headers())
}

pub(crate) fn has_media_type(headers: &HeaderMap) -> bool {
    let kind = headers.get(CONTENT_TYPE).map_or(&[][..], HeaderValue::as_bytes);
    kind.split_at_checked(MEDIA_TYPE.len()).is_some_and(|(start, rest)| {
        start.eq_ignore_ascii_case(MEDIA_TYPE.as_bytes()) && matches!(rest, [] | [b'+' | b';', ..])
    })
}

/// A response's status, or the equivalent of the gRPC status in its head.
pub fn effective_status<B>(response: &Response<B>) -> StatusCode {
    Code::read(response.headers()).map_or(response.status(), Code::status)
}

pub(crate) fn read_timeout(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get(TIMEOUT)?.to_str().ok()?;
    let (value, unit) = text.split_at_checked(text.len().checked_sub(1)?)?;
    let unit = match unit {
        "H" => Duration::from_secs(3600),
        "M" => Duration::from_secs(60),
        "S" => Duration::from_secs(1),
        "m" => Duration::from_millis(1),
        "u" => Duration::from_micros(1),
        "n" => Duration::from_nanos(1),
        _ => return None,
    };
    unit.checked_mul(value.parse().ok().filter(|&value| value <= MAX_TIMEOUT_VALUE)?)
}

/// Rounds up, so that a server never gives up before its client does.
pub(crate) fn timeout_value(left: Duration) -> HeaderValue {
    let units = [(1, 'u'), (1000, 'm'), (1_000_000, 'S'), (3_600_000_000, 'H')];
    let values = units.map(|(micros, unit)| (left.as_micros().div_ceil(micros).max(1), unit));
    let fitting = values.into_iter().find(|(value, _)| *value <= MAX_TIMEOUT_VALUE.into());
    let (value, unit) = fitting.unwrap_or((MAX_TIMEOUT_VALUE.into(), 'H'));
    wire::value(format!("{value}{unit}"))
}

/// Trailers that end a call with `error`, in the name of `proxy`.
pub(crate) fn trailers(error: &Error, proxy: &str) -> HeaderMap {
    status_headers(Code::of_fault(error.fault), &format!("{proxy}: {error}"))
}

/// Says in gRPC's terms what an error response of `proxy` says in HTTP's.
pub(crate) fn translate_error(response: &mut Response<Body>, proxy: &str) {
    let status = std::mem::replace(response.status_mut(), StatusCode::OK);
    let ending = match response.extensions().get() {
        Some(error) => trailers(error, proxy),
        None => status_headers(Code::of_status(status), &format!("{proxy}: {status}")),
    };
    *response.body_mut() = Body::default();
    let headers = response.headers_mut();
    headers.remove(CONTENT_LENGTH);
    headers.insert(CONTENT_TYPE, HeaderValue::from_static(MEDIA_TYPE));
    headers.extend(ending);
}

fn status_headers(code: Code, message: &str) -> HeaderMap {
    let message = wire::value(utf8_percent_encode(message, ESCAPED).to_string());
    HeaderMap::from_iter([(STATUS, code.0.into()), (MESSAGE, message)])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Option<Duration> {
        read_timeout(&HeaderMap::from_iter([(TIMEOUT, text.parse().unwrap())]))
    }

    #[test]
    fn a_timeout_is_written_no_shorter_than_it_was_read() {
        for text in ["5u", "250m", "99999999m", "7S", "3M", "99999999H"] {
            let timeout = read(text).unwrap();
            let again = read(timeout_value(timeout).to_str().unwrap()).unwrap();
            assert!(again >= timeout && again <= timeout.mul_f64(1.001), "{text}");
        }
        assert!(["", "S", "5", "5s", "-1S", "100000000S"].into_iter().all(|t| read(t).is_none()));
    }

    #[test]
    fn only_grpc_over_http2_is_a_call() {
        let is_one = |version, kind| {
            is_call(
                &Request::builder().version(version).header(CONTENT_TYPE, kind).body(()).unwrap(),
            )
        };
        assert!(
            is_one(Version::HTTP_2, "application/grpc")
                && is_one(Version::HTTP_2, "application/GRPC+proto")
        );
        assert!(
            !is_one(Version::HTTP_2, "application/grpc-web")
                && !is_one(Version::HTTP_11, "application/grpc")
        );
    }
}
