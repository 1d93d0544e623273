//! The address of a tree of content.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::str::FromStr;
use std::sync::Arc;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde::{Deserialize, Serialize};

use super::{AddressError, Origin};

const MAX_LENGTH: usize = 1024;
const NOT_IN_PATH: &AsciiSet =
    &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`').add(b'\\');

/// An origin and a path prefix, such as `http://b.test:8888/mirror/`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct BaseUrl {
    origin: Origin,
    /// Empty, or with a leading slash and no final one.
    prefix: Arc<str>,
}

impl BaseUrl {
    /// The address at which this machine reaches a plain listener of its own.
    pub fn of_listener(mut address: SocketAddr) -> Self {
        match address.ip() {
            IpAddr::V4(ip) if ip.is_unspecified() => address.set_ip(Ipv4Addr::LOCALHOST.into()),
            IpAddr::V6(ip) if ip.is_unspecified() => address.set_ip(Ipv6Addr::LOCALHOST.into()),
            _ => {}
        }
        Origin::from(address).into()
    }

    /// The same, at an address in place of the host.
    pub fn at(&self, address: IpAddr) -> Self {
        Self { origin: self.origin.at(address), prefix: self.prefix.clone() }
    }

    /// The same by `https`, whose usual port takes the place of that of `http`.
    pub fn secure(&self) -> Self {
        let is_usual = !self.origin.is_tls() && self.origin.port() == 80;
        let origin = self.origin.with_port(if is_usual { 443 } else { self.origin.port() });
        Self { origin: origin.with_tls(true), prefix: self.prefix.clone() }
    }

    /// The scheme, host and port.
    pub fn origin(&self) -> &Origin {
        &self.origin
    }

    /// The path prefix: empty, or with a leading slash and no final one.
    pub fn prefix(&self) -> &str {
        &self.prefix
    }

    /// What follows the prefix in a request target that lies under it. Nothing is decoded.
    pub fn strip<'a>(&self, target: &'a str) -> Option<&'a str> {
        let rest =
            if self.prefix.is_empty() { target } else { target.strip_prefix(&*self.prefix)? };
        (rest.is_empty() || rest.starts_with(['/', '?', '#'])).then_some(rest)
    }

    /// The request target for `rest`, as [`strip`](Self::strip) returns it, under this prefix.
    pub fn join(&self, rest: &str) -> String {
        let slash = if self.prefix.is_empty() && !rest.starts_with('/') { "/" } else { "" };
        [&self.prefix, slash, rest].concat()
    }

    /// Where `reference` leads from the page at `target` of `origin` (RFC 3986, section 5.2).
    pub fn resolve(
        origin: &Origin,
        target: &str,
        reference: &str,
    ) -> Result<(Origin, String), AddressError> {
        if reference.starts_with("//") {
            let scheme = if origin.is_tls() { "https" } else { "http" };
            return Self::resolve(origin, target, &format!("{scheme}:{reference}"));
        }
        let path_of = |target: &str| target.find(['?', '#']).unwrap_or(target.len());
        let (path, rest) = reference.split_at(path_of(reference));
        if path.split('/').next().is_some_and(|first| first.contains(':')) {
            let (origin, rest) = Self::split(reference)?;
            return Ok((origin.clone(), Self::from(origin).join(rest)));
        }
        let page = &target[..path_of(target)];
        let joined = match path {
            "" => page.to_owned(),
            _ if path.starts_with('/') => path.to_owned(),
            _ => format!("{}/{path}", page.rsplit_once('/').unwrap_or_default().0),
        };
        let mut segments = Vec::new();
        for segment in joined.split('/').skip(1) {
            match segment {
                "." => {}
                ".." => drop(segments.pop()),
                _ => segments.push(segment),
            }
        }
        if joined.ends_with("/.") || joined.ends_with("/..") {
            segments.push("");
        }
        Ok((origin.clone(), format!("/{}{rest}", segments.join("/"))))
    }

    /// Splits an absolute URL into its origin and the rest, which is left as written.
    pub fn split(url: &str) -> Result<(Origin, &str), AddressError> {
        let (tls, rest) = match url.split_once("://") {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("http") => (false, rest),
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("https") => (true, rest),
            _ => return Err(AddressError::Scheme),
        };
        let (authority, path) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        Ok((Origin::parse(authority, tls)?, path))
    }
}

impl From<Origin> for BaseUrl {
    fn from(origin: Origin) -> Self {
        Self { origin, prefix: "".into() }
    }
}

impl FromStr for BaseUrl {
    type Err = AddressError;

    fn from_str(url: &str) -> Result<Self, AddressError> {
        let (origin, path) = Self::split(url)?;
        if path.contains(['?', '#']) {
            return Err(AddressError::Query);
        }
        let prefix = utf8_percent_encode(path.trim_end_matches('/'), NOT_IN_PATH).to_string();
        if prefix.len() > MAX_LENGTH {
            return Err(AddressError::LongPath(MAX_LENGTH));
        }
        Ok(Self { origin, prefix: prefix.into() })
    }
}

impl TryFrom<String> for BaseUrl {
    type Error = AddressError;

    fn try_from(url: String) -> Result<Self, AddressError> {
        url.parse()
    }
}

impl From<BaseUrl> for String {
    fn from(url: BaseUrl) -> Self {
        url.to_string()
    }
}

impl fmt::Display for BaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{}{}/", self.origin, self.prefix))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn url(text: &str) -> BaseUrl {
        text.parse().unwrap()
    }

    #[test]
    fn a_final_slash_makes_no_difference() {
        assert_eq!(url("HTTP://B.test:80/mirror"), url("http://b.test/mirror/"));
        assert_eq!(url("https://b.test/é x").to_string(), "https://b.test/%C3%A9%20x/");
    }

    #[test]
    fn prefixs_are_swapped_on_raw_bytes_and_whole_segments() {
        let site = url("http://a.test/debian");
        let mirror = url("http://b.test/pub/d/");
        let rest = site.strip("/debian/a/%2F/b_1%2bc%7erc.deb?x").unwrap();
        assert_eq!(mirror.join(rest), "/pub/d/a/%2F/b_1%2bc%7erc.deb?x");
        assert_eq!(site.strip("/debian-security/x"), None);
        assert_eq!(url("http://b.test").join(site.strip("/debian?q").unwrap()), "/?q");
    }
}
