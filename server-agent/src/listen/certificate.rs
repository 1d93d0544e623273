//! One certificate with its key, and how long it is good for.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fareway_formats::units::show_time;
use fareway_proxy::tls;
use fareway_support::config::Invalid;
use rustls::sign::CertifiedKey;
use serde::Serialize;
use webpki::EndEntityCert;
use x509_parser::time::ASN1Time;

/// It is about to expire in this last part of its life, or this long before if that is less. ACME
/// clients renew well before either, so this means that renewal is failing.
const LAST_PART: u32 = 5;
const MAX_WARNING: Duration = Duration::from_secs(14 * 86_400);

#[derive(Debug)]
pub(crate) struct Certificate {
    pub(super) key: Arc<CertifiedKey>,
    /// Its file, or its authority.
    pub(crate) source: String,
    pub(crate) names: Vec<String>,
    pub(crate) starts: SystemTime,
    pub(crate) expires: SystemTime,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Validity {
    Valid,
    Expiring,
    Expired,
}

/// How well a certificate suits a name, best first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fit {
    Exact,
    Wildcard,
    None,
}

impl Certificate {
    pub(crate) fn new(key: CertifiedKey, source: String) -> Result<Self, Invalid> {
        let der = key.cert.first().ok_or("there is no certificate")?;
        let (_, parsed) = x509_parser::parse_x509_certificate(der).map_err(|error| {
            format!("{source} holds a certificate that cannot be parsed: {error}")
        })?;
        let time = |time: ASN1Time| {
            SystemTime::UNIX_EPOCH + Duration::from_secs(time.timestamp().try_into().unwrap_or(0))
        };
        let (starts, expires) =
            (time(parsed.validity().not_before), time(parsed.validity().not_after));
        let names =
            EndEntityCert::try_from(der).map(|c| c.valid_dns_names().map(String::from).collect());
        Ok(Self { names: names.unwrap_or_default(), key: Arc::new(key), source, starts, expires })
    }

    pub(crate) fn life(&self) -> Duration {
        self.expires.duration_since(self.starts).unwrap_or_default()
    }

    pub(crate) fn validity(&self, now: SystemTime) -> Validity {
        match self.expires.duration_since(now) {
            Err(_) => Validity::Expired,
            Ok(left) if left < MAX_WARNING.min(self.life() / LAST_PART) => Validity::Expiring,
            Ok(_) => Validity::Valid,
        }
    }

    /// Says which it is, and when it expires or did.
    pub(crate) fn describe(&self, now: SystemTime) -> String {
        let names = if self.names.is_empty() {
            String::new()
        } else {
            format!(" for {}", self.names.join(", "))
        };
        let when = match self.expires.duration_since(now) {
            Ok(left) => format!("expires in {}", show_time(left.as_secs_f64())),
            Err(past) => format!("expired {} ago", show_time(past.duration().as_secs_f64())),
        };
        format!("the certificate{names} from {} {when}", self.source)
    }

    pub(super) fn fit(&self, name: &str) -> Fit {
        let is_valid = || {
            let certificate = EndEntityCert::try_from(self.key.cert.first()?).ok()?;
            certificate.verify_is_valid_for_subject_name(&name.try_into().ok()?).ok()
        };
        match self.names.iter().any(|own| own.eq_ignore_ascii_case(name)) {
            true => Fit::Exact,
            false => is_valid().map_or(Fit::None, |()| Fit::Wildcard),
        }
    }
}

pub(super) fn self_signed(name: &str) -> Option<CertifiedKey> {
    let made = rcgen::generate_simple_self_signed([name.to_owned()]).ok()?;
    CertifiedKey::from_der(vec![made.cert.into()], made.signing_key.into(), &tls::provider()).ok()
}

#[cfg(test)]
impl Certificate {
    /// One for `site.test` that lasts from `starts` for `life`.
    pub(crate) fn lasting(starts: SystemTime, life: Duration) -> Self {
        let key = self_signed("site.test").unwrap();
        Self { starts, expires: starts + life, ..Self::new(key, "a test".into()).unwrap() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_warning_comes_after_the_usual_time_to_renew_however_short_the_life() {
        let start = SystemTime::now();
        let days = |days: u64| Duration::from_secs(days * 86_400);
        for (life, day, validity) in [
            (90, 75, Validity::Valid),
            (90, 77, Validity::Expiring),
            (90, 91, Validity::Expired),
            (6, 4, Validity::Valid),
            (6, 5, Validity::Expiring),
        ] {
            let certificate = Certificate::lasting(start, days(life));
            assert_eq!(certificate.validity(start + days(day)), validity, "day {day} of {life}");
        }
    }
}
