//! Answers as a web server gives them for static files.

use std::io::Write;
use std::time::{Duration, SystemTime};

use aws_lc_rs::digest::{SHA256, digest};
use bytes::Bytes;
use flate2::Compression;
use flate2::write::GzEncoder;
use http::Response;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::{Seen, page};

/// Bytes that no other seed shares.
pub fn noise(seed: u64, length: usize) -> Bytes {
    let mut bytes = vec![0; length];
    SmallRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes.into()
}

/// The time this many days before a fixed one in the past.
pub fn days_old(days: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(1_750_000_000 - days * 86_400)
}

/// A file that is this many `days` old, or the one range of it that is asked for. Each server has an
/// `ETag` of its own.
pub fn file(request: &Seen, content: impl Into<Bytes>, days: u64) -> Response<Bytes> {
    let content: Bytes = content.into();
    let total = content.len();
    let text = |name| request.headers().get(name).and_then(|value| value.to_str().ok());
    let range = text("range").and_then(|range| {
        let (first, last) = range.strip_prefix("bytes=")?.split_once('-')?;
        Some((first.parse().ok()?, last.parse().unwrap_or(total).min(total.checked_sub(1)?)))
    });
    let response = match range {
        Some((first, _)) if first >= total => {
            with_header(page(416, ""), "content-range", format!("bytes */{total}"))
        }
        Some((first, last)) => {
            let part = page(206, content.slice(first..=last));
            with_header(part, "content-range", format!("bytes {first}-{last}/{total}"))
        }
        None => page(200, content),
    };
    let response = with_header(response, "last-modified", httpdate::fmt_http_date(days_old(days)));
    let response = with_header(response, "accept-ranges", "bytes");
    with_header(response, "etag", format!("\"{}-{days}\"", text("host").unwrap_or_default()))
}

pub fn with_header(
    mut response: Response<Bytes>,
    name: &'static str,
    value: impl AsRef<str>,
) -> Response<Bytes> {
    response.headers_mut().insert(name, value.as_ref().parse().unwrap());
    response
}

pub fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

/// What a parked domain answers.
pub fn parking_page() -> Response<Bytes> {
    with_header(
        page(200, "<html><body>This domain is for sale</body></html>"),
        "content-type",
        "text/html",
    )
}

pub fn redirect(location: impl AsRef<str>) -> Response<Bytes> {
    with_header(page(302, ""), "location", location)
}

/// In hex.
pub fn sha256(content: &[u8]) -> String {
    digest(&SHA256, content).as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}
