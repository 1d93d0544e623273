//! What a replica tells the others of its rescuers, so that all can list them.

use serde::{Deserialize, Serialize};

use fareway_formats::address::BaseUrl;

/// The most bytes of names and URLs that one replica tells. They must fit in a datagram.
const MAX_BYTES: usize = 800;
/// What JSON adds to each.
const PUNCTUATION_BYTES: usize = 3;

/// One replica's rescuers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Rescuers {
    /// The `Host` whose pages they serve. The backend may have other sites too.
    pub site: String,
    /// Another `Host` that means the same site.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub also: Option<String>,
    /// Where they serve it.
    pub urls: Vec<BaseUrl>,
}

impl Rescuers {
    /// The most replicas whose rescuers are passed on to another.
    pub const MAX_REPLICAS: usize = 64;

    /// As many as one replica may tell of; `None` if that is none.
    pub fn bounded(&self) -> Option<Self> {
        let mut bytes = self.site.len() + self.also.as_ref().map_or(0, String::len);
        let fits = |url: &&BaseUrl| {
            bytes += url.to_string().len() + PUNCTUATION_BYTES;
            bytes <= MAX_BYTES
        };
        let urls: Vec<BaseUrl> = self.urls.iter().take_while(fits).cloned().collect();
        (!urls.is_empty()).then(|| Self { site: self.site.clone(), also: self.also.clone(), urls })
    }
}
