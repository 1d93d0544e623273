//! The values of `--tls-site`.

use fareway_formats::address::Origin;
use fareway_support::config::{Invalid, Raw};

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum TlsName {
    Site(Origin),
    /// Every host whose name ends in `suffix`, which starts with a dot. With no port, on any.
    Under {
        suffix: String,
        port: Option<u16>,
    },
}

impl TlsName {
    pub(crate) fn from_setting(raw: &Raw) -> Result<Self, Invalid> {
        let domain = raw.strip_prefix("*.");
        let authority = domain.unwrap_or(raw);
        if authority.contains('*') {
            return Err("may have * only as its whole first label, as in *.corp.example".into());
        }
        if authority.contains('/') {
            return Err("must be HOST[:PORT] or *.DOMAIN[:PORT], with no scheme or path".into());
        }
        let origin = Origin::parse(authority, true)?;
        match domain {
            None => Ok(Self::Site(origin)),
            Some(_) if origin.ip().is_some() => Err("must have a domain name after *.".into()),
            Some(domain) => Ok(Self::Under {
                suffix: format!(".{}", origin.host()),
                port: domain.contains(':').then(|| origin.port()),
            }),
        }
    }

    /// Whether it is a wildcard that takes in `origin`.
    pub(crate) fn covers(&self, origin: &Origin) -> bool {
        let Self::Under { suffix, port } = self else { return false };
        origin.ip().is_none()
            && origin.host().ends_with(suffix)
            && port.is_none_or(|port| port == origin.port())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn covers(pattern: &str, authority: &str) -> bool {
        let name = TlsName::from_setting(&pattern.into()).unwrap();
        name.covers(&Origin::parse(authority, true).unwrap())
    }

    #[test]
    fn a_wildcard_covers_whole_labels_at_any_depth() {
        for inside in ["a.corp.test", "A.b.Corp.test.", "a.corp.test:8443"] {
            assert!(covers("*.CORP.test.", inside), "{inside}");
        }
        for outside in ["corp.test", "acorp.test", "a.corp.test.evil.test"] {
            assert!(!covers("*.corp.test", outside), "{outside}");
        }
        assert!(covers("*.corp.test:443", "a.corp.test"));
        assert!(!covers("*.corp.test:443", "a.corp.test:8443"));
    }

    #[test]
    fn what_is_not_a_name_or_a_wildcard_is_refused() {
        for bad in ["*", "*.", "*corp.test", "a.*.test", "*.*.test", "*.10.0.0.1", "https://a.test"]
        {
            assert!(TlsName::from_setting(&bad.into()).is_err(), "{bad}");
        }
    }
}
