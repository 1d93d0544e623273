//! How a client lets a server agent hand a request back, and how the agent does so.

use http::header::CACHE_CONTROL;
use http::{HeaderMap, HeaderValue, Response, StatusCode};

use super::{MAX_MICROS, REPLICA_DECLINED, REPLICA_PATIENCE};

/// The seconds of waiting past which a client would rather have its request back. If infinite, it
/// wants it back only from a backend that has stopped answering.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Patience(pub f64);

impl Patience {
    /// The patience of a request.
    pub fn read(headers: &HeaderMap) -> Option<Self> {
        let micros: u64 = headers.get(REPLICA_PATIENCE)?.to_str().ok()?.parse().ok()?;
        Some(Self(if micros < MAX_MICROS.into() { micros as f64 / 1e6 } else { f64::INFINITY }))
    }

    /// The patience as a header value.
    pub fn header_value(self) -> HeaderValue {
        ((self.0 * 1e6) as u32).min(MAX_MICROS).into()
    }
}

/// Why a server agent has handed a request back. No web server has seen that request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum HandBackReason {
    /// It would have waited past its [`Patience`].
    Busy,
    /// The backend has stopped answering, or fails its health checks.
    Stalled,
}

impl HandBackReason {
    /// The reason, if the response hands its request back.
    pub fn read<B>(response: &Response<B>) -> Option<Self> {
        let reason = (response.status() == StatusCode::MISDIRECTED_REQUEST)
            .then(|| response.headers().get(REPLICA_DECLINED))??;
        Some(if reason == "stalled" { Self::Stalled } else { Self::Busy })
    }

    /// The response that hands a request back. It is no 5xx, since nothing has gone wrong.
    pub fn response<B: Default>(self) -> Response<B> {
        let mut response = Response::default();
        *response.status_mut() = StatusCode::MISDIRECTED_REQUEST;
        let reason = if self == Self::Stalled { "stalled" } else { "busy" };
        response.headers_mut().extend([
            (REPLICA_DECLINED, HeaderValue::from_static(reason)),
            (CACHE_CONTROL, HeaderValue::from_static("no-store")),
        ]);
        response
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patience_and_reasons_survive_the_wire() {
        for patience in [0.0, 0.25, f64::INFINITY].map(Patience) {
            let headers = HeaderMap::from_iter([(REPLICA_PATIENCE, patience.header_value())]);
            assert_eq!(Patience::read(&headers), Some(patience));
        }
        for reason in [HandBackReason::Busy, HandBackReason::Stalled] {
            assert_eq!(HandBackReason::read(&reason.response::<()>()), Some(reason));
        }
    }

    #[test]
    fn a_backends_own_421_hands_nothing_back() {
        assert_eq!(HandBackReason::read(&Response::builder().status(421).body(()).unwrap()), None);
    }
}
