//! The cookie by which a sticky site's agents know which replica holds a plain client's session.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use fareway_formats::address::BaseUrl;
use fareway_formats::wire;
use http::HeaderMap;
use http::header::{COOKIE, SET_COOKIE};

const PREFIX: &str = "fareway-replica=";

/// The replica that a request's cookie names. Anyone can forge it, so it need not be a peer.
pub(crate) fn read(request: &HeaderMap) -> Option<BaseUrl> {
    let mut pairs =
        request.get_all(COOKIE).iter().flat_map(|line| line.as_bytes().split(|&b| b == b';'));
    let value = pairs.find_map(|pair| pair.trim_ascii().strip_prefix(PREFIX.as_bytes()))?;
    String::from_utf8(URL_SAFE_NO_PAD.decode(value).ok()?).ok()?.parse().ok()
}

/// Names the `replica` that made a response, if the response may begin a session there. Any other
/// is left without a cookie, so that it stays cacheable.
pub(crate) fn write(request: &HeaderMap, response: &mut HeaderMap, replica: &BaseUrl) {
    if response.contains_key(SET_COOKIE) && read(request).as_ref() != Some(replica) {
        let value = URL_SAFE_NO_PAD.encode(replica.to_string());
        response.append(SET_COOKIE, wire::value(format!("{PREFIX}{value}; Path=/; HttpOnly")));
    }
}
