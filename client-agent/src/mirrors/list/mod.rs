//! Reads a list of mirrors in any of the formats that people have, told apart by content.

mod apk;
mod apt;
mod metalink;
mod pacman;

use std::collections::HashSet;
use std::fmt::Display;

use fareway_formats::address::{AddressError, BaseUrl, hide_passwords, take_password};
use fareway_support::config::Invalid;

use crate::repository::{Checksums, looks_like_html};
use crate::site::Mirror;

pub(crate) const MAX_BYTES: usize = 4 << 20;
/// Published lists mix in these, which no HTTP proxy could use.
const OTHER_SCHEMES: [&str; 8] =
    ["ftp:", "ftps:", "sftp:", "rsync:", "file:", "copy:", "cdrom:", "tor+"];

pub(crate) const UNFILLED: &str =
    "has a variable, which only a package manager knows; write its value";

/// A line with its number, less any comment and surrounding space.
type Line<'a> = (usize, &'a str);

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct List {
    /// Each once, those of the first priority first. Priorities are numbered from 0.
    pub(crate) mirrors: Vec<Mirror>,
    pub(crate) checksums: Vec<Checksums>,
}

pub(crate) fn parse(content: &str) -> Result<List, Invalid> {
    let mut checksums = Vec::new();
    let first = lines(content).next().map_or("", |(_, line)| line);
    let mut mirrors = match () {
        () if looks_like_html(content.as_bytes()) => {
            return Err("is a web page, and not a list of mirrors".into());
        }
        () if first.starts_with('<') => {
            let list = metalink::parse(content)?;
            checksums = list.checksums;
            list.mirrors
        }
        () if pacman::is_entry(first) => pacman::parse(content)?,
        () if apt::is_one_line_source(first) => apt::parse_one_line_sources(content)?,
        () if apt::is_field(first) => apt::parse_deb822(content)?,
        () => apk::refuse_repositories(content).and_then(|()| apt::parse_mirror_list(content))?,
    };
    mirrors.sort_by_key(|mirror| mirror.priority);
    let mut seen = HashSet::new();
    mirrors.retain(|mirror| seen.insert(mirror.url.clone()));
    for (priority, alike) in
        (0..=u16::MAX).zip(mirrors.chunk_by_mut(|a, b| a.priority == b.priority))
    {
        alike.iter_mut().for_each(|mirror| mirror.priority = priority);
    }
    Ok(List { mirrors, checksums })
}

/// The complaint about a list that is valid and names no mirror.
pub(crate) fn why_empty(content: &str) -> Invalid {
    if content.contains("Server =") {
        "has every Server line commented out; remove the # before some".into()
    } else {
        "names no http or https mirror".into()
    }
}

/// A mirror's URL, which may hold `user:password@`.
pub(crate) fn mirror(url: &str) -> Result<Mirror, AddressError> {
    let (url, authorization) = take_password(url);
    Ok(Mirror { authorization, ..url.parse::<BaseUrl>()?.into() })
}

/// Whether a URL holds such as dnf's `$basearch` or apt's `$(ARCH)`. A password may hold anything.
pub(crate) fn has_variable(url: &str) -> bool {
    let is_name = |c: char| c.is_ascii_alphabetic() || matches!(c, '{' | '(');
    take_password(url).0.split('$').skip(1).any(|rest| rest.starts_with(is_name))
}

/// The mirror at `url` on line `number`; `None` if it speaks another protocol.
fn mirror_on(number: usize, url: &str) -> Result<Option<Mirror>, Invalid> {
    if OTHER_SCHEMES.iter().any(|scheme| url.starts_with(scheme)) {
        return Ok(None);
    }
    if has_variable(url) {
        return Err(bad_line(number, url, UNFILLED));
    }
    mirror(url).map(Some).map_err(|cause| bad_line(number, url, cause))
}

fn bad_line(number: usize, written: &str, cause: impl Display) -> Invalid {
    let shown: String = hide_passwords(written).chars().take(120).collect();
    format!("line {number}: {shown:?}: {cause}").into()
}

fn lines(content: &str) -> impl Iterator<Item = Line<'_>> {
    (1..).zip(content.lines().map(without_comment)).filter(|(_, line)| !line.is_empty())
}

fn without_comment(line: &str) -> &str {
    let opens_comment =
        |at: &usize| line[..*at].chars().next_back().is_none_or(char::is_whitespace);
    let end = line.match_indices('#').map(|(at, _)| at).find(opens_comment);
    line[..end.unwrap_or(line.len())].trim()
}

#[cfg(test)]
mod tests;
