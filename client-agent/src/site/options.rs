//! The options of one `--site`, which begin with `+`.

use std::time::Duration;

use fareway_support::config::{Invalid, Raw, parse};
use http::{HeaderName, StatusCode};
use ipnet::IpNet;

use super::Replica;

const NAMES: [&str; 14] = [
    "+affinity",
    "+cleartext",
    "+connect-timeout",
    "+credentials",
    "+health-path",
    "+hedge",
    "+idle-timeout",
    "+response-timeout",
    "+retries",
    "+retry-on",
    "+service",
    "+sticky",
    "+warm-up",
    "+zone",
];
/// A service's, unless it says otherwise.
const WARM_UP: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct SiteOptions {
    /// Whether the replicas are an application's own servers.
    pub(crate) service: bool,
    /// Whether mirrors are trusted with the site's cookies and passwords.
    pub(crate) credentials: bool,
    pub(crate) sticky: bool,
    /// Whether a request that is merely late may be copied.
    pub(crate) hedge: bool,
    /// Whether decrypted requests may go to `http` addresses.
    pub(crate) cleartext: bool,
    pub(crate) connect_timeout: Option<Duration>,
    pub(crate) response_timeout: Option<Duration>,
    pub(crate) idle_timeout: Option<Duration>,
    /// The most repeats of a request that a server may have acted on.
    pub(crate) retries: Option<u32>,
    /// The statuses that are not a service's final answer.
    pub(crate) retry_on: Vec<StatusCode>,
    pub(crate) health_path: Option<String>,
    warm_up: Option<Duration>,
    pub(crate) affinity: Option<Affinity>,
    /// Each with the replicas that are in it.
    zones: Vec<(String, Members)>,
}

/// Where a request's key comes from.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Affinity {
    Path,
    Header(HeaderName),
    Prompt,
}

#[derive(Clone, Debug, PartialEq)]
enum Members {
    Network(IpNet),
    /// As the list has it, in a URL or after `dns:`.
    Host(String),
}

impl SiteOptions {
    /// Takes `+name` or `+name=value`.
    pub(crate) fn set(&mut self, item: &str) -> Result<(), Invalid> {
        let (name, value) = item.split_once('=').map_or((item, None), |(n, v)| (n.trim(), Some(v)));
        if !NAMES.contains(&name) {
            let is_list =
                value.is_some_and(|value| value.contains("://") || value.starts_with('@'));
            let hint = if is_list { "; in a file, quote a site's name that has dots" } else { "" };
            return Err(
                format!("an option {}{hint}", parse::not_one_of(name, NAMES.into_iter())).into()
            );
        }
        self.set_known(name, value).map_err(|cause| format!("{name} {cause}").into())
    }

    fn set_known(&mut self, name: &str, value: Option<&str>) -> Result<(), Invalid> {
        let switch =
            || parse::choice(&[("true", true), ("false", false)])(&value.unwrap_or("true").into());
        let value = || value.map(Raw::from).ok_or(Invalid::from("needs a value, after ="));
        let time = |least, most| parse::duration(least, most)(&value()?).map(Some);
        match name {
            "+service" => self.service = switch()?,
            "+credentials" => self.credentials = switch()?,
            "+sticky" => self.sticky = switch()?,
            "+hedge" => self.hedge = switch()?,
            "+cleartext" => self.cleartext = switch()?,
            "+connect-timeout" => self.connect_timeout = time("10ms", "10m")?,
            "+response-timeout" => self.response_timeout = time("100ms", "24h")?,
            "+idle-timeout" => self.idle_timeout = time("100ms", "7d")?,
            "+warm-up" => self.warm_up = time("0s", "1h")?,
            "+retries" => self.retries = Some(parse::number(0..=2)(&value()?)?),
            "+retry-on" => {
                let status = StatusCode::from_u16(parse::number(500..=599)(&value()?)?);
                self.retry_on.extend(status);
            }
            "+health-path" => {
                let path = value()?;
                let is_path = path.starts_with('/') && path.parse::<http::Uri>().is_ok();
                self.health_path =
                    Some(is_path.then(|| path.to_string()).ok_or("must start with /")?);
            }
            "+affinity" => self.affinity = Some(Affinity::parse(&value()?)?),
            _ => self.zones.push(zone(&value()?)?),
        }
        Ok(())
    }

    /// The first option that only a service with a list of its own can have, if this has one.
    pub(crate) fn for_listed_service(&self) -> Option<&'static str> {
        let given = [
            ("+health-path", self.health_path.is_some()),
            ("+retry-on", !self.retry_on.is_empty()),
        ];
        given.into_iter().find_map(|(name, is_given)| is_given.then_some(name))
    }

    pub(super) fn warm_up(&self) -> Duration {
        self.warm_up.unwrap_or(if self.service { WARM_UP } else { Duration::ZERO })
    }

    /// Whether the site has replicas in `zone`, and this is not one of them.
    pub(super) fn is_outside(&self, zone: &str, replica: &Replica) -> bool {
        let has_it = |(_, members): &(String, Members)| match members {
            Members::Network(network) => {
                replica.url.origin().ip().is_some_and(|ip| network.contains(&ip))
            }
            Members::Host(host) => replica.base.origin().host() == host,
        };
        let mut own = self.zones.iter().filter(|(name, _)| name == zone).peekable();
        own.peek().is_some() && !own.any(has_it)
    }
}

impl Affinity {
    fn parse(text: &str) -> Result<Self, Invalid> {
        match (text, text.strip_prefix("header:").map(|name| name.trim().parse())) {
            ("path", _) => Ok(Self::Path),
            ("prompt", _) => Ok(Self::Prompt),
            (_, Some(Ok(name))) => Ok(Self::Header(name)),
            _ => Err("must be path, header:NAME or prompt".into()),
        }
    }
}

fn zone(text: &str) -> Result<(String, Members), Invalid> {
    const FORM: &str = "must be NAME=NETWORK or NAME=HOST, such as a=10.0.1.0/24";
    let (name, members) = text.split_once('=').ok_or(FORM)?;
    let host = fareway_formats::address::Origin::parse(members.trim(), false);
    let members = match (parse::network(&members.into()), host) {
        (Ok(network), _) => Members::Network(network),
        (_, Ok(host)) if !members.contains(':') => Members::Host(host.host().into()),
        _ => return Err(FORM.into()),
    };
    Ok((name.trim().into(), members))
}
