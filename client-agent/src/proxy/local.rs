//! Configured sites at the agent's own address, `/NAME/path`, for programs that take a base URL.
//! A container client takes only a host, and so finds them at `/v2/NAME/path`.
//!
//! There a site shares its origin with the status page and with every other site. So its answers
//! are sandboxed, carry no cookies, and go to no other site's web page.

use std::sync::Arc;

use fareway_formats::address::{BaseUrl, Origin};
use fareway_proxy::{Error, Fault, headers};
use fareway_support::status::is_own_host;
use http::header::{
    CONTENT_SECURITY_POLICY, HOST, ORIGIN, REFERER, SET_COOKIE, VIA, X_CONTENT_TYPE_OPTIONS,
};
use http::{HeaderMap, HeaderValue, Request};
use percent_encoding::percent_decode_str;

use crate::mirrors::MirrorSites;
use crate::repository::ecosystems::oci::token_scope;
use crate::repository::names::path_of;
use crate::site::Site;

/// Headers by which a mirror could claim something of the agent's origin.
const WITHHELD: [&str; 6] = [
    "alt-svc",
    "clear-site-data",
    "content-security-policy",
    "refresh",
    "service-worker-allowed",
    "strict-transport-security",
];

/// The site that a target of the agent's own names.
pub(super) struct Found {
    pub(super) site: Arc<Site>,
    /// The target under that site's name.
    pub(super) target: String,
    /// For a container client, the path at which it has the site's `/v2`.
    pub(super) registry: Option<String>,
}

pub(super) fn find(sites: &MirrorSites, target: &str) -> Option<Found> {
    let named = find_named(sites, target);
    let named = named.map(|(site, target)| Found { site, target: target.into(), registry: None });
    named.or_else(|| find_registry(sites, target))
}

/// The site is the first part of the image's name, or is in the `ns` that containerd adds, or is
/// the only one.
fn find_registry(sites: &MirrorSites, target: &str) -> Option<Found> {
    let rest = target.strip_prefix("/v2").filter(|rest| rest.starts_with('/') && *rest != "/")?;
    if let Some((site, within)) = find_named(sites, rest) {
        let registry = Some(target[..target.len() - within.len()].into());
        return Some(Found { site, target: format!("/v2{within}"), registry });
    }
    let query = rest.split_once('?').map_or("", |(_, query)| query);
    let name = query.split('&').find_map(|pair| pair.strip_prefix("ns="));
    let named = || {
        let name = percent_decode_str(name?).decode_utf8_lossy();
        sites.find_by_name(&Origin::parse(&name, false).ok()?, target)
    };
    let only = || <[_; 1]>::try_from(sites.all()).ok().map(|[site]| site);
    let site =
        named().or_else(only).filter(|site| site.has_mirrors() && site.name.prefix().is_empty())?;
    token_scope(path_of(target))?;
    Some(Found { site, target: target.into(), registry: Some("/v2".into()) })
}

fn find_named<'a>(sites: &MirrorSites, target: &'a str) -> Option<(Arc<Site>, &'a str)> {
    let rest = target.strip_prefix('/')?;
    // With no slash after it, a name is one of the agent's own routes.
    let (authority, target) =
        rest.split_at(rest.find(['/', '?']).filter(|at| rest[*at..].starts_with('/'))?);
    Some((sites.find_by_name(&Origin::parse(authority, false).ok()?, target)?, target))
}

/// The agent's address as the client knows it, if the request may be served there. `names` are the
/// host names that it answers to besides `localhost`.
pub(super) fn admit<B>(
    request: &Request<B>,
    own: Origin,
    names: &[String],
) -> Result<Origin, Error> {
    let headers = request.headers();
    let text = |name| headers.get(name).map(|value: &HeaderValue| value.to_str().unwrap_or("?"));
    let host = request.uri().authority().map(|authority| authority.as_str()).or(text(HOST));
    let agent = host
        .map_or(Some(own), |host| Origin::parse(host, false).ok())
        .filter(|host| is_own_host(host, names));
    let Some(agent) = agent.filter(|_| !headers.contains_key(VIA)) else {
        let cause = "sites are served here only to direct requests for an IP address, localhost or a --status-host";
        return Err(Error::new(Fault::Denied, cause));
    };
    let origin_in = |name| text(name).map(|url| BaseUrl::split(url).ok().map(|(origin, _)| origin));
    let is_from_a_page = headers.get("sec-fetch-site").is_some_and(|site| site != "none" && site != "same-origin")
        || origin_in(ORIGIN).is_some_and(|origin| origin.as_ref() != Some(&agent))
        // Older browsers say only this. npm sends a `Referer` too, which is no URL.
        || origin_in(REFERER).flatten().is_some_and(|origin| origin != agent);
    if is_from_a_page {
        return Err(Error::new(
            Fault::Denied,
            "sites are not served here to other sites' web pages",
        ));
    }
    Ok(agent)
}

/// Takes from an answer all that it could do in a browser.
pub(super) fn confine(headers: &mut HeaderMap) {
    headers::remove(headers, |name| {
        name == SET_COOKIE
            || name.as_str().starts_with("access-control-")
            || WITHHELD.contains(&name.as_str())
    });
    headers
        .insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static("sandbox; default-src 'none'"));
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert("cross-origin-resource-policy", HeaderValue::from_static("same-origin"));
}
