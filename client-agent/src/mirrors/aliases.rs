//! Finds the site that a link into one of its mirrors belongs to.

use std::collections::HashMap;
use std::sync::Arc;

use fareway_formats::address::{BaseUrl, Origin};

use crate::site::Site;

/// A mirror, and its site.
pub(super) type Alias = (BaseUrl, Arc<Site>);

/// By host and port.
#[derive(Default)]
pub(super) struct Aliases(HashMap<(String, u16), Vec<Alias>>);

impl Aliases {
    pub(super) fn of(sites: &[Arc<Site>]) -> Self {
        let mut aliases = Self::default();
        for site in sites.iter().filter(|site| site.has_mirrors()) {
            for mirror in site.mirror_urls() {
                aliases.0.entry(server(mirror.origin())).or_default().push((mirror, site.clone()));
            }
        }
        aliases
    }

    /// The innermost mirror that holds `target`. Of sites that share it, `own` comes first.
    pub(super) fn find(
        &self,
        origin: &Origin,
        target: &str,
        own: Option<&BaseUrl>,
    ) -> Option<Alias> {
        if self.0.is_empty() {
            return None;
        }
        let holding =
            self.0.get(&server(origin))?.iter().filter(|(m, _)| m.strip(target).is_some());
        let fit = |(mirror, site): &&Alias| {
            (Some(&site.name) == own, mirror.prefix().len(), mirror.origin() == origin)
        };
        holding.max_by_key(fit).cloned()
    }
}

/// The same for each spelling of a server: http or https on its usual port, and either name of this
/// machine.
fn server(origin: &Origin) -> (String, u16) {
    let host = if origin.host() == "localhost" { "127.0.0.1" } else { origin.host() };
    (host.to_owned(), if origin.port() == 443 { 80 } else { origin.port() })
}

/// `target` with no doubled slash in its path, and no escape of a character that needs none.
pub(super) fn plain(target: &str) -> String {
    let (mut path, query) = target.split_at(target.find(['?', '#']).unwrap_or(target.len()));
    let mut plain = String::new();
    while let Some(first) = path.chars().next() {
        let escaped =
            path.strip_prefix('%').and_then(|hex| u8::from_str_radix(hex.get(..2)?, 16).ok());
        let needless = escaped.filter(|byte| byte.is_ascii_alphanumeric() || b"-_~".contains(byte));
        if first != '/' || !plain.ends_with('/') {
            plain.push(needless.map_or(first, char::from));
        }
        path = &path[if needless.is_some() { 3 } else { first.len_utf8() }..];
    }
    plain + query
}
