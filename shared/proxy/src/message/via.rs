//! This proxy's entry in `Via`, and the loops that it reveals.

use http::header::VIA;
use http::{HeaderMap, HeaderValue, Version};

use super::headers;
use crate::{Error, Fault};
use fareway_formats::wire;

/// The entries for HTTP/1.0, 1.1 and 2 under the name that all Fareway programs share.
static ANONYMOUS: [HeaderValue; 3] = [
    HeaderValue::from_static("1.0 fareway"),
    HeaderValue::from_static("1.1 fareway"),
    HeaderValue::from_static("2 fareway"),
];

/// A proxy's name in `Via`.
#[derive(Clone)]
pub struct Via {
    /// Set when no other process has the same name.
    unique_name: Option<String>,
    /// The entries for HTTP/1.0, 1.1 and 2.
    entries: [HeaderValue; 3],
}

impl Via {
    /// A name of this process's own, by which it can recognise a request that has looped.
    pub fn unique() -> Self {
        let name = format!("fareway-{:08x}", rand::random::<u32>());
        Self { entries: entries(&name), unique_name: Some(name) }
    }

    /// A name that all Fareway programs share, so that sites cannot tell users apart by it.
    pub fn anonymous() -> Self {
        Self { unique_name: None, entries: ANONYMOUS.clone() }
    }

    /// Adds the entry to a request that came in by `version`, unless it has been here before.
    pub fn add(&self, headers: &mut HeaderMap, version: Version) -> Result<(), Error> {
        if let Some(name) = &self.unique_name
            && headers::has(headers, VIA)
            && headers::items(headers, VIA).any(|entry| entry.ends_with(name))
        {
            return Err(Error::new(Fault::Loop, "the request came back to this proxy in a loop"));
        }
        headers::extend_list(headers, VIA, self.entries[index_of(version)].clone());
        Ok(())
    }
}

/// Adds the entry to a response that came in by `version` (RFC 9110, section 7.6.3). A response
/// cannot loop, so the shared name will do.
pub(crate) fn add_to_response(headers: &mut HeaderMap, version: Version) {
    headers::extend_list(headers, VIA, ANONYMOUS[index_of(version)].clone());
}

/// Whether a Fareway program has passed a response on.
pub(crate) fn is_relayed(response: &HeaderMap) -> bool {
    // As bytes, since what an application has written before the entry need not be text.
    let mut items =
        response.get_all(VIA).iter().flat_map(|line| line.as_bytes().split(|b| *b == b','));
    items.any(|item| ANONYMOUS.iter().any(|entry| item.trim_ascii() == entry.as_bytes()))
}

fn index_of(version: Version) -> usize {
    usize::from(version >= Version::HTTP_11) + usize::from(version >= Version::HTTP_2)
}

fn entries(name: &str) -> [HeaderValue; 3] {
    ["1.0", "1.1", "2"].map(|version| wire::value(format!("{version} {name}")))
}
