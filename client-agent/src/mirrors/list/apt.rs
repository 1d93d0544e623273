//! apt's formats: the mirror list, of which a plain list of URLs is a case, and both kinds of
//! sources file.

use fareway_support::config::Invalid;

use super::{bad_line, lines, mirror_on, without_comment};
use crate::site::Mirror;

/// A URL a line, and after it any `key:value` notes. As in apt, a mirror with no priority comes
/// after all that have one.
pub(super) fn parse_mirror_list(content: &str) -> Result<Vec<Mirror>, Invalid> {
    let mut mirrors = Vec::new();
    for (number, line) in lines(content) {
        let mut words = line.split_whitespace();
        let url = words.next().unwrap_or_default();
        let mut priority = u16::MAX;
        let mut limits = Vec::new();
        for note in words {
            let lower = note.to_ascii_lowercase();
            match lower.split_once(':').filter(|(_, value)| !value.starts_with("//")) {
                Some(("priority", value)) => {
                    let invalid = |_| bad_line(number, note, "must be a whole number, 0 or more");
                    priority =
                        value.parse::<u64>().map_err(invalid)?.min(u64::from(u16::MAX - 1)) as u16;
                }
                Some((key, _)) => limits.push((key.to_owned(), note[key.len() + 1..].to_owned())),
                None => {
                    return Err(bad_line(number, note, "follows the URL; write one URL a line"));
                }
            }
        }
        if url.rsplit('@').next().is_some_and(|rest| rest.contains([',', ';'])) {
            return Err(bad_line(number, url, "holds a separator; write one URL a line"));
        }
        mirrors.extend(mirror_on(number, url)?.map(|mirror| Mirror { priority, limits, ..mirror }));
    }
    Ok(mirrors)
}

pub(super) fn is_one_line_source(line: &str) -> bool {
    matches!(line.split([' ', '\t', '[']).next(), Some("deb" | "deb-src"))
}

/// Lines of `deb [options] URL suite components`.
pub(super) fn parse_one_line_sources(content: &str) -> Result<Vec<Mirror>, Invalid> {
    let mut mirrors = Vec::new();
    for (number, line) in lines(content) {
        let invalid = || bad_line(number, line, "must be deb [OPTIONS] URL SUITE …");
        let rest = line.strip_prefix("deb-src").or(line.strip_prefix("deb"));
        let rest = rest.filter(|_| is_one_line_source(line)).ok_or_else(invalid)?.trim_start();
        let rest = match rest.strip_prefix('[') {
            Some(options) => options.split_once(']').ok_or_else(invalid)?.1,
            None => rest,
        };
        let mut words = rest.split_whitespace();
        let (url, _suite) = words.next().zip(words.next()).ok_or_else(invalid)?;
        mirrors.extend(source_on(number, url)?);
    }
    Ok(mirrors)
}

/// Whether a line is a deb822 field, and not a URL.
pub(super) fn is_field(line: &str) -> bool {
    line.split_once(':').is_some_and(|(name, value)| {
        let is_name = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
        let is_known = ["types", "uris", "enabled"].contains(&&*name.to_ascii_lowercase());
        is_known || is_name && (value.is_empty() || value.starts_with([' ', '\t']))
    })
}

/// Paragraphs of fields, of which `URIs` and `Enabled` matter.
pub(super) fn parse_deb822(content: &str) -> Result<Vec<Mirror>, Invalid> {
    let mut mirrors = Vec::new();
    let mut urls = Vec::new();
    let mut is_enabled = true;
    let mut field = String::new();
    for (number, line) in (1..).zip(content.lines().chain([""])) {
        let value = match line.split_once(':') {
            _ if line.trim_start().starts_with('#') => continue,
            _ if line.trim().is_empty() => {
                for (number, url) in urls.drain(..).filter(|_| is_enabled) {
                    mirrors.extend(source_on(number, url)?);
                }
                is_enabled = true;
                field.clear();
                continue;
            }
            _ if line.starts_with([' ', '\t']) && !field.is_empty() => line,
            Some((name, value)) if !value.starts_with("//") => {
                field = name.trim().to_ascii_lowercase();
                value
            }
            _ => return Err(bad_line(number, line, "must be Name: value, or start with a space")),
        };
        let value = without_comment(value);
        match field.as_str() {
            "uris" => urls.extend(value.split_whitespace().map(|url| (number, url))),
            "enabled" => {
                is_enabled = match &*value.to_ascii_lowercase() {
                    "yes" | "true" | "with" | "on" | "enable" | "1" => true,
                    "no" | "false" | "without" | "off" | "disable" | "0" => false,
                    _ => return Err(bad_line(number, line, "must be yes or no")),
                }
            }
            _ => {}
        }
    }
    Ok(mirrors)
}

fn source_on(number: usize, url: &str) -> Result<Option<Mirror>, Invalid> {
    if url.starts_with("mirror+") || url.starts_with("mirror:") {
        return Err(bad_line(number, url, "names another list; give that one after the @"));
    }
    mirror_on(number, url)
}
