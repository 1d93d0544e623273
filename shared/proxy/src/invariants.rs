//! What must hold for any input. Seeded property tests and the fuzz targets both check these.

use http::{HeaderMap, HeaderValue};

use crate::Relocation;
use fareway_formats::address::BaseUrl;
use fareway_formats::text;
use fareway_formats::units;
use fareway_formats::wire::{self, LoadHint, ReplicaList};

/// The request scanner changes only targets, and finds them where hyper does.
pub fn request_stream(bytes: &[u8]) {
    crate::check_scanner(bytes);
}

/// Whatever is read from a header, a URL or a quantity is within bounds, and reads the same when
/// written again.
pub fn header_value(bytes: &[u8]) {
    let Ok(value) = HeaderValue::from_bytes(bytes) else { return };
    let names = ["replica-addresses", "replica-discount", "replica-load", "location", "set-cookie"];
    let mut headers: HeaderMap = names
        .into_iter()
        .map(|name| (http::HeaderName::from_static(name), value.clone()))
        .collect();
    headers.insert(wire::REPLICA_DATE, wire::ListDate(1).header_value());
    if let Some(list) = ReplicaList::read(&headers) {
        let profiles = ReplicaList::read_profiles(&headers);
        assert!(profiles.values().all(|profile| profile.believed() == *profile));
        headers.extend(list.headers(&profiles));
        assert_eq!(ReplicaList::read(&headers), Some(list));
    }
    assert!(wire::read_price(&headers).is_none_or(|price| wire::PRICES.contains(&price)));
    assert!(
        LoadHint::read(&headers).is_none_or(|hint| hint.service > 0.0 && hint.slots != Some(0))
    );

    let Ok(text) = text::decode(bytes, None) else { return };
    assert!(units::rate(&text).is_none_or(|rate| rate.is_finite() && rate >= 0.0));
    units::duration(&text);
    if let Ok(url) = text.parse::<BaseUrl>() {
        assert_eq!(url.to_string().parse(), Ok(url.clone()));
        assert!(url.join("/x").parse::<http::uri::PathAndQuery>().is_ok(), "{url}");
        Relocation { served: &url, asked: &url, foreign: true }.apply(&mut headers);
    }
}

/// Any sequence of `parts`, which finds a parser's corners sooner than random bytes do.
#[cfg(test)]
fn assembled(parts: &'static [&str]) -> impl proptest::strategy::Strategy<Value = String> {
    use proptest::prelude::*;
    prop::collection::vec(prop::sample::select(parts), 0..16).prop_map(|parts| parts.concat())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const IN_REQUESTS: &[&str] =
        &["GET /", "\"", "é", " ", "#", "\r\n", "\n", "\r\n\r\n", "0", "3", "fffffffffffffffff"];
    const HEADER_STARTS: &[&str] =
        &["http://a", "\"http://a", "https://[::1]", "spent=1, service=", "1"];
    const IN_HEADERS: &[&str] = &[
        "\"",
        ", ",
        ".",
        ":",
        "/",
        "0",
        "9",
        "é",
        "%",
        "\\",
        ";rescuer",
        ";capacity=",
        "e9",
        "kB/s",
        " ",
        "{",
    ];

    proptest! {
        #[test]
        fn request_streams(stream in assembled(IN_REQUESTS)) {
            request_stream(stream.as_bytes());
        }

        #[test]
        fn header_values(start in prop::sample::select(HEADER_STARTS), rest in assembled(IN_HEADERS)) {
            header_value((start.to_owned() + &rest).as_bytes());
        }
    }
}
