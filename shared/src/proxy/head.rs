//! Writes the fields of an HTTP/1 head.
//!
//! hyper writes only from a map that it owns, so each attempt would need a copy, and it keeps the case
//! of names only at a high cost. So hyper is given just the fields that frame the message. It still
//! decides on those, and the socket puts the lines that it writes for them in among these.

use std::time::SystemTime;

use http::header::{CONNECTION, CONTENT_LENGTH, DATE, TRAILER, TRANSFER_ENCODING};
use http::{HeaderName, HeaderValue, Response, StatusCode};
use hyper::body::Body;
use memchr::memchr;
use smallvec::SmallVec;

use super::spelling::{Spelling, write_in_title_case};
use super::verbatim::Verbatim;

/// Enough for the lines of most heads.
const USUAL_BYTES: usize = 512;
/// What hyper writes by itself when a client has asked whether to send its body.
const CONTINUE: &[u8] = b"HTTP/1.1 100 Continue\r\n\r\n";

/// A head that lacks hyper's part.
pub(super) struct Head {
    lines: Vec<u8>,
    /// Where in `lines` hyper's fields go: in the place of the first, or else at the end.
    gap: Option<usize>,
    spelling: Spelling,
}

impl Head {
    fn new(spelling: Spelling) -> Self {
        Self { lines: Vec::with_capacity(USUAL_BYTES), gap: None, spelling }
    }

    /// Starts a request's head with its first line.
    pub(super) fn of_request(
        method: &str,
        target: &str,
        verbatim: Option<&Verbatim>,
        spelling: Spelling,
    ) -> Self {
        let mut head = Self::new(spelling);
        head.lines.extend_from_slice(method.as_bytes());
        head.lines.push(b' ');
        head.lines.extend_from_slice(target.as_bytes());
        verbatim.into_iter().for_each(|verbatim| verbatim.restore(&mut head.lines));
        head.lines.extend_from_slice(b" HTTP/1.1\r\n");
        head
    }

    /// Takes a response's fields but the `withheld`, and leaves only hyper's in the map.
    pub(super) fn of_response(
        response: &mut Response<impl Body>,
        withheld: impl Fn(&HeaderName) -> bool,
        spelling: Spelling,
    ) -> Self {
        let mut head = Self::new(spelling);
        // hyper writes such a body's length by itself, which is quicker than reading it from a field.
        let is_sized = response.status() == StatusCode::OK
            && response.body().size_hint().exact().is_some_and(|length| length > 0);
        let fields = response.headers_mut();
        let mut framing = SmallVec::<[_; 2]>::new();
        let mut has_date = false;
        for (name, value) in &*fields {
            has_date |= name == DATE;
            let is_hypers = !withheld(name) && !head.push(name, value);
            if is_hypers && !(is_sized && name == CONTENT_LENGTH) {
                framing.push((name.clone(), value.clone()));
            }
        }
        // RFC 9110, section 6.6.1.
        if !has_date {
            head.push(&DATE, &crate::fields::value(httpdate::fmt_http_date(SystemTime::now())));
        }
        fields.clear();
        for (name, value) in framing {
            fields.append(name, value);
        }
        head
    }

    /// Adds a field, unless it is one that hyper must be given. Returns whether it has.
    pub(super) fn push(&mut self, name: &HeaderName, value: &HeaderValue) -> bool {
        let start = self.lines.len();
        if matches!(*name, CONTENT_LENGTH | TRANSFER_ENCODING | CONNECTION | TRAILER) {
            self.gap.get_or_insert(start);
            return false;
        }
        write_in_title_case(name, &mut self.lines);
        self.spelling.restore(&mut self.lines[start..]);
        self.lines.extend_from_slice(b": ");
        self.lines.extend_from_slice(value.as_bytes());
        self.lines.extend_from_slice(b"\r\n");
        true
    }

    /// The bytes that it adds to hyper's.
    pub(super) fn len(&self) -> usize {
        self.lines.len()
    }

    /// Appends the whole request head to `out`, given what hyper has `written` of it.
    pub(super) fn complete_request(self, written: &[u8], out: &mut Vec<u8>) {
        self.complete(&written[end_of_line(written)..], out);
    }

    /// The same for a response, whose first line is hyper's.
    pub(super) fn complete_response(self, written: &[u8], out: &mut Vec<u8>) {
        let start = if written.starts_with(CONTINUE) { CONTINUE.len() } else { 0 };
        let (status, fields) = written.split_at(start + end_of_line(&written[start..]));
        out.extend_from_slice(status);
        self.complete(fields, out);
    }

    /// hyper's `fields` end with an empty line, and whatever follows that is passed on too.
    fn complete(mut self, mut fields: &[u8], out: &mut Vec<u8>) {
        let (before, after) = self.lines.split_at(self.gap.unwrap_or(self.lines.len()));
        out.extend_from_slice(before);
        while !matches!(fields, [] | [b'\r', ..]) {
            let (line, rest) = fields.split_at(end_of_line(fields));
            let start = out.len();
            out.extend_from_slice(line);
            let name = line.iter().take_while(|byte| **byte != b':').count();
            self.spelling.restore(&mut out[start..start + name]);
            fields = rest;
        }
        out.extend_from_slice(after);
        out.extend_from_slice(fields);
    }
}

/// The length of the first line, with its line break.
fn end_of_line(bytes: &[u8]) -> usize {
    memchr(b'\n', bytes).map_or(bytes.len(), |at| at + 1)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proxy::spelling::FieldScanner;

    /// The response that goes out for a `received` one, and the names that hyper is given.
    fn response(received: &str, written: &str) -> (String, Vec<String>) {
        let (length, spelling) = FieldScanner::default().scan(received.as_bytes()).unwrap();
        let mut response = Response::new(received[length..].to_owned());
        for (name, value) in received.lines().filter_map(|line| line.split_once(": ")) {
            response
                .headers_mut()
                .append(HeaderName::try_from(name).unwrap(), value.parse().unwrap());
        }
        let mut out = Vec::new();
        Head::of_response(&mut response, |_| false, spelling)
            .complete_response(written.as_bytes(), &mut out);
        (
            String::from_utf8(out).unwrap(),
            response.headers().keys().map(ToString::to_string).collect(),
        )
    }

    #[test]
    fn hypers_lines_go_where_the_framing_was_and_every_name_is_spelled_as_it_came() {
        let received = "HTTP/1.1 200 OK\r\nx-a: 1\r\nx-a: 2\r\ncontent-length: 5\r\nX-Ab: 3\r\n\
            ETag: e\r\nDate: d\r\n\r\n";
        let written = "HTTP/1.0 200 OK\r\nContent-Length: 5\r\nConnection: close\r\n\r\n";
        let expected = received.replace("1.1", "1.0").replace("X-Ab", "Connection: close\r\nX-Ab");
        assert_eq!(response(received, written), (expected, vec!["content-length".into()]));
    }

    #[test]
    fn a_bodys_own_length_keeps_its_place_and_spelling_and_no_value_changes_case() {
        let received =
            "HTTP/1.1 200 OK\r\ncontent-length: 2\r\netag: Etag:x-y\r\nDate: d\r\n\r\nhi";
        let written = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nhi";
        assert_eq!(response(received, written), (received.into(), vec![]));
    }

    #[test]
    fn a_continue_before_or_after_the_head_gets_none_of_its_fields() {
        let received = "HTTP/1.1 204 No Content\r\nDate: d\r\n\r\n";
        let go_on = str::from_utf8(CONTINUE).unwrap();
        let written = format!("{go_on}HTTP/1.1 204 No Content\r\n\r\n{go_on}");
        assert_eq!(response(received, &written).0, format!("{go_on}{received}{go_on}"));
    }

    #[test]
    fn a_response_with_no_date_gets_one() {
        let head = "HTTP/1.1 204 No Content\r\n\r\n";
        let (sent, _) = response(head, head);
        let date = sent.lines().find_map(|line| line.strip_prefix("Date: ")).unwrap();
        httpdate::parse_http_date(date).unwrap();
    }
}
