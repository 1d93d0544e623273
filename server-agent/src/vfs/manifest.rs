//! The `servermanifest` XML format.

use std::fmt::Write;
use std::ops::RangeInclusive;

use fareway_formats::address::BaseUrl;
use fareway_formats::text;
use fareway_support::config::Invalid;
use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, XmlVersion};

pub(crate) const MAX_BYTES: usize = 64 << 20;
/// The most segments in a virtual path.
const MAX_DEPTH: usize = 64;
const MAX_ATTRIBUTES: usize = 64;
/// The format's `bandwidth` and `load` where a file gives none.
const DEFAULT_LEVEL: f64 = 0.5;
/// The longest `average` or `stdev`: an hour.
const MAX_MILLIS: f64 = 3_600_000.0;
/// The elements, outermost first.
const ELEMENTS: [&str; 3] = ["servermanifest", "virtualfile", "file"];

/// One `<file>`, with the path of its `<virtualfile>`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Entry {
    pub(crate) path: String,
    pub(crate) base: BaseUrl,
    /// Whether the URL's path was written with a final slash.
    pub(crate) is_directory: bool,
    pub(crate) query: Option<String>,
    pub(crate) bandwidth: f64,
    pub(crate) load: f64,
    /// Its response time when quiet, in milliseconds, where given.
    pub(crate) average: Option<f64>,
    pub(crate) stdev: Option<f64>,
    /// Every other attribute.
    pub(crate) attributes: Vec<(String, String)>,
}

impl Entry {
    /// An entry with the format's defaults.
    pub(crate) fn new(path: &str, url: &str) -> Result<Self, Invalid> {
        let (location, query) =
            url.split_once('?').map_or((url, None), |(l, q)| (l, Some(q.to_owned())));
        if query.as_ref().is_some_and(|query| {
            query.contains('#') || format!("/?{query}").parse::<http::Uri>().is_err()
        }) {
            return Err(format!(
                "url {url:?}: the query must be percent-encoded, with no fragment"
            )
            .into());
        }
        Ok(Self {
            path: path.to_owned(),
            base: location.parse().map_err(|cause| format!("url {url:?}: {cause}"))?,
            is_directory: location.ends_with('/'),
            query,
            bandwidth: DEFAULT_LEVEL,
            load: DEFAULT_LEVEL,
            average: None,
            stdev: None,
            attributes: Vec::new(),
        })
    }

    pub(crate) fn url(&self) -> String {
        let slash = if self.is_directory { "/" } else { "" };
        let query = self.query.as_ref().map(|query| format!("?{query}")).unwrap_or_default();
        format!("{}{}{slash}{query}", self.base.origin(), self.base.prefix())
    }

    pub(crate) fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes.iter().find(|(key, _)| key == name).map(|(_, value)| value.as_str())
    }

    fn set(&mut self, name: String, value: String) -> Result<(), Invalid> {
        let number = |range: RangeInclusive<f64>| {
            let number = value.parse().ok().filter(|number| range.contains(number));
            let (least, most) = range.into_inner();
            number.ok_or_else(|| {
                format!(
                    "{name}={value:?} must be a number from {least} to {most}, with a decimal point"
                )
            })
        };
        match name.as_str() {
            "url" => {}
            "bandwidth" => self.bandwidth = number(0.0..=1.0)?,
            "load" => self.load = number(0.0..=1.0)?,
            "average" => self.average = Some(number(0.0..=MAX_MILLIS)?),
            "stdev" => self.stdev = Some(number(0.0..=MAX_MILLIS)?),
            "methods" if !["all", "safe"].contains(&&*value) => {
                return Err(format!("methods={value:?} must be all or safe").into());
            }
            "weight" => {
                number(0.001..=1e6)?;
                self.attributes.push((name, value));
            }
            // A misspelling would pass for an extra attribute, and leave the default in force.
            _ => match near_miss(&name) {
                Some(meant) => {
                    return Err(format!(
                        "the attribute {name:?} is too like {meant:?}; correct or rename it"
                    )
                    .into());
                }
                None => self.attributes.push((name, value)),
            },
        }
        Ok(())
    }
}

fn near_miss(name: &str) -> Option<&'static str> {
    let lower = name.to_lowercase();
    let is_near =
        |known: &&str| strsim::osa_distance(&lower, known) <= usize::from(known.len() > 4);
    ["bandwidth", "load", "average", "stdev"].into_iter().find(is_near)
}

/// Parses a manifest. The error starts with the line, where there is one to name.
pub(crate) fn parse(bytes: &[u8]) -> Result<Vec<Entry>, Invalid> {
    let content = text::decode(bytes, declared_encoding(bytes))?;
    let mut reader = Reader::from_str(&content);
    let mut state = State::default();
    loop {
        let start = reader.buffer_position() as usize;
        let outcome = match reader.read_event() {
            Ok(Event::Start(tag)) => state.open(&tag).map(|()| state.depth += 1),
            Ok(Event::Empty(tag)) => state.open(&tag),
            Ok(Event::End(_)) => {
                state.depth = state.depth.saturating_sub(1);
                Ok(())
            }
            Ok(Event::Eof) if state.depth > 0 => {
                Err(format!("the file ends inside <{}>", ELEMENTS[state.depth - 1]).into())
            }
            Ok(Event::Eof) if !state.has_root => Err("there is no <servermanifest> element".into()),
            Ok(Event::Eof) => return Ok(state.entries),
            // The format lets a <file> hold text, which means nothing.
            Ok(Event::Text(_) | Event::CData(_) | Event::GeneralRef(_))
                if state.depth == ELEMENTS.len() =>
            {
                Ok(())
            }
            Ok(Event::Text(text)) if text.trim().is_empty() => Ok(()),
            Ok(Event::Text(_) | Event::CData(_)) => Err("there is text outside any tag".into()),
            Ok(Event::GeneralRef(name)) => {
                Err(format!("&{}; is not expanded: entities are never read", &*name).into())
            }
            Ok(Event::Comment(_) | Event::Decl(_) | Event::PI(_) | Event::DocType(_)) => Ok(()),
            Err(error) => Err(error.to_string().into()),
        };
        outcome.map_err(|cause| {
            let blank = content.get(start..).map_or(0, |rest| rest.len() - rest.trim_start().len());
            format!("line {}: {cause}", text::line_at(&content, start + blank))
        })?;
    }
}

/// The label in `<?xml … encoding="…"?>`, if the declaration is legible as ASCII.
fn declared_encoding(bytes: &[u8]) -> Option<&str> {
    let declaration =
        bytes.trim_ascii_start().strip_prefix(b"<?xml")?.split(|&byte| byte == b'>').next()?;
    let (_, rest) = str::from_utf8(declaration).ok()?.split_once("encoding")?;
    rest.split(['"', '\'']).nth(1).map(str::trim)
}

#[derive(Default)]
struct State {
    depth: usize,
    has_root: bool,
    path: String,
    entries: Vec<Entry>,
}

impl State {
    fn open(&mut self, tag: &BytesStart<'_>) -> Result<(), Invalid> {
        let name = tag.local_name().into_inner();
        match ELEMENTS.get(self.depth) {
            Some(_) if self.depth == 0 && self.has_root => {
                return Err(format!("<{name}> follows the end of the manifest").into());
            }
            Some(expected) if name != *expected => {
                return Err(format!("found <{name}> where <{expected}> belongs").into());
            }
            Some(_) => self.has_root = true,
            None => {
                return Err(format!("<file> cannot hold <{name}>; is a closing /> missing?").into());
            }
        }
        let attributes = attributes(tag)?;
        let required = |key: &str| {
            let value =
                attributes.iter().find(|(name, _)| name == key).map(|(_, value)| value.as_str());
            value.ok_or_else(|| format!("<{name}> needs a {key} attribute"))
        };
        if self.depth == 1 {
            self.path = virtual_path(required("path")?)?;
        } else if self.depth == 2 {
            let mut entry = Entry::new(&self.path, required("url")?)?;
            attributes.into_iter().try_for_each(|(name, value)| entry.set(name, value))?;
            self.entries.push(entry);
        }
        Ok(())
    }
}

fn attributes(tag: &BytesStart<'_>) -> Result<Vec<(String, String)>, Invalid> {
    let mut attributes = Vec::new();
    for attribute in tag.attributes() {
        let attribute = attribute.map_err(|error| format!("an attribute is malformed: {error}"))?;
        let name = attribute.key.into_inner();
        let value = attribute.normalized_value(XmlVersion::Implicit1_0).map_err(|error| {
            format!("in {name}, {error}; write & as &amp;, and use no entities of your own")
        })?;
        attributes.push((name.to_owned(), value.trim().to_owned()));
        if attributes.len() > MAX_ATTRIBUTES {
            return Err(format!("a tag has more than {MAX_ATTRIBUTES} attributes").into());
        }
    }
    Ok(attributes)
}

fn virtual_path(path: &str) -> Result<String, Invalid> {
    let cause = if !path.starts_with('/') {
        "must start with /".into()
    } else if path.contains(['?', '#']) || super::path::resolve_dots(path) != path {
        "must hold no query, fragment or dot segment".into()
    } else if path.split('/').filter(|segment| !segment.is_empty()).count() > MAX_DEPTH {
        format!("is deeper than {MAX_DEPTH} segments")
    } else {
        return Ok(path.to_owned());
    };
    Err(format!("path {path:?} {cause}").into())
}

/// A reader turns white space in an attribute into spaces, unless it is escaped.
fn escape(value: impl AsRef<str>) -> String {
    let escaped = quick_xml::escape::escape(value.as_ref());
    escaped.replace('\t', "&#9;").replace('\n', "&#10;").replace('\r', "&#13;")
}

/// A manifest with these entries, in this order.
pub(crate) fn write(entries: &[Entry]) -> String {
    let mut xml = String::from("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<servermanifest>\n");
    for group in entries.chunk_by(|a, b| a.path == b.path) {
        let _ = writeln!(xml, "  <virtualfile path=\"{}\">", escape(&group[0].path));
        for entry in group {
            let _ = write!(xml, "    <file url=\"{}\"", escape(entry.url()));
            let numbers = [Some(entry.bandwidth), Some(entry.load), entry.average, entry.stdev];
            for (name, number) in ["bandwidth", "load", "average", "stdev"].iter().zip(numbers) {
                xml.extend(number.map(|number| format!(" {name}=\"{number}\"")));
            }
            xml.extend(
                entry
                    .attributes
                    .iter()
                    .map(|(name, value)| format!(" {name}=\"{}\"", escape(value))),
            );
            xml += "/>\n";
        }
        xml += "  </virtualfile>\n";
    }
    xml + "</servermanifest>\n"
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_file(attributes: &str) -> String {
        format!(
            "<servermanifest>\n<virtualfile path=\"/a/\">\n<file {attributes}/>\n</virtualfile></servermanifest>"
        )
    }

    #[test]
    fn a_manifest_as_people_save_it_reads_the_same_and_can_be_written_back() {
        let legacy = b"<?xml version='1.0' encoding='ISO-8859-1'?>\r\n\
            <!DOCTYPE servermanifest SYSTEM 'missing.dtd' [<!ATTLIST file url CDATA #REQUIRED>]>\r\n\
            <servermanifest xmlns='urn:x'><!-- <file/> -->\r\n<virtualfile path=' /caf\xE9/ '>\r\n\
            <file url=' http://h.test/l\xE9ger?a=1&amp;b ' load=' 0 ' tier='b&amp;w'>note</file></virtualfile></servermanifest>";
        let entries = parse(legacy).unwrap();
        let entry = &entries[0];
        assert_eq!((&*entry.path, &*entry.url()), ("/café/", "http://h.test/l%C3%A9ger?a=1&b"));
        assert_eq!(
            (entry.bandwidth, entry.load, entry.average, entry.attribute("tier")),
            (0.5, 0.0, None, Some("b&w"))
        );
        assert_eq!(parse(write(&entries).as_bytes()).unwrap(), entries);
    }

    #[test]
    fn errors_name_the_line_and_the_cause() {
        for (manifest, expected) in [
            (
                with_file("url='http://h' load='0,5'"),
                "line 3: load=\"0,5\" must be a number from 0 to 1",
            ),
            (
                with_file("url='http://h' bandwith='0'"),
                "line 3: the attribute \"bandwith\" is too like \"bandwidth\"",
            ),
            (with_file("url='h/x'"), "line 3: url \"h/x\": must be a URL"),
            (with_file("load='1'"), "line 3: <file> needs a url"),
            (with_file("url='http://h/&secret;'"), "line 3: in url,"),
            (
                with_file("url='http://h'").replace("/a/", "/a/../b"),
                "line 2: path \"/a/../b\" must hold no",
            ),
            (
                "<servermanifest>\n<file/>".into(),
                "line 2: found <file> where <virtualfile> belongs",
            ),
            ("<servermanifest>\n\n".into(), "line 3: the file ends inside <servermanifest>"),
            (String::new(), "line 1: there is no <servermanifest>"),
        ] {
            let error = parse(manifest.as_bytes()).unwrap_err().to_string();
            assert!(error.starts_with(expected), "{error}");
        }
    }
}
