//! Replaces the links in a document as it streams, in bounded memory.

use std::io::Write;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use fareway_proxy::{Body, Error, Fault};
use flate2::write::GzDecoder;
use hyper::body::Frame;

use crate::repository::Syntax;

/// A longer link is left as it is.
const MAX_LINK_BYTES: usize = 8192;
/// How much is unpacked at a time. It may grow a thousandfold.
const PACKED_BYTES: usize = 1024;

pub(super) struct Rewriter<F> {
    syntax: Syntax,
    /// What a link should be, if it must change.
    lead: F,
    /// The end of the input so far, which may be the start of a link.
    pending: Vec<u8>,
}

enum Value {
    /// Where it is, less any quotes.
    At(std::ops::Range<usize>),
    Unfinished,
    None,
}

impl<F: Fn(&str) -> Option<String>> Rewriter<F> {
    pub(super) fn new(syntax: Syntax, lead: F) -> Self {
        Self { syntax, lead, pending: Vec::new() }
    }

    /// Takes more of the document, and returns as much of the result as is settled.
    pub(super) fn push(&mut self, data: &[u8], is_last: bool) -> Vec<u8> {
        let input = [&self.pending[..], data].concat();
        let marker = if let Syntax::Json(key) = self.syntax { key } else { "href" };
        let mut output = Vec::with_capacity(input.len());
        let mut rest = &input[..];
        let held = loop {
            let Some(at) = find(rest, marker.as_bytes()) else { break marker.len() - 1 };
            let after = at + marker.len();
            let passed = match self.value_in(&rest[after..]) {
                Value::Unfinished if !is_last => break rest.len() - at,
                Value::Unfinished | Value::None => after,
                Value::At(value) => {
                    output.extend(&rest[..after + value.start]);
                    let link = &rest[after..][value.clone()];
                    output.extend(self.replacement(link).as_ref().map_or(link, String::as_bytes));
                    rest = &rest[after + value.end..];
                    0
                }
            };
            output.extend(&rest[..passed]);
            rest = &rest[passed..];
        };
        let (settled, pending) =
            rest.split_at(if is_last { rest.len() } else { rest.len().saturating_sub(held) });
        output.extend(settled);
        self.pending = pending.to_vec();
        output
    }

    /// The value that `text` opens with, after its `:` or `=`.
    fn value_in(&self, text: &[u8]) -> Value {
        let is_cut = text.len() > MAX_LINK_BYTES;
        let text = &text[..text.len().min(MAX_LINK_BYTES)];
        let is_html = self.syntax == Syntax::Html;
        let value = match text.trim_ascii_start() {
            [b'=', value @ ..] if is_html => value.trim_ascii_start(),
            [b':', value @ ..] if !is_html => value.trim_ascii_start(),
            [] => &[],
            _ => return Value::None,
        };
        let (inside, length) = match value {
            [quote @ (b'"' | b'\''), inside @ ..] => (inside, memchr::memchr(*quote, inside)),
            _ if is_html => {
                (value, value.iter().position(|byte| byte.is_ascii_whitespace() || *byte == b'>'))
            }
            [] => (value, None),
            _ => return Value::None,
        };
        let start = text.len() - inside.len();
        match length {
            Some(length) => Value::At(start..start + length),
            None if is_cut => Value::None,
            None => Value::Unfinished,
        }
    }

    fn replacement(&self, link: &[u8]) -> Option<String> {
        let link =
            str::from_utf8(link).ok().filter(|link| !link.is_empty() && !link.starts_with('#'))?;
        let escapes = [
            ("\\/", "/"),
            ("&#x2F;", "/"),
            ("&#x2f;", "/"),
            ("&#47;", "/"),
            ("&#x3A;", ":"),
            ("&#58;", ":"),
        ];
        let link = escapes
            .iter()
            .fold(link.trim().to_owned(), |link, (escape, plain)| link.replace(escape, plain));
        (self.lead)(&link).filter(|new| !new.contains(['"', '\'']))
    }
}

/// Where `marker` first is, in either case.
fn find(text: &[u8], marker: &[u8]) -> Option<usize> {
    let mut starts = memchr::memchr2_iter(marker[0], marker[0].to_ascii_uppercase(), text);
    starts.find(|at| {
        text.get(*at..at + marker.len()).is_some_and(|word| word.eq_ignore_ascii_case(marker))
    })
}

/// A body with its links replaced, and unpacked if it was compressed.
pub(super) struct Rewritten<F> {
    /// `None` once it has ended.
    source: Option<Body>,
    decoder: Option<GzDecoder<Vec<u8>>>,
    packed: Bytes,
    rewriter: Rewriter<F>,
}

impl<F> Rewritten<F> {
    pub(super) fn new(source: Body, is_compressed: bool, rewriter: Rewriter<F>) -> Self {
        let decoder = is_compressed.then(|| GzDecoder::new(Vec::new()));
        Self { source: Some(source), decoder, packed: Bytes::new(), rewriter }
    }
}

impl<F: Fn(&str) -> Option<String> + Unpin> hyper::body::Body for Rewritten<F> {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let this = self.get_mut();
        while let Some(source) = &mut this.source {
            if this.packed.is_empty() {
                match ready!(Pin::new(source).poll_frame(cx)).transpose()? {
                    Some(frame) => this.packed = frame.into_data().unwrap_or_default(),
                    None => this.source = None,
                }
            }
            let is_last = this.source.is_none();
            let output = match &mut this.decoder {
                None => this.rewriter.push(&std::mem::take(&mut this.packed), is_last),
                Some(decoder) => {
                    let written = decoder
                        .write_all(&this.packed.split_to(this.packed.len().min(PACKED_BYTES)));
                    written
                        .and_then(|()| if is_last { decoder.try_finish() } else { Ok(()) })
                        .map_err(|error| {
                            Error::new(
                                Fault::Protocol,
                                format!("an index cannot be unpacked: {error}"),
                            )
                        })?;
                    this.rewriter.push(&std::mem::take(decoder.get_mut()), is_last)
                }
            };
            if !output.is_empty() {
                return Poll::Ready(Some(Ok(Frame::data(output.into()))));
            }
        }
        Poll::Ready(None)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn rewrite(syntax: Syntax, document: &str, step: usize) -> String {
        let mut rewriter =
            Rewriter::new(syntax, |link: &str| Some(link.strip_prefix("http://m")?.to_owned()));
        let mut output: Vec<u8> =
            document.as_bytes().chunks(step).flat_map(|part| rewriter.push(part, false)).collect();
        output.extend(rewriter.push(&[], true));
        String::from_utf8(output).unwrap()
    }

    #[test]
    fn only_the_links_change() {
        let json =
            r#"{"readme":"\"tarball\": http://m/r","tarball" : "http:\/\/m\/a","x":"tarball"}"#;
        let expected = r#"{"readme":"\"tarball\": http://m/r","tarball" : "/a","x":"tarball"}"#;
        assert_eq!(rewrite(Syntax::Json("\"tarball\""), json, 3), expected);
        assert_eq!(rewrite(Syntax::Html, "<A HREF=http:&#x2F;&#47;m/a>", 3), "<A HREF=/a>");
        let html = "<a href='http://m/a#sha=1'>http://m/a</a><a href=\"b\">href";
        assert_eq!(
            rewrite(Syntax::Html, html, 3),
            "<a href='/a#sha=1'>http://m/a</a><a href=\"b\">href"
        );
    }

    proptest! {
        #[test]
        fn where_a_document_is_cut_makes_no_difference(
            parts in prop::collection::vec(prop::sample::select(&["href", "=", "\"", " ", "http://m/a", "h", ">"][..]), 0..16),
            step in 1_usize..9,
        ) {
            let document = parts.concat();
            assert_eq!(rewrite(Syntax::Html, &document, step), rewrite(Syntax::Html, &document, usize::MAX));
        }
    }
}
