//! The target of one attempt.

use bytes::Bytes;
use http::Uri;

use crate::message::verbatim::{MASK, NoPath, Verbatim, is_refused};
use crate::{Error, Exchange, Fault};
use fareway_formats::address::Origin;

pub(super) struct Target {
    pub(super) uri: Uri,
    /// The bytes to send in its place, if they make no `Uri`. They are of the same length.
    pub(super) raw: Option<Vec<u8>>,
}

impl Target {
    /// `target` in origin form, or in absolute form at `absolute` for a parent proxy.
    pub(super) fn new(
        exchange: &Exchange,
        target: &str,
        absolute: Option<Origin>,
    ) -> Result<Self, Error> {
        let head = &exchange.head;
        let verbatim = head.extensions.get::<Verbatim>();
        let asked = head.uri.path_and_query().filter(|asked| asked.as_str() == target);
        let mut bytes = match (absolute, asked) {
            (Some(origin), _) => format!("{origin}{target}"),
            // RFC 9112, section 3.2.4.
            _ if target == "/" && head.extensions.get::<NoPath>().is_some() => "*".to_owned(),
            _ if target.starts_with('?') => format!("/{target}"),
            (None, Some(asked)) if verbatim.is_none() => {
                return Ok(Self { uri: asked.clone().into(), raw: None });
            }
            _ => target.to_owned(),
        }
        .into_bytes();
        let invalid = |error| Error::caused(Fault::BadRequest, "the target is not valid", &error);
        let Some(verbatim) = verbatim else {
            return Ok(Self {
                uri: Uri::from_maybe_shared(Bytes::from(bytes)).map_err(invalid)?,
                raw: None,
            });
        };
        verbatim.restore(&mut bytes);
        if let Ok(uri) = Uri::try_from(&bytes[..]) {
            return Ok(Self { uri, raw: None });
        }
        let masked: Vec<u8> = bytes.iter().map(|&b| if is_refused(b) { MASK } else { b }).collect();
        Ok(Self { uri: masked.try_into().map_err(invalid)?, raw: Some(bytes) })
    }
}
