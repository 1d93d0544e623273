//! Tells the backend who the client is and what it asked for (RFC 7239, and the older headers).

use std::net::{IpAddr, SocketAddr};

use arc_swap::ArcSwap;
use fareway_formats::wire;
use fareway_proxy::{Client, headers};
use http::header::{FORWARDED, HOST};
use http::{HeaderMap, HeaderName, HeaderValue};
use ipnet::IpNet;

const FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const HOST_ASKED: HeaderName = HeaderName::from_static("x-forwarded-host");
const PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

/// The networks of `--trust-forwarded`, which a reload may replace.
pub(crate) type TrustedProxies = ArcSwap<Vec<IpNet>>;

/// Whether a header is a claim about earlier hops, which only a trusted proxy may make.
/// CGI, WSGI and the like read `_` as `-`, so those spellings count too.
pub(crate) fn is_claim(name: &HeaderName) -> bool {
    match name.as_str() {
        "forwarded" | "x-real-ip" | "x_real_ip" => true,
        name => name
            .strip_prefix("x-")
            .or(name.strip_prefix("x_"))
            .is_some_and(|rest| rest.starts_with("forwarded")),
    }
}

/// The last address in `X-Forwarded-For` that is not a trusted proxy's. A client can forge only
/// those before it.
pub(crate) fn first_untrusted(headers: &HeaderMap, trusted: &[IpNet]) -> Option<IpAddr> {
    // Some balancers add the port.
    let parse =
        |item: &str| item.parse().or_else(|_| item.parse().map(|a: SocketAddr| a.ip())).ok();
    let is_trusted = |ip: &IpAddr| trusted.iter().any(|network| network.contains(ip));
    let addresses = headers::items(headers, FOR).filter_map(parse);
    addresses.reduce(|earlier, later| if is_trusted(&later) { earlier } else { later })
}

/// Whether the first hop is said to have been over TLS.
pub(crate) fn is_https(headers: &HeaderMap) -> bool {
    let in_forwarded = || {
        let pairs = headers::items(headers, FORWARDED).next()?.split(';');
        let mut pairs = pairs.filter_map(|pair| pair.trim().split_once('='));
        Some(pairs.find(|(name, _)| name.eq_ignore_ascii_case("proto"))?.1.trim_matches('"'))
    };
    let scheme = headers::items(headers, PROTO).next().or_else(in_forwarded);
    scheme.is_some_and(|scheme| scheme.eq_ignore_ascii_case("https"))
}

/// Adds this hop. Claims still in `headers` are those of a trusted proxy, and are kept.
pub(crate) fn add(headers: &mut HeaderMap, client: &Client, is_over_tls: bool) {
    let name = |is_over_tls| if is_over_tls { "https" } else { "http" };
    let scheme = name(is_over_tls);
    let has_claims = headers.keys().any(|name| name == FORWARDED || name == PROTO);
    let first_scheme = if has_claims && is_https(headers) { "https" } else { scheme };
    // A host with either of these could break out of the quoted string.
    let host = headers
        .get(HOST)
        .filter(|host| !host.as_bytes().iter().any(|byte| matches!(byte, b'"' | b'\\')))
        .cloned();
    let [address, first_host, first_element] = client.forwarded_values(|| {
        let first_host = host.as_ref().map_or(&[][..], HeaderValue::as_bytes);
        // A copy, since the value itself would keep its request's whole buffer.
        let first_host =
            HeaderValue::from_bytes(first_host).unwrap_or(HeaderValue::from_static(""));
        let element = element(client, name(client.is_tls()), Some(&first_host));
        [wire::value(client.ip().to_string()), first_host, element]
    });
    // A connection's requests nearly always name one host.
    let element = match &host {
        Some(host) if host == first_host && is_over_tls == client.is_tls() => first_element.clone(),
        host => element(client, scheme, host.as_ref()),
    };
    headers::extend_list(headers, FORWARDED, element);
    headers::extend_list(headers, FOR, address.clone());
    headers.entry(PROTO).or_insert(HeaderValue::from_static(first_scheme));
    if let Some(host) = host {
        headers.entry(HOST_ASKED).or_insert(host);
    }
}

/// This hop's element of `Forwarded`.
fn element(client: &Client, scheme: &str, host: Option<&HeaderValue>) -> HeaderValue {
    let without_host = match client.ip() {
        IpAddr::V4(address) => format!("for={address};proto={scheme}"),
        IpAddr::V6(address) => format!("for=\"[{address}]\";proto={scheme}"),
    };
    let with_host =
        host.map(|host| [without_host.as_bytes(), b";host=\"", host.as_bytes(), b"\""].concat());
    with_host.and_then(|bytes| bytes.try_into().ok()).unwrap_or_else(|| wire::value(without_host))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_request_on_a_connection_names_its_own_host() {
        let client = Client::unconnected(([192, 0, 2, 7], 4000).into());
        for host in [Some("www.a.test"), Some("a.test"), None, Some(""), Some("www.a.test")] {
            let mut headers = HeaderMap::from_iter(host.map(|host| (HOST, host.parse().unwrap())));
            add(&mut headers, &client, false);
            let named = host.map(|host| format!(";host=\"{host}\"")).unwrap_or_default();
            assert_eq!(headers[FORWARDED], format!("for=192.0.2.7;proto=http{named}"));
        }
    }
}
