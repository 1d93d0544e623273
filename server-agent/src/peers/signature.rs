//! How an agent proves to a peer that it has forwarded a request, and so that the peer may believe
//! the client's address in it.

use std::time::{Duration, SystemTime};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use fareway_formats::wire;
use fareway_support::control::Token;
use http::header::FORWARDED;
use http::{HeaderMap, HeaderName, HeaderValue};

/// Holds `time.signature` on a forwarded request.
pub(crate) const PEER: HeaderName = HeaderName::from_static("fareway-peer");
/// How far the clocks of peers may differ. What was signed longer ago may be a replay.
pub(super) const CLOCK_SLACK: Duration = Duration::from_secs(30);

pub(super) fn since_1970() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

#[derive(Clone, Default)]
pub(crate) struct Signer(pub(super) Token);

impl Signer {
    /// The value of [`PEER`] for a request with these headers.
    pub(crate) fn sign(&self, headers: &HeaderMap) -> HeaderValue {
        let time = since_1970().as_secs().to_string();
        let signature = self.0.sign(&signed(&time, headers));
        wire::value(format!("{time}.{}", BASE64.encode(signature)))
    }

    /// Whether a request was forwarded by a peer. With no token, only one on loopback can be.
    pub(crate) fn verify(&self, headers: &HeaderMap, from_loopback: bool) -> bool {
        let check = |(time, signature): (&str, &str)| {
            let is_recent =
                Duration::from_secs(time.parse().ok()?).abs_diff(since_1970()) < CLOCK_SLACK;
            Some(
                is_recent && self.0.verify(&signed(time, headers), &BASE64.decode(signature).ok()?),
            )
        };
        let parts = headers.get(PEER).and_then(|value| value.to_str().ok()?.split_once('.'));
        parts.and_then(check) == Some(true) && (self.0.is_set() || from_loopback)
    }
}

fn signed<'a>(time: &'a str, headers: &'a HeaderMap) -> Vec<&'a [u8]> {
    let claims = headers.get_all(FORWARDED).into_iter().chain(headers.get_all("x-forwarded-for"));
    [b"forward 1", time.as_bytes()].into_iter().chain(claims.map(HeaderValue::as_bytes)).collect()
}
