//! Tells the backend who the client is and what it asked for (RFC 7239, and the older fields).

use std::net::{IpAddr, SocketAddr};

use arc_swap::ArcSwap;
use fareway_shared::fields;
use fareway_shared::proxy::{Client, headers};
use http::header::{FORWARDED, HOST};
use http::{HeaderMap, HeaderName, HeaderValue};
use ipnet::IpNet;

const FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const HOST_ASKED: HeaderName = HeaderName::from_static("x-forwarded-host");
const PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

/// The networks of `--trust-forwarded`, which a reload may replace.
pub(crate) type TrustedProxies = ArcSwap<Vec<IpNet>>;

/// Whether a field is a claim about earlier hops, which only a trusted proxy may make.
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
pub(crate) fn add(headers: &mut HeaderMap, client: &Client) {
    // At once, as the map would otherwise grow twice.
    headers.reserve(4);
    let scheme = if client.is_tls() { "https" } else { "http" };
    let [address, element] = client.forwarded_values(|| {
        let node = match client.ip() {
            IpAddr::V4(address) => address.to_string(),
            IpAddr::V6(address) => format!("\"[{address}]\""),
        };
        [client.ip().to_string(), format!("for={node};proto={scheme}")].map(fields::value)
    });
    let has_claims = headers.keys().any(|name| name == FORWARDED || name == PROTO);
    let first_scheme = if has_claims && is_https(headers) { "https" } else { scheme };
    // A host with either of these could break out of the quoted string.
    let host = headers
        .get(HOST)
        .filter(|host| !host.as_bytes().iter().any(|byte| b"\"\\".contains(byte)))
        .cloned();
    let with_host = host.as_ref().and_then(|host| {
        HeaderValue::try_from([element.as_bytes(), b";host=\"", host.as_bytes(), b"\""].concat())
            .ok()
    });
    headers::extend_list(headers, FORWARDED, with_host.unwrap_or_else(|| element.clone()));
    headers::extend_list(headers, FOR, address.clone());
    headers.entry(PROTO).or_insert(HeaderValue::from_static(first_scheme));
    if let Some(host) = host {
        headers.entry(HOST_ASKED).or_insert(host);
    }
}
