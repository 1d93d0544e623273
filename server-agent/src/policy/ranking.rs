//! Keeps lighter versions correct on the web: which requests may get one, and how one is marked.

use std::borrow::Cow;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use fareway_formats::wire;
use fareway_proxy::{Changes, headers};
use http::header::*;
use http::request::Parts;

use super::{Candidate, Policy, Request};
use crate::vfs::manifest::Entry;
use crate::vfs::{PhysicalUrl, Tree, path};

const SAVE_DATA: HeaderName = HeaderName::from_static("save-data");
/// Present on a lighter version only.
pub(crate) const VERSION: HeaderName = HeaderName::from_static("fareway-version");
/// A request with one of these builds on bytes that the client holds, which only the full
/// version lets it keep.
const BUILDS_ON_A_COPY: [HeaderName; 4] = [RANGE, IF_RANGE, IF_MATCH, IF_UNMODIFIED_SINCE];

/// One URL that may serve a request.
pub(crate) struct RankedUrl {
    pub(crate) physical: Arc<PhysicalUrl>,
    /// Whether it holds something less than the full version.
    pub(crate) is_light: bool,
    /// How many bytes at the end of the request's path follow the virtual path.
    rest_length: usize,
}

/// The versions that are correct for a request, in the order in which to try them.
pub(crate) struct Ranking<'a> {
    pub(crate) versions: Vec<RankedUrl>,
    /// Whether the client itself asked for the lightest.
    pub(crate) saves_data: bool,
    /// Whether the path has a lighter version at all, so that caches must tell them apart.
    has_versions: bool,
    path: Cow<'a, str>,
    query: Option<&'a str>,
}

/// Why a request has no ranking.
#[derive(Debug, PartialEq)]
pub(crate) enum Unranked {
    /// No mapping covers its path.
    NotMapped,
    /// Its path could lead out of a mapped directory.
    Escapes,
}

impl<'a> Ranking<'a> {
    /// Has `policy` order what `tree` offers for a request. `throttles` gives those of the link
    /// and of the backend: 1 while there is room for full versions, down to 0.
    pub(crate) fn new(
        tree: &Tree,
        policy: &dyn Policy,
        throttles: impl FnOnce(Instant) -> [f64; 2],
        head: &'a Parts,
        client: IpAddr,
    ) -> Result<Self, Unranked> {
        let path = path::resolve_dots(head.uri.path());
        let mappings = tree.lookup(&path);
        // The last mapping is the shallowest, so its rest contains that of every other.
        let (_, longest_rest) = mappings.last().ok_or(Unranked::NotMapped)?;
        if path::may_escape(longest_rest) {
            return Err(Unranked::Escapes);
        }
        let now = Instant::now();
        let headers = &head.headers;
        let mut candidates: Vec<_> =
            mappings.iter().map(|(physical, rest)| Candidate::new(physical, rest, now)).collect();
        let full = candidates.iter().map(Candidate::quality).fold(0.0, f64::max);
        let has_versions = candidates.iter().any(|candidate| candidate.quality() < full);
        let needs_full =
            BUILDS_ON_A_COPY.iter().chain([&UPGRADE]).any(|name| headers.contains_key(name));
        let is_safe = head.method.is_safe();
        candidates.retain(|candidate| {
            let is_conditional = !is_safe && headers.contains_key(IF_NONE_MATCH);
            let takes_method = is_safe || candidate.attribute("methods") == Some("all");
            candidate.quality() == full || takes_method && !needs_full && !is_conditional
        });
        let [link_throttle, backend_throttle] = throttles(now);
        let request = Request {
            path: &path,
            client,
            headers,
            seed: rand::random(),
            link_throttle,
            backend_throttle,
        };
        policy.rank(&request, &mut candidates);
        let wish = headers.get(SAVE_DATA).and_then(|value| value.to_str().ok()).unwrap_or_default();
        let saves_data = is_safe
            && wish.split(';').next().is_some_and(|word| word.trim().eq_ignore_ascii_case("on"));
        if saves_data {
            candidates.sort_by(|a, b| a.bandwidth().total_cmp(&b.bandwidth()));
        }
        candidates.sort_by_cached_key(|candidate| candidate.physical.host.has_failed_lately(now));
        let version = |candidate: Candidate<'_>| RankedUrl {
            physical: candidate.physical.clone(),
            is_light: candidate.quality() < full,
            rest_length: candidate.rest.len(),
        };
        let versions = candidates.into_iter().map(version).collect();
        Ok(Self { versions, saves_data, has_versions, path, query: head.uri.query() })
    }

    /// The request target at which `version` is asked for.
    pub(crate) fn target(&self, version: &RankedUrl) -> String {
        version.physical.target(&self.path[self.path.len() - version.rest_length..], self.query)
    }

    /// Readies a request for `version`. A lighter version must not judge the full one's
    /// validators, which its own may equal by chance.
    pub(crate) fn adjust(&self, version: &RankedUrl, headers: &mut Changes<'_>) {
        if version.is_light {
            headers.remove(|name| name == IF_NONE_MATCH || name == IF_MODIFIED_SINCE);
        }
    }

    /// Marks the response of `version`, so that no cache mistakes a lighter one for the full one.
    pub(crate) fn mark(&self, version: &RankedUrl, headers: &mut HeaderMap) {
        if self.has_versions
            && !["*", "save-data"].iter().any(|token| headers::has_token(headers, VARY, token))
        {
            headers::extend_list(headers, VARY, HeaderValue::from_static("Save-Data"));
        }
        if !version.is_light {
            return;
        }
        // `Last-Modified` is the same for all versions, so it could revalidate the wrong one. The
        // other headers could make a cache store the response in spite of `no-store`.
        headers::remove(headers, |name| {
            matches!(
                name.as_str(),
                "last-modified" | "expires" | "surrogate-control" | "x-accel-expires"
            ) || name.as_str().ends_with("cache-control")
        });
        let Entry { bandwidth, load, .. } = version.physical.entry;
        let tag = headers.get(ETAG).and_then(|tag| tag.to_str().ok()).unwrap_or_default();
        let tag = tag.trim_start_matches("W/").replace('"', "");
        headers.insert(ETAG, wire::value(format!("W/\"light-{bandwidth}-{load}-{tag}\"")));
        headers
            .insert(VERSION, wire::value(format!("light;bandwidth={bandwidth:.3};load={load:.3}")));
        headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        headers.insert(ACCEPT_RANGES, HeaderValue::from_static("none"));
    }
}
