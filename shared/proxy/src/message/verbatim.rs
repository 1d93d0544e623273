//! Request targets that browsers send but the `http` crate refuses, such as `/?q={"a":1}`.
//!
//! On the way in, the refused bytes are masked so that hyper parses the request, and the target
//! then gets them back percent-encoded. On the way out, the original bytes are restored.

use http::{Request, Uri};
use percent_encoding::percent_encode_byte;

/// What a refused byte is replaced with until the request has been parsed.
pub(crate) const MASK: u8 = b'_';

/// Whether the byte has no meaning to framing, and may make `http::Uri` refuse a target.
pub(crate) fn is_refused(byte: u8) -> bool {
    matches!(byte, b'"' | b'<' | b'>' | b'`' | 0x80..)
}

/// As an extension of a request, says that its target was a URL with no path at all.
#[derive(Clone, Copy)]
pub(crate) struct NoPath;

/// The end of a request's target as it was received, from the first refused byte on.
#[derive(Clone, Debug)]
pub(crate) struct Verbatim(pub(crate) Vec<u8>);

impl Verbatim {
    fn encoded(&self) -> Vec<u8> {
        let mut encoded = Vec::with_capacity(self.0.len());
        for &byte in &self.0 {
            if is_refused(byte) {
                encoded.extend_from_slice(percent_encode_byte(byte).as_bytes());
            } else {
                encoded.push(byte);
            }
        }
        encoded
    }

    /// Replaces the masked end of the request's target. `None` if that makes no valid target.
    pub(crate) fn unmask<B>(self, request: &mut Request<B>) -> Option<()> {
        // In a host name, a mask would turn an invalid name into a different, valid one.
        if request.uri().path_and_query()?.as_str().len() <= self.0.len() {
            return None;
        }
        let mut target = request.uri().to_string().into_bytes();
        target.truncate(target.len().checked_sub(self.0.len())?);
        target.extend(self.encoded());
        *request.uri_mut() = Uri::try_from(target).ok()?;
        request.extensions_mut().insert(self);
        Some(())
    }

    /// Puts the bytes back, if `target` still ends as this did.
    pub(crate) fn restore(&self, target: &mut Vec<u8>) {
        if let Some(start) = target.strip_suffix(&self.encoded()[..]).map(<[u8]>::len) {
            target.splice(start.., self.0.iter().copied());
        }
    }
}
