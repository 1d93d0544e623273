//! pacman's mirrorlist: lines of `Server = URL`, with `$repo` and `$arch` in the URL.
//!
//! A mirror is the part of its URL before the first variable. The rest is its *layout*, which the
//! client writes after the site's name.

use fareway_support::config::Invalid;

use super::{bad_line, lines, mirror_on};
use crate::site::Mirror;

const USUAL_LAYOUT: &str = "$repo/os/$arch";

pub(super) fn is_entry(line: &str) -> bool {
    line.split_once('=').is_some_and(|(key, _)| matches!(key.trim(), "Server" | "CacheServer"))
}

pub(super) fn parse(content: &str) -> Result<Vec<Mirror>, Invalid> {
    let mut entries = Vec::new();
    for (number, line) in lines(content) {
        let url = match line.split_once('=').map(|(key, url)| (key.trim(), url.trim())) {
            Some(("Server", url)) if !url.contains(char::is_whitespace) => url,
            // A cache has some packages and no index, so it is no mirror.
            Some(("CacheServer", _)) => continue,
            _ => return Err(bad_line(number, line, "must be Server = URL")),
        };
        let variable = ["$repo", "$arch"].iter().filter_map(|name| url.find(name)).min();
        let (base, layout) = match variable.and_then(|at| url[..at].rfind('/')) {
            Some(slash) if url[..slash].ends_with(":/") => {
                return Err(bad_line(number, url, "has a variable in its host"));
            }
            Some(slash) => (&url[..slash], url[slash + 1..].trim_end_matches('/')),
            None => (url, ""),
        };
        entries.extend(mirror_on(number, base)?.map(|mirror| (mirror, layout)));
    }
    // The site has the usual layout if any mirror does, and otherwise the first mirror's.
    let layouts = || entries.iter().map(|(_, layout)| *layout).filter(|layout| !layout.is_empty());
    let site = layouts().find(|layout| *layout == USUAL_LAYOUT).or(layouts().next());
    let arrange = |(mirror, own): (Mirror, &str)| {
        let site = site.filter(|site| *site != own && !own.is_empty());
        Mirror { layout: site.map(|site| (site.into(), own.into())), ..mirror }
    };
    Ok(entries.into_iter().map(arrange).collect())
}
