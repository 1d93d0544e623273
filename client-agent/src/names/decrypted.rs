//! The values of `--decrypt`.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;

use fareway_formats::address::Origin;
use fareway_support::config::{Invalid, Raw};

use super::TlsName;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct DecryptedName {
    pub(crate) domain: String,
    /// Whether it stands for the hosts under the domain, and not for that itself.
    pub(crate) is_wildcard: bool,
}

impl DecryptedName {
    pub(crate) fn from_setting(raw: &Raw) -> Result<Self, Invalid> {
        if raw.contains(['/', ',']) {
            return Err("must be one HOST or *.DOMAIN, with no scheme or path".into());
        }
        match TlsName::from_setting(raw)? {
            TlsName::Site(origin) if origin.ip().is_some() => {
                Err("must be a name; the local authority cannot vouch for an IP address".into())
            }
            _ if raw.contains(':') => Err("must have no port; it holds for every port".into()),
            TlsName::Site(origin) => Ok(Self { domain: origin.host().into(), is_wildcard: false }),
            TlsName::Under { suffix, .. } => {
                Ok(Self { domain: suffix[1..].into(), is_wildcard: true })
            }
        }
    }

    /// Whether `host` lies under its domain.
    pub(crate) fn is_above(&self, host: &str) -> bool {
        host.strip_suffix(&self.domain).is_some_and(|labels| labels.ends_with('.'))
    }
}

impl fmt::Display for DecryptedName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", if self.is_wildcard { "*." } else { "" }, self.domain)
    }
}

/// Each once and in order, so that the same names compare equal however they were given.
#[derive(Clone, Default)]
pub(crate) struct DecryptedNames(Arc<BTreeSet<DecryptedName>>);

impl DecryptedNames {
    pub(crate) fn new(names: &[DecryptedName]) -> Self {
        Self(Arc::new(names.iter().cloned().collect()))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &DecryptedName> {
        self.0.iter()
    }

    /// The name that takes in the host of `origin`.
    pub(crate) fn find(&self, origin: &Origin) -> Option<&DecryptedName> {
        self.iter().find(|name| match name.is_wildcard {
            true => name.is_above(origin.host()) && origin.ip().is_none(),
            false => name.domain == origin.host(),
        })
    }

    pub(crate) fn covers(&self, origin: &Origin) -> bool {
        self.find(origin).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_covers_its_host_on_any_port_and_a_wildcard_only_those_under_it() {
        let names = ["Site.test.", "*.corp.test"];
        let names = names.map(|name| DecryptedName::from_setting(&name.into()).unwrap());
        let covers = |host| DecryptedNames::new(&names).covers(&Origin::parse(host, true).unwrap());
        for inside in ["site.test", "SITE.test.:8443", "a.corp.test", "a.b.corp.test:1"] {
            assert!(covers(inside), "{inside}");
        }
        for outside in ["a.site.test", "asite.test", "corp.test", "acorp.test", "site.test.evil"] {
            assert!(!covers(outside), "{outside}");
        }
    }

    #[test]
    fn what_is_no_name_is_refused_with_the_cause() {
        for (bad, cause) in [
            ("127.0.0.1", "IP address"),
            ("[::1]", "IP address"),
            ("site.test:443", "no port"),
            ("https://site.test", "no scheme"),
            ("a.test,b.test", "one HOST"),
            ("*", "whole first label"),
        ] {
            let error = DecryptedName::from_setting(&bad.into()).unwrap_err().to_string();
            assert!(error.contains(cause), "{bad}: {error}");
        }
    }
}
