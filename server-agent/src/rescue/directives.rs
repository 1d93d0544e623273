//! What a response tells a shared cache: `CDN-Cache-Control` (RFC 9213) where that is valid, and
//! otherwise `Cache-Control` and `Expires` (RFC 9111).

use std::time::{Duration, SystemTime};

use fareway_proxy::headers;
use http::header::{AGE, CACHE_CONTROL, DATE, EXPIRES, LAST_MODIFIED};
use http::{HeaderMap, HeaderName, StatusCode};

pub(super) const CDN_CACHE_CONTROL: HeaderName = HeaderName::from_static("cdn-cache-control");
/// A greater count of seconds is taken as this (RFC 9111, section 1.2.2).
const MAX_SECONDS: u64 = 1 << 31;
/// A response that states no lifetime gets this part of the time since it changed, up to a day.
const HEURISTIC_PARTS: u32 = 10;
const MAX_HEURISTIC: Duration = Duration::from_secs(24 * 3600);

pub(super) struct Directives<'a> {
    headers: &'a HeaderMap,
    /// Each name in lower case, with its value if that is a count of seconds.
    all: Vec<(String, Option<u64>)>,
    is_targeted: bool,
}

impl<'a> Directives<'a> {
    pub(super) fn of(headers: &'a HeaderMap) -> Self {
        match targeted(headers) {
            Some(all) => Self { headers, all, is_targeted: true },
            None => {
                let lines = headers.get_all(CACHE_CONTROL).iter();
                let all = lines.flat_map(|line| general(&String::from_utf8_lossy(line.as_bytes())));
                Self { headers, all: all.collect(), is_targeted: false }
            }
        }
    }

    pub(super) fn has(&self, name: &str) -> bool {
        self.all.iter().any(|(given, _)| given == name)
    }

    /// The first value of a directive. One that is not valid counts as 0.
    fn time(&self, name: &str) -> Option<Duration> {
        let (_, seconds) = self.all.iter().find(|(given, _)| given == name)?;
        Some(Duration::from_secs(seconds.unwrap_or(0)))
    }

    pub(super) fn is_targeted(&self) -> bool {
        self.is_targeted
    }

    /// Whether a shared cache must not keep it. Naming some headers as private counts for all.
    pub(super) fn forbids_storing(&self) -> bool {
        self.has("no-store") || self.has("private")
    }

    /// How long it is fresh, if it says. It came at `received`.
    pub(super) fn stated_lifetime(&self, received: SystemTime) -> Option<Duration> {
        if self.has("no-cache") {
            return Some(Duration::ZERO);
        }
        let until_expiry = || {
            let mut lines = self.headers.get_all(EXPIRES).iter();
            lines.next().filter(|_| !self.is_targeted)?;
            let expires = self.date(EXPIRES).filter(|_| lines.next().is_none());
            let left =
                expires.and_then(|at| at.duration_since(self.date(DATE).unwrap_or(received)).ok());
            Some(left.unwrap_or_default())
        };
        self.time("s-maxage").or_else(|| self.time("max-age")).or_else(until_expiry)
    }

    /// How long a response with this `status` is fresh; `None` if it may not be kept at all.
    pub(super) fn lifetime(&self, status: StatusCode, received: SystemTime) -> Option<Duration> {
        let heuristic = || {
            let is_usual = matches!(
                status.as_u16(),
                200 | 203 | 204 | 300 | 301 | 308 | 404 | 405 | 410 | 414 | 501
            );
            let unchanged = |since| self.date(DATE).unwrap_or(received).duration_since(since).ok();
            let unchanged = self.date(LAST_MODIFIED).and_then(unchanged).unwrap_or_default();
            (is_usual || self.has("public"))
                .then(|| (unchanged / HEURISTIC_PARTS).min(MAX_HEURISTIC))
        };
        let is_understood = !self.has("must-understand") || status.canonical_reason().is_some();
        self.stated_lifetime(received)
            .or_else(heuristic)
            .filter(|_| is_understood && !self.forbids_storing())
    }

    /// For how long after its lifetime a directive of RFC 5861 lets it be served.
    pub(super) fn grace(&self, name: &str) -> Duration {
        let is_strict =
            ["must-revalidate", "proxy-revalidate", "no-cache"].iter().any(|name| self.has(name));
        self.time(name).filter(|_| !is_strict).unwrap_or_default()
    }

    /// Its age when it was sent. Of a list the first counts, and one that is not valid does not.
    pub(super) fn age(&self) -> Duration {
        Duration::from_secs(headers::items(self.headers, AGE).next().and_then(seconds).unwrap_or(0))
    }

    fn date(&self, name: HeaderName) -> Option<SystemTime> {
        httpdate::parse_http_date(&in_usual_case(self.headers.get(name)?.to_str().ok()?)).ok()
    }
}

/// A date with its names spelled as the parser wants them. A cache should take any case.
fn in_usual_case(date: &str) -> String {
    let mut is_in_word = false;
    let letter = |next: char| match std::mem::replace(&mut is_in_word, next.is_alphabetic()) {
        true => next.to_ascii_lowercase(),
        false => next.to_ascii_uppercase(),
    };
    date.chars().map(letter).collect::<String>().replace("Gmt", "GMT")
}

fn seconds(digits: &str) -> Option<u64> {
    let is_number = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    is_number.then(|| digits.parse().unwrap_or(MAX_SECONDS).min(MAX_SECONDS))
}

/// The directives in a line of `Cache-Control`, whose quoted values may hold commas.
fn general(line: &str) -> Vec<(String, Option<u64>)> {
    let mut is_quoted = false;
    let mut is_escaped = false;
    let ends_item = |next: char| {
        is_quoted ^= next == '"' && !is_escaped;
        is_escaped = is_quoted && next == '\\' && !is_escaped;
        next == ',' && !is_quoted
    };
    let directive = |item: &str| {
        let (name, value) = item.trim().split_once('=').unwrap_or((item, ""));
        (name.trim().to_ascii_lowercase(), seconds(value.trim_matches('"')))
    };
    line.split(ends_item).map(directive).collect()
}

/// `None` unless `CDN-Cache-Control` is a dictionary, and has members.
fn targeted(headers: &HeaderMap) -> Option<Vec<(String, Option<u64>)>> {
    headers.get(CDN_CACHE_CONTROL)?;
    let lines: Vec<&[u8]> =
        headers.get_all(CDN_CACHE_CONTROL).iter().map(|line| line.as_bytes()).collect();
    let members: sfv::Dictionary = sfv::Parser::new(&lines.join(&b", "[..])).parse().ok()?;
    let mut all = Vec::new();
    for (name, member) in &members {
        let sfv::ListEntry::Item(item) = member else { continue };
        let seconds =
            item.bare_item.as_integer().and_then(|count| u64::try_from(i64::from(count)).ok());
        if item.bare_item.as_boolean() != Some(false) {
            all.push((name.as_str().to_owned(), seconds.map(|seconds| seconds.min(MAX_SECONDS))));
        }
    }
    (!members.is_empty()).then_some(all)
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOON: &str = "Mon, 01 Jan 2024 12:00:00 GMT";

    fn headers(lines: &str) -> HeaderMap {
        let header = |line: &str| {
            let (name, value) = line.split_once(": ").unwrap();
            (name.parse().unwrap(), value.parse().unwrap())
        };
        lines.lines().chain([&*format!("date: {NOON}")]).map(header).collect()
    }

    #[test]
    fn the_lifetime_is_that_which_the_rfcs_give() {
        for (status, lines, expected) in [
            (200, "cache-control: MAX-AGE=\"060\"", Some(60)),
            (200, "cache-control: max-age=5\ncache-control: s-maxage=7, s-maxage=9", Some(7)),
            (200, "cache-control: max-age=99999999999999999999999", Some(MAX_SECONDS)),
            (200, "cache-control: a=\"b\\\", no-store, max-age=9\", max-age=1", Some(1)),
            (200, "cache-control: max-age=-5\nexpires: Mon, 01 Jan 2024 13:00:00 GMT", Some(0)),
            (200, "cache-control: max-age=60, no-cache", Some(0)),
            (200, "cache-control: max-age=60, Private", None),
            (200, "expires: Monday, 01-Jan-24 13:00:00 GMT", Some(3600)),
            (200, "expires: MON, 01 jan 2024 13:00:00 gmt", Some(3600)),
            (200, "expires: Mon, 01 Jan 2024 13:00:00 UTC", Some(0)),
            (200, "expires: 0\nlast-modified: Mon, 01 Jan 2024 02:00:00 GMT", Some(0)),
            (404, "last-modified: Mon, 01 Jan 2024 02:00:00 GMT", Some(3600)),
            (403, "last-modified: Mon, 01 Jan 2024 02:00:00 GMT", None),
            (503, "cache-control: max-age=5", Some(5)),
            (599, "cache-control: max-age=5, must-understand", None),
            (200, "cache-control: no-store\ncdn-cache-control: max-age=8", Some(8)),
            (200, "cache-control: max-age=5\ncdn-cache-control: private", None),
            (200, "cache-control: max-age=5\ncdn-cache-control: max-age=8, &&", Some(5)),
            (200, "expires: Mon, 01 Jan 2024 13:00:00 GMT\ncdn-cache-control: public", Some(0)),
        ] {
            let status = StatusCode::from_u16(status).unwrap();
            let lifetime = Directives::of(&headers(lines)).lifetime(status, SystemTime::now());
            assert_eq!(lifetime, expected.map(Duration::from_secs), "{lines}");
        }
    }

    #[test]
    fn the_first_valid_age_counts() {
        for (lines, expected) in
            [("age: 7200, 0", 7200), ("age: 0\nage: 7200", 0), ("age: 7.5", 0), ("age: -1", 0)]
        {
            assert_eq!(Directives::of(&headers(lines)).age().as_secs(), expected, "{lines}");
        }
    }

    #[test]
    fn a_demand_to_revalidate_leaves_no_grace() {
        let grace = |lines| Directives::of(&headers(lines)).grace("stale-if-error").as_secs();
        assert_eq!(grace("cache-control: s-maxage=1, stale-if-error=60"), 60);
        assert_eq!(grace("cache-control: must-revalidate, stale-if-error=60"), 0);
    }
}
