//! A scheme, a host and a port.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use http::HeaderValue;

use super::{AddressError, Scope, is_blocked_port};
use crate::text::split_at_last;

/// The most bytes in a host name (RFC 1035).
const MAX_HOST_BYTES: usize = 253;

/// Where to connect. Case and a final dot in the host make no difference to equality.
#[derive(Clone, Debug)]
pub struct Origin {
    /// Lower case, with no final dot and no brackets.
    host: Arc<str>,
    port: u16,
    tls: bool,
    /// Whether the host was given with a final dot, which keeps a resolver from its search domains.
    is_absolute: bool,
}

impl Origin {
    /// Parses `host[:port]`.
    pub fn parse(authority: &str, tls: bool) -> Result<Self, AddressError> {
        if authority.as_bytes().contains(&b'@') {
            return Err(AddressError::Credentials);
        }
        let (host, port) = match split_at_last(authority, b':') {
            Some((host, port)) if !port.contains(']') => (host, port),
            _ => (authority, ""),
        };
        let port = match port {
            "" => default_port(tls),
            digits => digits
                .parse()
                .ok()
                .filter(|&port| port > 0 && !digits.starts_with('+'))
                .ok_or(AddressError::Port)?,
        };
        let normal = normal_host(host)?;
        // Resolvers know an address, and this machine, only with no dot.
        let is_absolute =
            host.ends_with('.') && &*normal != "localhost" && normal.parse::<IpAddr>().is_err();
        Ok(Self { host: normal, port, tls, is_absolute })
    }

    /// The host name or address, without brackets.
    pub fn host(&self) -> &str {
        &self.host
    }

    /// Whether the host was given with a final dot.
    pub fn is_absolute(&self) -> bool {
        self.is_absolute
    }

    /// The host as a resolver must be given it.
    pub fn name_to_resolve(&self) -> String {
        format!("{}{}", self.host, self.dot())
    }

    /// The port, given or implied.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// Whether the scheme is `https`.
    pub fn is_tls(&self) -> bool {
        self.tls
    }

    /// The same scheme and host, at another port.
    pub fn with_port(&self, port: u16) -> Self {
        Self { port, ..self.clone() }
    }

    /// The same scheme and port, at an address in place of the host.
    pub fn at(&self, address: IpAddr) -> Self {
        Self { host: address.to_string().into(), is_absolute: false, ..self.clone() }
    }

    /// The same host and port, with TLS or without.
    pub fn with_tls(&self, tls: bool) -> Self {
        Self { tls, ..self.clone() }
    }

    /// The host, if it is an address and not a name.
    pub fn ip(&self) -> Option<IpAddr> {
        self.host.parse().ok()
    }

    /// Whether the host is this machine, judged without a look-up.
    pub fn is_loopback(&self) -> bool {
        self.ip().map_or(&*self.host == "localhost", |ip| ip.to_canonical().is_loopback())
    }

    /// Whether someone in `scope` may send the agent here, as far as shows without a look-up.
    pub fn may_be_named_from(&self, scope: Scope) -> bool {
        !is_blocked_port(self.port) && self.ip().is_none_or(|ip| Scope::of(ip) >= scope)
    }

    /// `host:port`, as CONNECT needs it.
    pub fn host_and_port(&self) -> String {
        format!("{}{}:{}", self.bracketed(), self.dot(), self.port)
    }

    /// `host[:port]`, leaving out the scheme's usual port and any final dot.
    pub fn authority(&self) -> String {
        self.with_usual_port_left_out(self.bracketed())
    }

    /// The value of a `Host` header that names this origin.
    pub fn host_header(&self) -> HeaderValue {
        // An authority is ASCII with no control character, and so always a valid value.
        HeaderValue::try_from(self.authority()).unwrap_or(HeaderValue::from_static(""))
    }

    fn with_usual_port_left_out(&self, host: String) -> String {
        if self.port == default_port(self.tls) { host } else { format!("{host}:{}", self.port) }
    }

    fn dot(&self) -> &'static str {
        if self.is_absolute { "." } else { "" }
    }

    fn key(&self) -> (&str, u16, bool) {
        (&self.host, self.port, self.tls)
    }

    fn bracketed(&self) -> String {
        if self.host.contains(':') { format!("[{}]", self.host) } else { self.host.to_string() }
    }
}

impl PartialEq for Origin {
    fn eq(&self, other: &Self) -> bool {
        self.key() == other.key()
    }
}

impl Eq for Origin {}

impl Hash for Origin {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.key().hash(state);
    }
}

impl Ord for Origin {
    fn cmp(&self, other: &Self) -> Ordering {
        self.key().cmp(&other.key())
    }
}

impl PartialOrd for Origin {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl From<SocketAddr> for Origin {
    fn from(address: SocketAddr) -> Self {
        Self {
            host: address.ip().to_string().into(),
            port: address.port(),
            tls: false,
            is_absolute: false,
        }
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let authority = self.with_usual_port_left_out(self.bracketed() + self.dot());
        write!(f, "http{}://{authority}", if self.tls { "s" } else { "" })
    }
}

fn default_port(tls: bool) -> u16 {
    if tls { 443 } else { 80 }
}

fn normal_host(host: &str) -> Result<Arc<str>, AddressError> {
    if let Some(inside) = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        let address: Ipv6Addr = inside.parse().map_err(|_| AddressError::Ipv6)?;
        return Ok(address.to_string().into());
    }
    let host = host.strip_suffix('.').unwrap_or(host);
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
    if host.as_bytes().split(|byte| *byte == b'.').any(<[u8]>::is_empty)
        || host.len() > MAX_HOST_BYTES
        || !host.bytes().all(allowed)
    {
        return Err(AddressError::Host);
    }
    let has_capitals = host.bytes().any(|byte| byte.is_ascii_uppercase());
    Ok(if has_capitals { host.to_ascii_lowercase().into() } else { host.into() })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_origin_are_equal() {
        let parse = |text| Origin::parse(text, false).unwrap();
        assert_eq!(parse("Site.Test.:80"), parse("site.test"));
        assert_eq!(parse("[0:0::1]:81").to_string(), "http://[::1]:81");
        assert_eq!(parse("Site.Test.:81").to_string(), "http://site.test.:81");
        assert_ne!(parse("site.test:81"), parse("site.test"));
    }

    #[test]
    fn nonsense_is_refused() {
        for text in [
            "", ":80", "a:0", "a:65536", "a:+80", "::1", "[a]", "u@a", "a b", "é.test", "a..", "..",
        ] {
            assert!(Origin::parse(text, false).is_err(), "{text}");
        }
    }
}
