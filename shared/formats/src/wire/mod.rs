//! The headers that agents piggyback on requests and responses.
//!
//! Whatever is malformed or absurd reads as absent, so that the response still arrives.

mod hand_back;
mod list;
mod load;
mod profile;

use std::ops::RangeInclusive;

pub use hand_back::{HandBackReason, Patience};
use http::header::AGE;
use http::{HeaderMap, HeaderName, HeaderValue};
pub use list::{ListDate, Listed, MAX_PROFILED, MAX_REPLICAS, ReplicaList};
pub use load::{LoadHint, Outlook};
pub use profile::Profile;

/// The date of a replica list: the client's in a request, the site's in a response.
pub const REPLICA_DATE: HeaderName = HeaderName::from_static("replica-date");
/// Says that the client agent prefers a quick 503 to queueing. It is sent while the agent has no
/// list, or has one with a rescuer.
pub const REPLICA_RETRY: HeaderName = HeaderName::from_static("replica-retry");
/// Says `http` on a request that a client agent took in the clear and sends on over TLS.
pub const REPLICA_SCHEME: HeaderName = HeaderName::from_static("replica-scheme");
/// A request's [`Patience`].
pub const REPLICA_PATIENCE: HeaderName = HeaderName::from_static("replica-patience");
/// The [`HandBackReason`] of a response that hands its request back.
pub(crate) const REPLICA_DECLINED: HeaderName = HeaderName::from_static("replica-declined");
/// The replica list.
pub const REPLICA_ADDRESSES: HeaderName = HeaderName::from_static("replica-addresses");
/// Sent with the list when a client should stay with one replica.
pub(crate) const REPLICA_STICKY: HeaderName = HeaderName::from_static("replica-sticky");
/// The answering replica's price.
pub const REPLICA_DISCOUNT: HeaderName = HeaderName::from_static("replica-discount");
/// The answering replica's [`LoadHint`].
pub const REPLICA_LOAD: HeaderName = HeaderName::from_static("replica-load");
/// The [`cache_marks`] that a response had already when its server agent added the other headers.
const REPLICA_CACHED: HeaderName = HeaderName::from_static("replica-cached");
/// Why a proxy made a response itself (RFC 9209).
pub const PROXY_STATUS: HeaderName = HeaderName::from_static("proxy-status");

/// What caches did with a request (RFC 9211), and its older stand-in.
pub const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");
const X_CACHE: HeaderName = HeaderName::from_static("x-cache");

/// Ten minutes, the longest time in a header; as a count, also far beyond any real one.
const MAX_MICROS: u32 = 600_000_000;

/// The prices that are believed.
pub const PRICES: RangeInclusive<f64> = 0.001..=1000.0;

/// Whether the header is one of those that pass between a client agent and a server agent.
pub fn is_replica_header(name: &HeaderName) -> bool {
    matches!(
        name.as_str().strip_prefix("replica-"),
        Some(
            "date"
                | "retry"
                | "scheme"
                | "patience"
                | "declined"
                | "addresses"
                | "sticky"
                | "discount"
                | "load"
                | "cached"
        )
    )
}

/// A header value from text that the program built itself. Control characters give an empty one.
pub fn value(text: String) -> HeaderValue {
    HeaderValue::try_from(text).unwrap_or(HeaderValue::from_static(""))
}

/// The price in a response.
pub fn read_price(headers: &HeaderMap) -> Option<f64> {
    let price = headers.get(REPLICA_DISCOUNT)?.to_str().ok()?.parse().ok()?;
    PRICES.contains(&price).then_some(price)
}

/// A price as a decimal of RFC 9651.
pub fn write_price(price: f64) -> HeaderValue {
    let bounded = price.clamp(*PRICES.start(), *PRICES.end());
    value(format!("{:?}", (bounded * 1000.0).round() / 1000.0))
}

/// Whether a response came out of a cache after its server agent, so that its price and load may be
/// old.
pub fn is_from_cache(headers: &HeaderMap) -> bool {
    cache_marks(headers)
        .is_some_and(|marks| headers.get(REPLICA_CACHED).is_none_or(|own| *own != marks))
}

/// Notes in a response that is about to get the agent's headers what the backend's own caches have
/// left in it.
pub fn note_cache_marks(headers: &mut HeaderMap) {
    headers.extend(cache_marks(headers).map(|marks| (REPLICA_CACHED, value(marks))));
}

/// What caches have left in a response, if anything: its `Age`, and how many report a hit. A
/// further cache changes one or the other.
fn cache_marks(headers: &HeaderMap) -> Option<String> {
    if !headers.keys().any(|name| name == AGE || name == CACHE_STATUS || name == X_CACHE) {
        return None;
    }
    let lines = [CACHE_STATUS, X_CACHE].into_iter().flat_map(|name| headers.get_all(name));
    let words =
        lines.filter_map(|line| line.to_str().ok()).flat_map(|line| line.split([';', ',', ' ']));
    let hits = words.filter(|word| word.eq_ignore_ascii_case("hit")).count();
    let seconds = |age: &HeaderValue| age.to_str().ok()?.parse::<u32>().ok();
    match headers.get(AGE) {
        Some(age) => Some(format!("hits={hits}, age={}", seconds(age).unwrap_or(0))),
        None => (hits > 0).then(|| format!("hits={hits}")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_cache_after_the_agent_makes_its_headers_old() {
        let mut headers = HeaderMap::from_iter([(http::header::AGE, 7.into())]);
        assert!(is_from_cache(&headers));
        note_cache_marks(&mut headers);
        assert!(!is_from_cache(&headers));
        for (name, text) in [(http::header::AGE, "8"), (X_CACHE, "HIT from proxy")] {
            let mut later = headers.clone();
            later.insert(name, HeaderValue::from_static(text));
            assert!(is_from_cache(&later), "{text}");
        }
    }

    #[test]
    fn only_sensible_prices_are_read() {
        let read =
            |text: HeaderValue| read_price(&HeaderMap::from_iter([(REPLICA_DISCOUNT, text)]));
        assert_eq!(write_price(1.0), "1.0");
        assert_eq!(read(write_price(1.25)), Some(1.25));
        assert_eq!(read(write_price(1e-9)), Some(0.001));
        for absurd in ["NaN", "inf", "0", "-1", "1e300", "", "1,5"] {
            assert_eq!(read(HeaderValue::from_static(absurd)), None, "{absurd}");
        }
    }
}
