//! Keeps the case of field names, which some programs wrongly depend on.
//!
//! hyper can do this, with a second header map for each head, at about 4% of a request's cost. So
//! it is told to write every name in `Title-Case`. The few that came otherwise, such as `ETag`, are
//! noted as a head is read from one socket, and put right as it is written to the other.

use memchr::memchr;

use super::MAX_HEAD_BYTES;

/// The names in a head that may not be in `Title-Case`, in order, each followed by a colon.
#[derive(Clone, Debug, Default)]
pub(super) struct Spelling(Vec<u8>);

impl Spelling {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Changes the case of these names in `head`, and nothing else.
    pub(super) fn restore(&self, head: &mut [u8]) {
        // Fields mostly keep their order, so each search starts where the last one ended.
        let mut from = 0;
        for name in self.0.split_inclusive(|byte| *byte == b':') {
            let found = find_misspelled(&head[from..], name).map(|at| from + at);
            if let Some(at) = found.or_else(|| find_misspelled(&head[..from], name)) {
                from = at + name.len();
                head[at..from].copy_from_slice(name);
            }
        }
    }
}

/// Where a line starts with `name` in another case. The first line is no field's.
fn find_misspelled(lines: &[u8], name: &[u8]) -> Option<usize> {
    memchr::memchr_iter(b'\n', lines).map(|end| end + 1).find(|&start| {
        let written = lines.get(start..start + name.len());
        written.is_some_and(|written| written.eq_ignore_ascii_case(name) && written != name)
    })
}

#[derive(Clone, Copy, Debug, Default)]
enum Place {
    /// In a value, or in the line before the fields.
    #[default]
    RestOfLine,
    LineStart,
    /// In a name that is being noted.
    Name,
}

/// Follows the lines of a head or a trailer, however they are cut, to their end.
#[derive(Debug, Default)]
pub(super) struct FieldScanner {
    place: Place,
    spelling: Spelling,
}

impl FieldScanner {
    /// For a trailer, which has no line before its fields.
    pub(super) fn at_line_start() -> Self {
        Self { place: Place::LineStart, ..Self::default() }
    }

    /// If the fields end among `bytes`: how many bytes that took, and how names were spelled. It is
    /// then ready for another head.
    pub(super) fn scan(&mut self, bytes: &[u8]) -> Option<(usize, Spelling)> {
        let mut rest = bytes;
        loop {
            let (place, used) = match (self.place, *rest.first()?) {
                (Place::RestOfLine, _) => (Place::LineStart, memchr(b'\n', rest)? + 1),
                (Place::LineStart, b'\n') => {
                    return Some((bytes.len() - rest.len() + 1, std::mem::take(self).spelling));
                }
                (Place::LineStart, b'\r') => (Place::LineStart, 1),
                (Place::LineStart, _) if starts_in_title_case(rest) => (Place::RestOfLine, 1),
                (Place::LineStart | Place::Name, _) => self.note(rest),
            };
            self.place = place;
            rest = &rest[used..];
        }
    }

    fn note(&mut self, bytes: &[u8]) -> (Place, usize) {
        let end = bytes.iter().position(|byte| *byte == b':' || byte.is_ascii_whitespace());
        let length = end.unwrap_or(bytes.len());
        if self.spelling.0.len() + length < MAX_HEAD_BYTES {
            self.spelling.0.extend_from_slice(&bytes[..length]);
            self.spelling.0.extend(end.map(|_| b':'));
        }
        (if end.is_some() { Place::RestOfLine } else { Place::Name }, length)
    }
}

/// Whether `line` starts with capitalised words, joined by hyphens, and a colon.
fn starts_in_title_case(mut line: &[u8]) -> bool {
    while let [b'A'..=b'Z', rest @ ..] = line {
        match &rest[rest.iter().take_while(|byte| byte.is_ascii_lowercase()).count()..] {
            [b'-', next_word @ ..] => line = next_word,
            rest => return rest.starts_with(b":"),
        }
    }
    false
}

/// The bytes of a status line up to the end of its code.
const STATUS_BYTES: usize = "HTTP/1.1 200".len();

/// Follows a server's bytes to the end of its next final head, past any informational ones.
#[derive(Default)]
pub(super) struct ResponseScanner {
    opening: [u8; STATUS_BYTES],
    opening_length: usize,
    fields: FieldScanner,
}

impl ResponseScanner {
    /// The spelling of the final head, if that ends among `bytes`.
    pub(super) fn scan(&mut self, mut bytes: &[u8]) -> Option<Spelling> {
        loop {
            let lacking = &mut self.opening[self.opening_length..];
            let taken = lacking.len().min(bytes.len());
            lacking[..taken].copy_from_slice(&bytes[..taken]);
            self.opening_length += taken;
            let (used, spelling) = self.fields.scan(bytes)?;
            let is_interim =
                matches!(self.opening, [b'H', .., b'1', _, _]) && !self.opening.ends_with(b"101");
            *self = Self::default();
            if !is_interim {
                return Some(spelling);
            }
            bytes = &bytes[used..];
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn restored(received: &str, piece: usize, written: &str) -> String {
        let mut scanner = ResponseScanner::default();
        let spelling = received.as_bytes().chunks(piece).find_map(|bytes| scanner.scan(bytes));
        let mut head = written.as_bytes().to_vec();
        spelling.unwrap().restore(&mut head);
        String::from_utf8(head).unwrap()
    }

    #[test]
    fn only_the_final_heads_names_are_restored_however_it_is_cut() {
        let received = "HTTP/1.1 103 Early Hints\r\nLINK: a\r\n\r\n\
            HTTP/1.1 200 OK\r\nx-a: 1\r\nETag : etag:\r\n folded\r\nkeep-alive: 5\r\nLink: b\n\
            x-a: 2\r\nX-B3: 3\r\n\r\nVIA: in the body\r\n\r\n";
        let written = "HTTP/1.1 200 OK\r\nX-A: 1\r\nX-A: 2\r\nEtag: Etag: folded\r\nX-Ab: 0\r\n\
            Link: b\r\nX-B3: 3\r\nVia: 1.1 fareway\r\n\r\n";
        let expected = written.replace("X-A:", "x-a:").replace("\nEtag", "\nETag");
        for piece in 1..=received.len() {
            assert_eq!(restored(received, piece, written), expected, "in pieces of {piece}");
        }
    }

    #[test]
    fn a_line_break_before_the_status_line_does_not_make_a_head_informational() {
        let head = "HTTP/1.1 200 OK\r\nETag: a\r\n\r\n";
        assert_eq!(restored(&format!("\r\n{head}"), 1, &head.replace("ETag", "Etag")), head);
    }

    #[test]
    fn endless_fields_take_bounded_memory() {
        let mut scanner = FieldScanner::default();
        assert!(scanner.scan("name\n".repeat(MAX_HEAD_BYTES).as_bytes()).is_none());
        assert!(scanner.spelling.0.len() <= MAX_HEAD_BYTES);
    }

    #[test]
    fn a_switch_of_protocols_is_a_final_head() {
        let head = "HTTP/1.1 101 Switching Protocols\r\nSec-WebSocket-Accept: a\r\n\r\n";
        assert_eq!(restored(head, head.len(), &head.replace("WebS", "Webs")), head);
    }
}
