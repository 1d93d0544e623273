//! Schemes that authenticate a connection and not a request: NTLM and Negotiate (RFC 4559).
//!
//! A server that has accepted one takes every later request on that connection for the same
//! user's. So a client that has used one is *bound*: it gets upstream connections of its own, which
//! close when it leaves.

use http::header::{AUTHORIZATION, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, Response, StatusCode};

use super::headers;

const SCHEMES: [&str; 4] = ["NTLM", "Negotiate", "Nego2", "Kerberos"];

fn names_scheme(value: &[u8]) -> bool {
    // HTTP/2 lets leading space through, and the server would ignore it.
    let word = value.trim_ascii_start().split(u8::is_ascii_whitespace).next().unwrap_or_default();
    SCHEMES.iter().any(|scheme| word.eq_ignore_ascii_case(scheme.as_bytes()))
}

/// Whether a request has credentials of such a scheme.
pub(crate) fn is_used(request: &HeaderMap) -> bool {
    request.get_all(AUTHORIZATION).iter().any(|line| names_scheme(line.as_bytes()))
}

/// Tells a forward proxy's client that it is safe to answer such a challenge. Windows' clients will
/// not without this.
pub fn announce_support<B>(response: &mut Response<B>) {
    if response.status() == StatusCode::UNAUTHORIZED
        && headers::items(response.headers(), WWW_AUTHENTICATE).any(|c| names_scheme(c.as_bytes()))
    {
        let support = HeaderValue::from_static("Session-Based-Authentication");
        response.headers_mut().insert("proxy-support", support);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scheme_is_known_in_any_case_and_on_any_line() {
        let used = |lines: &[&'static str]| {
            is_used(&lines.iter().map(|l| (AUTHORIZATION, HeaderValue::from_static(l))).collect())
        };
        assert!(used(&[" ntlm abc"]) && used(&["Negotiate\tabc"]) && used(&["Basic a", "NTLM b"]));
        assert!(!used(&[]) && !used(&["Basic NTLM"]) && !used(&["NTLMish a"]));
    }
}
