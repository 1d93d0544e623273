//! Headers that belong to one connection and must not be passed on (RFC 9110, section 7.6.1).

use http::{HeaderMap, HeaderName, HeaderValue, header};

use super::headers::{items, remove};

/// Removes hop-by-hop headers, and any others that `also` names.
///
/// `Transfer-Encoding` stays: hyper frames each hop anew by it, and it may name a coding
/// besides `chunked` that the next hop must know of.
pub(crate) fn strip(headers: &mut HeaderMap, also: impl Fn(&HeaderName) -> bool) {
    let is_plain = |line: &HeaderValue| line.as_bytes().eq_ignore_ascii_case(b"keep-alive");
    if headers.get_all(header::CONNECTION).iter().all(is_plain) {
        return remove(headers, |name| is_hop_by_hop(name) || also(name));
    }
    let nominated: Vec<HeaderName> = items(headers, header::CONNECTION)
        .filter(|item| !item.eq_ignore_ascii_case("keep-alive"))
        .filter_map(|item| item.parse().ok())
        .filter(|name| {
            ![header::TRANSFER_ENCODING, header::CONTENT_LENGTH, header::HOST, header::VIA]
                .contains(name)
        })
        .collect();
    remove(headers, |name| is_hop_by_hop(name) || nominated.contains(name) || also(name));
}

fn is_hop_by_hop(name: &HeaderName) -> bool {
    use header::{CONNECTION, PROXY_AUTHENTICATE, PROXY_AUTHORIZATION, TE, UPGRADE};
    static OTHERS: [HeaderName; 3] = [
        HeaderName::from_static("keep-alive"),
        HeaderName::from_static("proxy-connection"),
        HeaderName::from_static("proxy-authentication-info"),
    ];
    matches!(*name, CONNECTION | PROXY_AUTHENTICATE | PROXY_AUTHORIZATION | TE | UPGRADE)
        || OTHERS.contains(name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stripping_keeps_order_and_framing() {
        let mut headers = HeaderMap::new();
        for (name, value) in [
            ("connection", "X-Hop, Transfer-Encoding"),
            ("a", "1"),
            ("x-hop", "1"),
            ("x-hop", "2"),
            ("b", "1"),
            ("b", "2"),
            ("keep-alive", "5"),
            ("transfer-encoding", "chunked"),
        ] {
            headers.append(name, HeaderValue::from_static(value));
        }
        strip(&mut headers, |_| false);
        let names: Vec<&str> = headers.iter().map(|(name, _)| name.as_str()).collect();
        assert_eq!(names, ["a", "b", "b", "transfer-encoding"]);
    }
}
