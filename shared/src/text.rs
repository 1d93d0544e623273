//! Reads text files as editors save them: any Unicode form, marked or not.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// Reads and decodes a file of at most `limit` bytes. The error does not repeat the path.
pub fn read(path: &Path, limit: usize) -> Result<String, String> {
    decode(&read_bytes(path, limit)?, None)
}

/// Reads a file of at most `limit` bytes. The error does not repeat the path.
pub fn read_bytes(path: &Path, limit: usize) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(limit as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot be read: {error}"))?;
    if bytes.len() > limit {
        return Err(format!("is larger than the limit of {limit} bytes"));
    }
    Ok(bytes)
}

/// Decodes by byte-order mark, else by the `declared` label, else as UTF-8, and turns every kind
/// of line ending into `\n`. A legacy code page is never guessed.
pub fn decode(bytes: &[u8], declared: Option<&str>) -> Result<String, String> {
    let (encoding, mark) = match (Encoding::for_bom(bytes), bytes, declared) {
        (_, [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..], _) => {
            return Err("is UTF-32; save it as UTF-8".into());
        }
        (Some(marked), ..) => marked,
        // Our formats open with ASCII, so a zero byte gives unmarked UTF-16 away.
        (None, [1..=255, 0, ..], _) => (UTF_16LE, 0),
        (None, [0, 1..=255, ..], _) => (UTF_16BE, 0),
        (None, _, Some(label)) => match Encoding::for_label(label.as_bytes()) {
            // A label that was legible as ASCII cannot truly be UTF-16.
            Some(encoding) => (encoding.output_encoding(), 0),
            None => return Err(format!("declares the unknown encoding {label:?}")),
        },
        (None, _, None) => (UTF_8, 0),
    };
    let (text, damaged) = encoding.decode_without_bom_handling(&bytes[mark..]);
    if damaged {
        let line = line_at(&text, text.find('\u{FFFD}').unwrap_or(0));
        let name = encoding.name();
        return Err(format!("line {line} is not valid {name}; save the file as UTF-8"));
    }
    let text = text.trim_start_matches('\u{FEFF}').trim_end_matches('\u{1A}');
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// The line, counted from 1, that holds the byte at `offset`.
pub fn line_at(text: &str, offset: usize) -> usize {
    text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1
}

/// A hint such as `; did you mean "listen"?`, or nothing when no known word is close.
pub(crate) fn suggest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    known
        .into_iter()
        .map(|candidate| (strsim::jaro_winkler(&word.to_lowercase(), candidate), candidate))
        .filter(|(likeness, _)| *likeness > 0.8)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map_or_else(String::new, |(_, best)| format!("; did you mean {best:?}?"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unicode_form_reads_alike() {
        let text = "k = 'é'\r\nb\r";
        let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [
            text.as_bytes().to_vec(),
            [b"\xEF\xBB\xBF", text.as_bytes()].concat(),
            [b"\xFF\xFE", &little[..]].concat(),
            [b"\xFE\xFF", &big[..]].concat(),
            little,
            big,
        ] {
            assert_eq!(decode(&bytes, None).unwrap(), "k = 'é'\nb\n");
        }
    }

    #[test]
    fn a_code_page_is_used_only_when_declared() {
        assert_eq!(decode(b"a\n\xE9", Some("ISO-8859-1")).unwrap(), "a\né");
        assert!(decode(b"a\n\xE9", None).unwrap_err().contains("line 2"));
        assert!(decode(b"a", Some("klingon")).unwrap_err().contains("klingon"));
    }
}
