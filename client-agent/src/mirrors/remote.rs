//! Lists of mirrors that are fetched from a URL. The last good one is kept on disk.

use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use bytes::Bytes;
use fareway_formats::address::{AddressError, BaseUrl, Origin, Scope, take_password};
use fareway_formats::text;
use fareway_proxy::{Destination, Error, Exchange, Upstreams, body, headers};
use fareway_support::config::Invalid;
use fareway_support::control::Token;
use fareway_support::store::Store;
use http::header::CACHE_CONTROL;
use http::{HeaderValue, Method, StatusCode};
use serde::{Deserialize, Serialize};

use super::list::{self, List};
use crate::redirects::{OwnRequest, Place, stays_secure};

const FORMAT: u64 = 1;
const FETCH_TIME: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ListUrl {
    origin: Origin,
    target: String,
    authorization: Option<HeaderValue>,
}

impl FromStr for ListUrl {
    type Err = AddressError;

    fn from_str(url: &str) -> Result<Self, AddressError> {
        let (url, authorization) = take_password(url);
        let (origin, rest) = BaseUrl::split(&url)?;
        let target = BaseUrl::from(origin.clone()).join(rest.split('#').next().unwrap_or(rest));
        Ok(Self { origin, target, authorization })
    }
}

impl fmt::Display for ListUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.origin, self.target)
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum ListError {
    /// Its server gave none, and may do so later.
    #[error("cannot be fetched: {0}")]
    Unavailable(String),
    #[error(transparent)]
    Invalid(#[from] Invalid),
}

impl From<Error> for ListError {
    fn from(error: Error) -> Self {
        Self::Unavailable(error.to_string())
    }
}

/// A list as its server gave it.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Fetched {
    text: String,
    /// The space that its server is in. It may name no mirror in a less public one.
    scope: Scope,
}

#[derive(Default, Serialize, Deserialize)]
struct Stored {
    url: String,
    list: Option<Fetched>,
}

impl Fetched {
    pub(super) fn parse(&self) -> Result<List, Invalid> {
        let List { mut mirrors, checksums } = list::parse(&self.text)?;
        mirrors.retain(|mirror| mirror.url.origin().may_be_named_from(self.scope));
        mirrors.iter_mut().for_each(|mirror| mirror.reach = self.scope);
        if mirrors.is_empty() {
            Err(list::why_empty(&self.text))
        } else {
            Ok(List { mirrors, checksums })
        }
    }
}

impl ListUrl {
    /// A valid list, and how long its server says that it holds.
    pub(super) async fn fetch(
        &self,
        upstreams: &Upstreams,
    ) -> Result<(Fetched, Option<Duration>), ListError> {
        let fetched = tokio::time::timeout(FETCH_TIME, self.download(upstreams)).await;
        let (list, life) = fetched
            .map_err(|_| ListError::Unavailable(format!("no answer in {FETCH_TIME:?}")))??;
        list.parse()?;
        Ok((list, life))
    }

    async fn download(
        &self,
        upstreams: &Upstreams,
    ) -> Result<(Fetched, Option<Duration>), ListError> {
        let request = OwnRequest {
            upstreams,
            exchange: Exchange::internal(Method::GET, Bytes::new()),
            credentials: self.authorization.clone().map(|password| (&self.origin, password)),
        };
        let place =
            Place { to: Destination::anywhere(self.origin.clone()), target: self.target.clone() };
        let (place, reply) = request.send(place, stays_secure).await?;
        let scope = reply.scope.max(place.to.reach);
        let (head, content) = reply.response.into_parts();
        if head.status != StatusCode::OK {
            return Err(ListError::Unavailable(
                match place.next(scope, head.status, &head.headers) {
                    Some(_) => "it redirects from https to http".into(),
                    None => format!("its server answered {}", head.status),
                },
            ));
        }
        let max_age = |item: &str| item.strip_prefix("max-age=")?.parse().ok();
        let life = headers::items(&head.headers, CACHE_CONTROL).find_map(max_age);
        let content = body::collect(content, list::MAX_BYTES).await?;
        let text = text::decode(&content, None).map_err(Invalid::from)?;
        Ok((Fetched { text, scope }, life.map(Duration::from_secs)))
    }

    /// Its file among the lists in `state_dir`, and the list in that.
    pub(super) fn open_store(&self, state_dir: &Path) -> (Store, Option<Fetched>) {
        let (store, stored) = Store::open::<Stored>(self.path_in(state_dir), FORMAT);
        (store, stored.list.filter(|list| list.parse().is_ok()))
    }

    pub(super) async fn save(&self, store: &Store, list: Fetched) {
        store.save(Stored { url: self.to_string(), list: Some(list) }).await;
    }

    fn path_in(&self, state_dir: &Path) -> PathBuf {
        let digest = Token::default().sign(&[self.to_string().as_bytes()]);
        let name: String = digest.as_ref()[..16].iter().map(|byte| format!("{byte:02x}")).collect();
        state_dir.join("lists").join(name + ".json")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_stored_in_format_1_is_found_and_read() {
        let directory = tempfile::tempdir().unwrap();
        let sample = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/samples/list-v1.json");
        std::fs::create_dir(directory.path().join("lists")).unwrap();
        std::fs::copy(sample, directory.path().join("lists/1d1332e9a724e1a643d96b7dadd7445b.json"))
            .unwrap();
        let url: ListUrl = "https://ann:secret@lists.test/mirrors?country=de".parse().unwrap();
        let mirrors = url.open_store(directory.path()).1.unwrap().parse().unwrap().mirrors;
        // The sample also names a private address, which a public list may not.
        let urls: Vec<String> = mirrors.iter().map(|mirror| mirror.url.to_string()).collect();
        assert_eq!(urls, ["https://a.test/debian/", "http://b.test/pub/"]);
        assert_eq!(mirrors[0].reach, Scope::Public);
    }
}
