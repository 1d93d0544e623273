//! Makes a response name the address that the client asked for, not the one that served it.

use http::header::{CONTENT_LOCATION, Entry, LINK, LOCATION, SET_COOKIE};
use http::{HeaderMap, HeaderName, HeaderValue};

use fareway_formats::address::{BaseUrl, Origin};

static NAMES: [HeaderName; 4] = [LOCATION, CONTENT_LOCATION, LINK, SET_COOKIE];

/// Maps addresses under `served` to the same under `asked`.
pub struct Relocation<'a> {
    /// Where the request was sent.
    pub served: &'a BaseUrl,
    /// What the client asked for.
    pub asked: &'a BaseUrl,
    /// Whether the server was sent its own `Host`, and so knows nothing of `asked`.
    pub foreign: bool,
}

impl Relocation<'_> {
    /// Whether a response has any header that [`apply`](Self::apply) would look at.
    pub fn concerns(headers: &HeaderMap) -> bool {
        headers.keys().any(|name| NAMES.contains(name))
    }

    /// Rewrites `Location`, `Content-Location`, `Link` and the scope of cookies.
    pub fn apply(&self, headers: &mut HeaderMap) {
        for name in &NAMES {
            let Entry::Occupied(mut lines) = headers.entry(name) else { continue };
            for line in lines.iter_mut() {
                let Ok(old) = str::from_utf8(line.as_bytes()) else { continue };
                let new = match *name {
                    SET_COOKIE => Some(self.cookie(old)),
                    LINK => Some(self.links(old)),
                    _ => self.location(old),
                };
                if let Some(new) = new.and_then(|new| HeaderValue::try_from(new).ok()) {
                    *line = new;
                }
            }
        }
    }

    fn location(&self, location: &str) -> Option<String> {
        if location.starts_with("//") {
            let scheme = if self.served.origin().is_tls() { "https" } else { "http" };
            return self.location(&format!("{scheme}:{location}"));
        }
        if location.starts_with('/') {
            let elsewhere = || format!("{}{location}", self.served.origin());
            return self.path(location).or_else(|| self.foreign.then(elsewhere));
        }
        let (origin, path) = BaseUrl::split(location).ok()?;
        let path = self.path(path).filter(|_| self.names_server(&origin))?;
        Some(format!("{}{path}", self.asked.origin()))
    }

    /// Each URL is in angle brackets, which a quoted parameter may hold too (RFC 8288).
    fn links(&self, line: &str) -> String {
        let mut new = String::new();
        let mut rest = line;
        let mut is_quoted = false;
        while let Some(next) = rest.chars().next() {
            let mut length = next.len_utf8();
            match next {
                '"' => is_quoted = !is_quoted,
                '\\' if is_quoted && rest[1..].starts_with(['"', '\\']) => length = 2,
                '<' if !is_quoted && let Some((url, after)) = rest[1..].split_once('>') => {
                    new.extend(["<", self.location(url).as_deref().unwrap_or(url), ">"]);
                    rest = after;
                    continue;
                }
                _ => {}
            }
            new.push_str(&rest[..length]);
            rest = &rest[length..];
        }
        new
    }

    /// A server may build its address from the `Host` that it was sent and its own port.
    fn names_server(&self, origin: &Origin) -> bool {
        let served = self.served.origin();
        let asked = self.asked.origin();
        let mixed = origin.host() == asked.host()
            && (origin.port() == served.port() || origin.port() == asked.port())
            && origin.is_tls() == served.is_tls();
        // A site that sends its client from HTTP to HTTPS must not be sent back.
        let is_upgrade = origin.host() == asked.host() && origin.is_tls() && !asked.is_tls();
        if is_upgrade && !self.foreign {
            return false;
        }
        origin == served || !self.foreign && (origin == asked || mixed)
    }

    fn path(&self, path: &str) -> Option<String> {
        self.served.strip(path).map(|rest| self.asked.join(rest))
    }

    fn cookie(&self, cookie: &str) -> String {
        let mut parts: Vec<String> = cookie.split(';').map(str::to_owned).collect();
        for part in parts.iter_mut().skip(1) {
            let Some((key, value)) = part.split_once('=') else { continue };
            let name = key.trim().to_ascii_lowercase();
            let value = value.trim();
            let names_host =
                value.trim_start_matches('.').eq_ignore_ascii_case(self.served.origin().host());
            let new = match name.as_str() {
                "path" => self.path(value),
                "domain" if names_host => Some(self.asked.origin().host().to_owned()),
                _ => None,
            };
            if let Some(new) = new {
                *part = format!("{key}={new}");
            }
        }
        parts.join(";")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with<T>(foreign: bool, test: impl FnOnce(Relocation<'_>) -> T) -> T {
        let served = "http://b.test:8888/mirror".parse();
        let asked = "http://site.test".parse();
        test(Relocation { served: &served.unwrap(), asked: &asked.unwrap(), foreign })
    }

    #[test]
    fn locations_name_the_site() {
        for (foreign, given, expected) in [
            (true, "http://b.test:8888/mirror/dir/?a", Some("http://site.test/dir/?a")),
            (true, "//b.test:8888/mirror", Some("http://site.test/")),
            (true, "/mirror/dir/", Some("/dir/")),
            (true, "/other", Some("http://b.test:8888/other")),
            (true, "http://site.test/mirror/x", None),
            (true, "https://b.test/mirror/x", None),
            (false, "http://site.test:8888/mirror/dir/", Some("http://site.test/dir/")),
            (false, "http://site.test/mirror/dir/", Some("http://site.test/dir/")),
            (false, "https://site.test/mirror/", None),
            (false, "/login", None),
            (false, "dir/", None),
        ] {
            assert_eq!(with(foreign, |r| r.location(given)).as_deref(), expected, "{given}");
        }
    }

    #[test]
    fn a_redirect_to_https_stands_though_the_replica_was_asked_over_tls() {
        let asked = &"http://site.test".parse().unwrap();
        for served in ["https://b.test", "https://site.test"] {
            let relocation = Relocation { served: &served.parse().unwrap(), asked, foreign: false };
            assert_eq!(relocation.location("https://site.test/login"), None, "{served}");
        }
    }

    #[test]
    fn each_link_is_mapped_as_a_location_is() {
        let line = r#"</mirror/a?b,c>; title="\"</mirror/é>", <http://b.test:8888/mirror/d>, <e"#;
        let expected = r#"</a?b,c>; title="\"</mirror/é>", <http://site.test/d>, <e"#;
        assert_eq!(with(true, |r| r.links(line)), expected);
    }

    #[test]
    fn cookies_are_scoped_to_the_site() {
        let cookie =
            with(false, |r| r.cookie("path=/mirror; Path=/mirror/a; domain=.B.test; Secure"));
        assert_eq!(cookie, "path=/mirror; Path=/a; domain=site.test; Secure");
    }
}
