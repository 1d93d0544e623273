//! Metalink 3, and Metalink 4 (RFC 5854). Each lists a file's URLs; a mirror is such a URL less the
//! file's name.
//!
//! Their priorities are advice, and usually differ for every mirror. They only order the list. A
//! file's checksums are kept, with those of the earlier versions that Fedora lists as alternates.

use std::collections::BTreeSet;

use fareway_formats::address::BaseUrl;
use fareway_formats::text::line_at;
use fareway_support::config::Invalid;
use percent_encoding::percent_decode_str;
use quick_xml::escape::unescape;
use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, XmlVersion};

use super::{List, OTHER_SCHEMES, bad_line, mirror_on};
use crate::repository::{Checksum, Checksums, MAX_SMALL_BYTES};
use crate::site::Mirror;

/// The file that dnf's Metalinks name, and where that is in the repository that they stand for.
const DNF_ROOT: (&str, &str) = ("repomd.xml", "repodata/repomd.xml");

/// What has been read of one `file` element.
#[derive(Default)]
struct File {
    path: String,
    size: Option<u64>,
    /// The strongest checksum of the file itself, and of each alternate.
    own: Option<Checksum>,
    alternates: Vec<Option<Checksum>>,
    mirrors: BTreeSet<BaseUrl>,
}

impl File {
    fn checksums(self) -> Option<Checksums> {
        let is_small =
            self.size.is_some_and(|size| size <= MAX_SMALL_BYTES as u64) || self.path == DNF_ROOT.1;
        let versions = Vec::from_iter(self.alternates.into_iter().chain([self.own]).flatten());
        (!versions.is_empty()).then_some(Checksums { path: self.path, versions, is_small })
    }
}

pub(super) fn parse(content: &str) -> Result<List, Invalid> {
    let mut reader = Reader::from_str(content);
    let mut found = Vec::new();
    let mut checksums = Vec::new();
    let mut file = File::default();
    let mut mirrors_of_first = None;
    // The names of the elements that are open.
    let mut open: Vec<String> = Vec::new();
    // Lines are counted as the reader goes, since a list may have thousands.
    let (mut number, mut counted) = (1, 0);
    loop {
        let event = reader.read_event();
        let position = (reader.buffer_position() as usize).max(counted);
        number += line_at(content.get(counted..).unwrap_or_default(), position - counted) - 1;
        counted = position;
        let invalid = |cause: &dyn std::fmt::Display| format!("line {number}: {cause}");
        let tag = match event.map_err(|error| invalid(&error))? {
            Event::Start(tag) => tag,
            Event::End(_) => {
                if open.pop().is_some_and(|name| name == "file") {
                    if *mirrors_of_first.get_or_insert_with(|| file.mirrors.clone()) != file.mirrors
                    {
                        let cause = "has other mirrors than the first file; give each file a \
                                     Metalink and a site of its own";
                        return Err(bad_line(number, &file.path, cause));
                    }
                    checksums.extend(std::mem::take(&mut file).checksums());
                }
                continue;
            }
            Event::Eof if !open.is_empty() => return Err(invalid(&"the file is cut short").into()),
            Event::Eof => break,
            _ => continue,
        };
        match tag.local_name().into_inner() {
            name if open.is_empty() && name != "metalink" => {
                return Err(invalid(&format!("is XML, but <{name}> is not a Metalink")).into());
            }
            "file" => {
                let name = attribute(&tag, "name").unwrap_or_default();
                file.path = if name == DNF_ROOT.0 { DNF_ROOT.1.into() } else { name };
            }
            "alternate" => file.alternates.push(None),
            "size" if is_within(&open, "alternate") => {}
            "size" => {
                file.size = text_of(&mut reader, &tag).map_err(|e| invalid(&e))?.parse().ok();
                continue;
            }
            "hash" if !is_within(&open, "pieces") => {
                let hex = text_of(&mut reader, &tag).map_err(|error| invalid(&error))?;
                let alternate =
                    file.alternates.last_mut().filter(|_| is_within(&open, "alternate"));
                let strongest = alternate.unwrap_or(&mut file.own);
                let checksum = attribute(&tag, "type").and_then(|kind| Checksum::new(&kind, &hex));
                *strongest = checksum.max(strongest.take());
                continue;
            }
            "url" if !file.path.is_empty() => {
                let url = text_of(&mut reader, &tag).map_err(|error| invalid(&error))?;
                let is_torrent = attribute(&tag, "type").is_some_and(|kind| kind == "bittorrent");
                if !is_torrent
                    && !url.starts_with("magnet:")
                    && let Some(mirror) = mirror_of(number, &url, &file.path)?
                {
                    file.mirrors.insert(mirror.url.clone());
                    found.push((order(&tag), mirror));
                }
                continue;
            }
            _ => {}
        }
        open.push(tag.local_name().into_inner().to_owned());
    }
    found.sort_by_key(|(order, _)| *order);
    Ok(List { mirrors: found.into_iter().map(|(_, mirror)| mirror).collect(), checksums })
}

/// Only the nearest few are looked at, so that deep nesting costs nothing.
fn is_within(open: &[String], name: &str) -> bool {
    open.iter().rev().take(2).any(|element| element == name)
}

/// Reads the rest of the element that `tag` opens.
fn text_of(reader: &mut Reader<&[u8]>, tag: &BytesStart<'_>) -> Result<String, quick_xml::Error> {
    let text = reader.read_text(tag.name())?.into_inner();
    Ok(match text.trim().strip_prefix("<![CDATA[") {
        Some(data) => data.trim_end_matches("]]>").into(),
        None => unescape(text.trim())?.into(),
    })
}

fn mirror_of(number: usize, url: &str, file: &str) -> Result<Option<Mirror>, Invalid> {
    let mut base = url;
    for name in file.rsplit('/') {
        match base.rsplit_once('/') {
            Some((rest, last)) if percent_decode_str(last).decode_utf8_lossy() == name => {
                base = rest
            }
            _ => break,
        }
    }
    match base {
        _ if base.len() < url.len() => mirror_on(number, base),
        // Such a URL leads to the one file, and says nothing of where others are.
        _ if url.starts_with("http") || OTHER_SCHEMES.iter().any(|s| url.starts_with(s)) => {
            Ok(None)
        }
        _ => Err(bad_line(number, url, "is not a URL")),
    }
}

/// Lower is better: version 4's `priority`, or the reverse of version 3's `preference`.
fn order(tag: &BytesStart<'_>) -> i64 {
    let number = |name| attribute(tag, name)?.parse::<i32>().ok().map(i64::from);
    number("priority").or(number("preference").map(|preference| -preference)).unwrap_or(i64::MAX)
}

fn attribute(tag: &BytesStart<'_>, name: &str) -> Option<String> {
    let attribute = tag.try_get_attribute(name).ok()??;
    Some(attribute.normalized_value(XmlVersion::Implicit1_0).ok()?.into_owned())
}
