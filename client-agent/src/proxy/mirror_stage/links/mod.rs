//! Makes the links in pip's, npm's and cargo's indexes lead to the site, and not to one mirror.
//!
//! Only the links in the bodies of those indexes are touched, and none of them is signed.

mod rewriter;

use std::sync::Arc;

use bytes::Bytes;
use fareway_formats::address::{BaseUrl, Origin, take_password};
use fareway_proxy::{Body, body, headers};
use http::header::{
    ACCEPT_ENCODING, ACCEPT_RANGES, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE,
    ETAG,
};
use http::{HeaderValue, Method, Response, StatusCode, request, response};

use self::rewriter::{Rewriter, Rewritten};
use crate::mirrors::MirrorSites;
use crate::proxy::entry::Entry;
use crate::proxy::fetch::{Fetched, SiteRequest};
use crate::repository::{Kind, Syntax, Wanted, is_page, unpacked};

/// Headers that vouch for the exact bytes of a body.
const SEALS: [&str; 5] = ["content-digest", "content-md5", "digest", "repr-digest", "signature"];

/// Where the links of one answer lead.
pub(super) struct Links {
    syntax: Syntax,
    sites: Arc<MirrorSites>,
    site: BaseUrl,
    entry: Entry,
    /// The answer's address at its mirror.
    origin: Origin,
    target: String,
}

/// Returns whether the answer to a request may have links to rewrite, and if so asks for it in a
/// form that can be read.
pub(super) fn prepare(request: &mut request::Parts, wanted: &Wanted, entry: &Entry) -> bool {
    let kind = wanted.kind;
    let is_index =
        kind == Kind::Listing || kind == Kind::File && request.uri.path().ends_with(".json");
    let may_have_links = request.method == Method::GET
        && match entry {
            Entry::Local(_) | Entry::Served(_) => is_index || kind == Kind::Other,
            Entry::Name | Entry::Decrypted => is_index,
            Entry::Mirror(..) | Entry::Registry(_) | Entry::TurnedAway => false,
        };
    if may_have_links && request.headers.contains_key(ACCEPT_ENCODING) {
        let takes_gzip = headers::has_token(&request.headers, ACCEPT_ENCODING, "gzip");
        let coding = if takes_gzip { "gzip" } else { "identity" };
        request.headers.insert(ACCEPT_ENCODING, HeaderValue::from_static(coding));
    }
    may_have_links
}

/// How an answer that opens with `start` writes its links, if it is an index that has any.
fn syntax(path: &str, wanted: &Wanted, head: &response::Parts, start: &[u8]) -> Option<Syntax> {
    let headers = &head.headers;
    let is_sealed = SEALS.iter().any(|name| headers.contains_key(*name))
        || headers::has_token(headers, CACHE_CONTROL, "no-transform");
    if head.status != StatusCode::OK || is_sealed {
        return None;
    }
    if headers.get(CONTENT_ENCODING).is_some_and(|coding| coding != "gzip") {
        return None;
    }
    let is_page = is_page(headers, start);
    let start = &*unpacked(headers, start);
    let is_pypi = headers
        .get(CONTENT_TYPE)
        .is_some_and(|kind| kind.as_bytes().starts_with(b"application/vnd.pypi"));
    let is_directory =
        path.ends_with('/') || path.contains("/simple/") && path.ends_with("/index.html");
    match start.trim_ascii_start().first() {
        Some(b'{') if is_pypi => Some(Syntax::Json("\"url\"")),
        Some(b'{') => wanted.ecosystem.json_links(path, start, true),
        _ if is_pypi || (wanted.kind == Kind::Listing || is_directory) && is_page => {
            Some(Syntax::Html)
        }
        _ => None,
    }
}

/// Rewrites a response whose body is on its way, or has come `whole`.
pub(super) fn rewrite(
    mut response: Response<Body>,
    whole: Option<Bytes>,
    links: Links,
) -> Response<Body> {
    let headers = response.headers_mut();
    let is_compressed = headers.remove(CONTENT_ENCODING).is_some();
    let mut rewriter = Rewriter::new(links.syntax, move |link: &str| links.lead(link));
    let rewritten =
        whole.as_ref().filter(|_| !is_compressed).map(|content| rewriter.push(content, true));
    if rewritten.is_some() && rewritten.as_deref() == whole.as_deref() {
        return response;
    }
    headers::remove(headers, |name| name == CONTENT_LENGTH || name == ACCEPT_RANGES);
    let tag = headers.get_mut(ETAG).filter(|tag| tag.as_bytes().starts_with(b"\""));
    if let Some(tag) = tag
        && let Ok(weak) = HeaderValue::from_bytes(&[b"W/", tag.as_bytes()].concat())
    {
        *tag = weak;
    }
    response.map(|source| match rewritten {
        Some(content) => body::full(content),
        None => Body::new(Rewritten::new(source, is_compressed, rewriter)),
    })
}

impl Links {
    /// `None` if the answer has none to rewrite.
    pub(super) fn of(
        request: &SiteRequest,
        wanted: &Wanted,
        fetched: &Fetched,
        entry: &Entry,
    ) -> Option<Self> {
        let (exchange, site, mirror) =
            (&request.exchange, &fetched.attempt.site, &fetched.attempt.replica);
        request.needs.may_have_links.then_some(())?;
        Some(Self {
            syntax: syntax(exchange.head.uri.path(), wanted, &fetched.head, &fetched.ahead)?,
            sites: request.worker.directory.mirrors.clone(),
            site: site.name.clone(),
            entry: entry.clone(),
            origin: mirror.base.origin().clone(),
            target: mirror.target(&site.name, exchange.target()).into(),
        })
    }

    /// What `link` should be, if it must change.
    fn lead(&self, link: &str) -> Option<String> {
        let (link, _) = take_password(link);
        let (origin, target) = BaseUrl::resolve(&self.origin, &self.target, &link).ok()?;
        let target = self.sites.as_listed(&origin, target);
        let is_absolute = link.contains("://") || link.starts_with("//");
        let in_mirror = self.sites.find_by_mirror(&origin, &target, Some(&self.site));
        let by_name =
            || self.sites.find_by_name(&origin, &target).map(|site| (site.name.clone(), site));
        let Some((base, site)) = in_mirror.or_else(by_name) else {
            // It leads out of the mirror's tree, and so works only from the mirror's own address.
            return (!is_absolute).then(|| format!("{origin}{target}"));
        };
        let is_own = site.name == self.site;
        // Through the proxy, another site's https link must not turn into http.
        let is_reached_alike = match self.entry {
            Entry::Local(_) => true,
            Entry::Decrypted => site.is_decrypted(),
            _ => false,
        };
        if !is_own && !is_reached_alike {
            return (!is_absolute).then(|| format!("{origin}{target}"));
        }
        // One that climbs out of the tree and in again would name the mirror's own directories.
        let rest = base.strip(&self.target).unwrap_or_default();
        let depth = rest.split('?').next().unwrap_or_default().matches('/').count();
        if is_own && !is_absolute && !link.starts_with('/') && link.matches("../").count() < depth {
            return None;
        }
        let address = self.entry.address_of(&site.name);
        Some(format!("{}{}{}", address.origin(), address.prefix(), base.strip(&target)?))
    }
}
