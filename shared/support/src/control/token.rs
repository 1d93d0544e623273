//! The shared secret.

use std::fmt;

use aws_lc_rs::hmac;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use http::{HeaderMap, HeaderValue};

use super::SEAL;
use crate::config::{Invalid, Raw};
use fareway_formats::text;
use fareway_formats::wire;

/// Far more than any real file, so that naming the wrong one cannot use up the memory.
const MAX_FILE_BYTES: usize = 4096;
/// A shorter token could be guessed from one recorded message.
const SAFE_LENGTH: usize = 16;

/// The key made from a token. The default stands for no token, and suits loopback only.
#[derive(Clone)]
pub struct Token {
    key: hmac::Key,
    length: usize,
}

impl Default for Token {
    fn default() -> Self {
        Self::new("")
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}

impl Token {
    /// The token with this text.
    pub fn new(secret: &str) -> Self {
        Self { key: hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()), length: secret.len() }
    }

    /// Parses a setting that names a token's file.
    pub fn from_setting(raw: &Raw) -> Result<Self, Invalid> {
        match text::read(&raw.path(raw), MAX_FILE_BYTES)?.trim() {
            "" => Err("is empty; fill it with, say, `openssl rand -hex 32`".into()),
            secret => Ok(Self::new(secret)),
        }
    }

    /// Whether there is a token at all.
    pub fn is_set(&self) -> bool {
        self.length > 0
    }

    /// Logs a warning if the token is too short to be safe.
    pub fn warn_if_weak(&self) {
        if (1..SAFE_LENGTH).contains(&self.length) {
            tracing::warn!(
                "the token is short enough to guess; use {SAFE_LENGTH} characters or more"
            );
        }
    }

    /// Signs a sequence of parts, of which only the last may hold a line break.
    pub fn sign(&self, parts: &[&[u8]]) -> hmac::Tag {
        hmac::sign(&self.key, &parts.join(&b'\n'))
    }

    /// Checks a signature in constant time.
    pub fn verify(&self, parts: &[&[u8]], signature: &[u8]) -> bool {
        hmac::verify(&self.key, &parts.join(&b'\n'), signature).is_ok()
    }

    /// Seals `body`. The `subject` is a request's path or a reply's status.
    pub(super) fn seal(&self, subject: &str, stamp: &Stamp, body: &[u8]) -> HeaderValue {
        let stamp = format!("{}.{:032x}", stamp.ticket, stamp.nonce);
        let signature = BASE64.encode(self.sign(&[subject.as_bytes(), stamp.as_bytes(), body]));
        wire::value(format!("{stamp}.{signature}"))
    }

    /// The stamp of a message whose seal is good.
    pub(super) fn unseal(&self, subject: &str, headers: &HeaderMap, body: &[u8]) -> Option<Stamp> {
        let (stamp, signature) = headers.get(SEAL)?.to_str().ok()?.rsplit_once('.')?;
        let parts = [subject.as_bytes(), stamp.as_bytes(), body];
        let (ticket, nonce) = stamp.split_once('.')?;
        let stamp = Stamp { ticket: ticket.into(), nonce: u128::from_str_radix(nonce, 16).ok()? };
        self.verify(&parts, &BASE64.decode(signature).ok()?).then_some(stamp)
    }
}

/// What makes a message unique. A reply repeats the request's nonce and brings a new ticket.
pub(super) struct Stamp {
    pub(super) ticket: String,
    pub(super) nonce: u128,
}
