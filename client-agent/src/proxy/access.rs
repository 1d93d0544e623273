//! Who may use the proxy.

use std::net::IpAddr;

use base64::prelude::{BASE64_STANDARD, Engine};
use fareway_formats::text;
use fareway_proxy::{Error, Fault};
use fareway_support::config::{Invalid, Raw};
use fareway_support::control::Token;
use http::HeaderMap;
use http::header::PROXY_AUTHORIZATION;
use ipnet::IpNet;

/// Far more than any real file, so that naming the wrong one cannot use up the memory.
const MAX_FILE_BYTES: usize = 1 << 20;

/// Digests of `user:password` pairs, so that the time of a comparison reveals nothing of them.
#[derive(Clone)]
pub(crate) struct Credentials(Vec<Vec<u8>>);

impl Credentials {
    pub(crate) fn from_setting(raw: &Raw) -> Result<Self, Invalid> {
        Self::parse(&text::read(&raw.path(raw), MAX_FILE_BYTES)?)
    }

    fn parse(content: &str) -> Result<Self, Invalid> {
        let mut digests = Vec::new();
        for (number, line) in (1..).zip(content.lines().map(str::trim)) {
            match line.split_once(':') {
                _ if line.is_empty() || line.starts_with('#') => {}
                Some((_, password)) if !password.is_empty() => {
                    digests.push(Token::default().sign(&[line.as_bytes()]).as_ref().to_vec());
                }
                _ => return Err(format!("line {number} must be user:password").into()),
            }
        }
        if digests.is_empty() {
            Err("holds no user:password line".into())
        } else {
            Ok(Self(digests))
        }
    }

    fn are_in(&self, headers: &HeaderMap) -> Option<()> {
        let (scheme, encoded) = headers.get(PROXY_AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
        let digest = Token::default().sign(&[&BASE64_STANDARD.decode(encoded.trim()).ok()?]);
        let known = self.0.iter().any(|known| known == digest.as_ref());
        (known && scheme.eq_ignore_ascii_case("basic")).then_some(())
    }
}

pub(crate) struct Access {
    pub(crate) networks: Vec<IpNet>,
    pub(crate) credentials: Option<Credentials>,
}

impl Access {
    /// Whether a client is trusted for its address alone.
    pub(crate) fn knows(&self, client: IpAddr) -> bool {
        self.networks.iter().any(|network| network.contains(&client))
            || client.is_loopback() && self.credentials.is_none()
    }

    pub(crate) fn admit(&self, client: IpAddr, headers: &HeaderMap) -> Result<(), Error> {
        match &self.credentials {
            _ if self.knows(client) => Ok(()),
            Some(credentials) => credentials.are_in(headers).ok_or_else(|| {
                Error::new(Fault::Unauthenticated, "this proxy needs a user name and password")
            }),
            None => Err(Error::new(Fault::Denied, format!("{client} is not in --allow"))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stranger_needs_a_listed_address_or_a_password() {
        let mut access =
            Access { networks: vec!["192.0.2.0/24".parse().unwrap()], credentials: None };
        let verdict = |access: &Access, client: &str, pair: &str| {
            let value = format!("Basic {}", BASE64_STANDARD.encode(pair)).parse().unwrap();
            let headers = HeaderMap::from_iter([(PROXY_AUTHORIZATION, value)]);
            access.admit(client.parse().unwrap(), &headers).map_err(|error| error.fault)
        };
        assert_eq!(verdict(&access, "192.0.2.9", ""), Ok(()));
        assert_eq!(verdict(&access, "198.51.100.1", "ann:pw"), Err(Fault::Denied));
        access.credentials = Some(Credentials::parse("# users\nann:pw\n").unwrap());
        assert_eq!(verdict(&access, "198.51.100.1", "ann:pw"), Ok(()));
        assert_eq!(verdict(&access, "127.0.0.1", "ann:px"), Err(Fault::Unauthenticated));
    }
}
