//! A site's replica list and its date.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::time::{Duration, SystemTime};

use http::{HeaderMap, HeaderValue};
use serde::{Deserialize, Serialize};
use sfv::{ListEntry, Parameters};

use super::{Profile, REPLICA_ADDRESSES, REPLICA_DATE, REPLICA_STICKY, value};
use crate::address::BaseUrl;

/// The most replicas of one site. Further ones in a received list are ignored.
pub const MAX_REPLICAS: usize = 1024;
/// The longest list that is sent with profiles, each of which adds about 50 bytes to a head.
pub const MAX_PROFILED: usize = 128;

/// When a list last changed, in seconds since 1970. The default means "no list".
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ListDate(pub u64);

impl ListDate {
    /// The last second that an HTTP date can express.
    const LAST: u64 = 253_402_300_799;

    /// The present, by this machine's clock.
    pub fn now() -> Self {
        SystemTime::now().into()
    }

    /// The date for a change made at `now`: always later than this one.
    pub fn next(self, now: Self) -> Self {
        now.max(Self(self.0.saturating_add(1)))
    }

    /// The date in a request or a response.
    pub fn read(headers: &HeaderMap) -> Option<Self> {
        thread_local! {
            /// A site's clients nearly all hold the same list.
            static LAST_READ: RefCell<(Vec<u8>, Option<ListDate>)> = RefCell::default();
        }
        let header = headers.get(REPLICA_DATE)?;
        LAST_READ.with_borrow_mut(|(text, date)| {
            if text != header.as_bytes() {
                let time = httpdate::parse_http_date(header.to_str().ok()?).ok()?;
                (*text, *date) = (header.as_bytes().to_vec(), Some(time.into()));
            }
            *date
        })
    }

    /// The date as a header value.
    pub fn header_value(self) -> HeaderValue {
        let time = SystemTime::UNIX_EPOCH + Duration::from_secs(self.0.min(Self::LAST));
        value(httpdate::fmt_http_date(time))
    }
}

impl From<SystemTime> for ListDate {
    fn from(time: SystemTime) -> Self {
        Self(time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs())
    }
}

/// One member of a list.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Listed {
    /// Where the site's content is.
    pub url: BaseUrl,
    /// Whether this is another site's server, fit only for public requests.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub rescuer: bool,
}

impl From<BaseUrl> for Listed {
    fn from(url: BaseUrl) -> Self {
        Self { url, rescuer: false }
    }
}

/// The replicas of a site, as of a date.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ReplicaList {
    /// When the list last changed.
    pub date: ListDate,
    /// The members.
    pub replicas: Vec<Listed>,
    /// Whether a client should stay with one replica.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub sticky: bool,
}

impl ReplicaList {
    /// The list in a response, if it has a date and at least one usable member.
    pub fn read(headers: &HeaderMap) -> Option<Self> {
        let mut seen = HashSet::new();
        let usable = |(url, parameters): (BaseUrl, Parameters)| {
            let rescuer = parameters.get("rescuer").is_some_and(|v| v.as_boolean() != Some(false));
            seen.insert(url.clone()).then_some(Listed { url, rescuer })
        };
        let replicas: Vec<Listed> =
            members(headers).filter_map(usable).take(MAX_REPLICAS).collect();
        let sticky = headers.get(REPLICA_STICKY).is_some_and(|value| value == "?1");
        let date = ListDate::read(headers)?;
        (!replicas.is_empty()).then_some(Self { date, replicas, sticky })
    }

    /// What the list in a response says of each member that it says anything of.
    pub fn read_profiles(headers: &HeaderMap) -> HashMap<BaseUrl, Profile> {
        let profiles = members(headers).map(|(url, parameters)| (url, Profile::read(&parameters)));
        profiles.filter(|(_, profile)| *profile != Profile::default()).take(MAX_REPLICAS).collect()
    }

    /// The headers that carry the members, with their `profiles`; none for an empty list.
    pub fn headers(&self, profiles: &HashMap<BaseUrl, Profile>) -> HeaderMap {
        // A normalised URL holds no quote or backslash, so needs no escaping.
        let is_profiled = self.replicas.len() <= MAX_PROFILED;
        let member = |Listed { url, rescuer }: &Listed| {
            let profile = profiles.get(url).copied().filter(|_| is_profiled).unwrap_or_default();
            format!("\"{url}\"{}{profile}", if *rescuer { ";rescuer" } else { "" })
        };
        let members: Vec<String> = self.replicas.iter().map(member).collect();
        let mut headers = HeaderMap::new();
        if !members.is_empty() {
            headers.insert(REPLICA_ADDRESSES, value(members.join(", ")));
            headers.extend(self.sticky.then_some((REPLICA_STICKY, HeaderValue::from_static("?1"))));
        }
        headers
    }
}

/// The usable members of the list in a response.
fn members(headers: &HeaderMap) -> impl Iterator<Item = (BaseUrl, Parameters)> {
    let lines: Vec<&[u8]> =
        headers.get_all(REPLICA_ADDRESSES).iter().map(|v| v.as_bytes()).collect();
    let members: sfv::List = sfv::Parser::new(&lines.join(&b", "[..])).parse().unwrap_or_default();
    members.into_iter().filter_map(|member| {
        let ListEntry::Item(item) = member else { return None };
        Some((item.bare_item.as_string()?.as_str().parse().ok()?, item.params))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(addresses: &'static str) -> Option<ReplicaList> {
        ReplicaList::read(&HeaderMap::from_iter([
            (REPLICA_DATE, ListDate(5).header_value()),
            (REPLICA_ADDRESSES, HeaderValue::from_static(addresses)),
        ]))
    }

    #[test]
    fn a_list_is_written_as_it_was_read() {
        let written = r#""http://a.test:8080/", "http://b.test:8888/mirror/";rescuer"#;
        assert_eq!(read(written).unwrap().headers(&HashMap::new())[REPLICA_ADDRESSES], written);
        assert_eq!(ListDate::default().header_value(), "Thu, 01 Jan 1970 00:00:00 GMT");
    }

    #[test]
    fn profiles_survive_the_wire_less_what_is_absurd() {
        let list = read(r#""http://a/", "http://b/""#).unwrap();
        let [a, b] = [0, 1].map(|index| list.replicas[index].url.clone());
        let full = Profile {
            capacity: Some(120.5),
            service: Some(0.04),
            busy: Some(3.0),
            price: Some(1.25),
        };
        let absurd =
            Profile { capacity: Some(f64::NAN), service: Some(-1.0), ..Profile::default() };
        let headers = list.headers(&HashMap::from([(a.clone(), full), (b, absurd)]));
        assert_eq!(
            headers[REPLICA_ADDRESSES],
            r#""http://a/";capacity=120.5;service=40000;busy=3;discount=1.25, "http://b/""#
        );
        assert_eq!(ReplicaList::read_profiles(&headers), HashMap::from([(a, full)]));
    }

    #[test]
    fn unusable_members_are_dropped() {
        let list = read(r#""ftp://a/", 7, ("x"), "http://a/";new=1, "http://A""#).unwrap();
        assert_eq!(list.replicas, ["http://a".parse::<BaseUrl>().unwrap().into()]);
        assert_eq!(read(r#""http://a"#), None);
        assert_eq!(read(""), None);
    }

    #[test]
    fn each_change_moves_the_date_on() {
        assert_eq!(ListDate(10).next(ListDate(10)), ListDate(11));
        assert_eq!(ListDate(10).next(ListDate(20)), ListDate(20));
    }
}
