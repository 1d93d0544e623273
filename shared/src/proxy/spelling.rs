//! Keeps the case of field names, which some programs wrongly depend on.
//!
//! hyper can do this, with a second header map for each head, at about 4% of a request's cost.
//! Instead, every name is written in `Title-Case`. The few that came otherwise, such as `ETag`, are
//! noted as a head is read from one socket, and put right as it is written to the other.

use http::HeaderName;
use memchr::memchr;

use super::MAX_HEAD_BYTES;

/// Enough for the names that most heads have noted.
const USUAL_BYTES: usize = 128;

/// The names in a head that may not be in `Title-Case`.
#[derive(Clone, Debug, Default)]
pub(super) struct Spelling {
    /// In order, each followed by a colon.
    names: Vec<u8>,
    /// A bit for the length of each, which rules out most other names at once.
    lengths: u64,
    /// Where the name that was noted or restored last ends.
    last_end: usize,
}

impl Spelling {
    pub(super) fn is_empty(&self) -> bool {
        self.names.is_empty()
    }

    /// Changes the case of `name` if it was noted. Each note serves once.
    #[inline]
    pub(super) fn restore(&mut self, name: &mut [u8]) {
        if self.lengths & bit_for(name.len()) != 0 {
            self.search(name);
        }
    }

    fn search(&mut self, name: &mut [u8]) {
        let find = |from: usize, to: usize| {
            let mut start = from;
            for noted in self.names[from..to].split(|byte| *byte == b':') {
                if noted.eq_ignore_ascii_case(name) {
                    return Some(start);
                }
                start += noted.len() + 1;
            }
            None
        };
        // Fields mostly keep their order, so each search starts where the last one ended.
        let found = find(self.last_end, self.names.len()).or_else(|| find(0, self.last_end));
        if let Some(start) = found {
            self.last_end = start + name.len();
            name.copy_from_slice(&self.names[start..self.last_end]);
            self.names[start] = b' ';
        }
    }

    /// Notes a `piece` of a name, which may be the last.
    fn note(&mut self, piece: &[u8], is_last: bool) {
        if self.names.len() + piece.len() >= MAX_HEAD_BYTES {
            return;
        }
        self.names.reserve(USUAL_BYTES.saturating_sub(self.names.len()));
        self.names.extend_from_slice(piece);
        if is_last {
            self.lengths |= bit_for(self.names.len() - self.last_end);
            self.names.push(b':');
            self.last_end = self.names.len();
        }
    }
}

fn bit_for(length: usize) -> u64 {
    1 << (length % 64)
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
        self.spelling.note(&bytes[..length], end.is_some());
        (if end.is_some() { Place::RestOfLine } else { Place::Name }, length)
    }
}

/// Appends `name` to `out`. The names that most heads have, the agents' among them, are copied whole.
pub(super) fn write_in_title_case(name: &HeaderName, out: &mut Vec<u8>) {
    let usual = match name.as_str() {
        "accept" => "Accept",
        "accept-encoding" => "Accept-Encoding",
        "accept-ranges" => "Accept-Ranges",
        "cache-control" => "Cache-Control",
        "content-type" => "Content-Type",
        "date" => "Date",
        "etag" => "Etag",
        "forwarded" => "Forwarded",
        "host" => "Host",
        "last-modified" => "Last-Modified",
        "replica-date" => "Replica-Date",
        "replica-discount" => "Replica-Discount",
        "replica-load" => "Replica-Load",
        "server" => "Server",
        "user-agent" => "User-Agent",
        "vary" => "Vary",
        "via" => "Via",
        "x-forwarded-for" => "X-Forwarded-For",
        "x-forwarded-host" => "X-Forwarded-Host",
        "x-forwarded-proto" => "X-Forwarded-Proto",
        other => {
            let start = out.len();
            out.extend_from_slice(other.as_bytes());
            let words = out[start..].split_mut(|byte| *byte == b'-');
            return words.filter_map(<[u8]>::first_mut).for_each(u8::make_ascii_uppercase);
        }
    };
    out.extend_from_slice(usual.as_bytes());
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn endless_fields_take_bounded_memory() {
        let mut scanner = FieldScanner::default();
        assert!(scanner.scan("name\n".repeat(MAX_HEAD_BYTES).as_bytes()).is_none());
        assert!(scanner.spelling.names.len() <= MAX_HEAD_BYTES);
    }
}
