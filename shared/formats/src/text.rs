//! Reads text files as editors save them: UTF-8, or any form with a byte-order mark.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8};

/// The Jaro-Winkler similarity from which a word is taken for a misspelling of another.
const MIN_LIKENESS: f64 = 0.8;

/// Why a file yields no text. Each message reads after the file's name.
#[derive(Debug, thiserror::Error)]
pub enum TextError {
    /// The system cannot open or read it.
    #[error("cannot be read: {0}")]
    Unreadable(std::io::Error),
    /// It has more than this many bytes.
    #[error("is larger than the limit of {0} bytes")]
    TooLarge(usize),
    /// It has a zero character, as no file of ours does.
    #[error("has zero bytes, as UTF-32 and unmarked UTF-16 do; save it as UTF-8")]
    NotText,
    /// It declares an encoding by this label, which is not known.
    #[error("declares the unknown encoding {0:?}")]
    UnknownEncoding(String),
    /// It has bytes that its encoding does not allow.
    #[error("line {line} is not valid {encoding}; save the file as UTF-8")]
    Damaged {
        /// Where they first occur, counted from 1.
        line: usize,
        /// The name of the encoding.
        encoding: &'static str,
    },
}

/// Reads and decodes a file of at most `limit` bytes.
pub fn read(path: &Path, limit: usize) -> Result<String, TextError> {
    decode(&read_bytes(path, limit)?, None)
}

/// Reads a file of at most `limit` bytes.
pub fn read_bytes(path: &Path, limit: usize) -> Result<Vec<u8>, TextError> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(limit as u64 + 1).read_to_end(&mut bytes))
        .map_err(TextError::Unreadable)?;
    if bytes.len() > limit {
        return Err(TextError::TooLarge(limit));
    }
    Ok(bytes)
}

/// Decodes by byte-order mark, else by the `declared` label, else as UTF-8, and turns every kind
/// of line ending into `\n`. A legacy code page is never guessed.
pub fn decode(bytes: &[u8], declared: Option<&str>) -> Result<String, TextError> {
    let by_label = |label: &str| {
        Encoding::for_label(label.as_bytes())
            .ok_or_else(|| TextError::UnknownEncoding(label.into()))
    };
    // A label that was legible as ASCII cannot truly be UTF-16.
    let encoding = declared.map_or(Ok(UTF_8), by_label)?.output_encoding();
    let (text, encoding, damaged) = encoding.decode(bytes);
    if text.contains('\0') {
        return Err(TextError::NotText);
    }
    if damaged {
        let line = line_at(&text, text.find('\u{FFFD}').unwrap_or(0));
        return Err(TextError::Damaged { line, encoding: encoding.name() });
    }
    let text = text.trim_start_matches('\u{FEFF}').trim_end_matches('\u{1A}');
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// The line, counted from 1, that holds the byte at `offset`.
pub fn line_at(text: &str, offset: usize) -> usize {
    text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1
}

/// A hint such as `; did you mean "listen"?`, or nothing when no known word is close.
pub fn suggest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    known
        .into_iter()
        .map(|candidate| (strsim::jaro_winkler(&word.to_lowercase(), candidate), candidate))
        .filter(|(likeness, _)| *likeness > MIN_LIKENESS)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map_or_else(String::new, |(_, best)| format!("; did you mean {best:?}?"))
}

/// As `str::rsplit_once` at an ASCII byte, and several times quicker on text as short as a path.
pub fn split_at_last(text: &str, byte: u8) -> Option<(&str, &str)> {
    let at = text.bytes().rposition(|other| other == byte)?;
    Some((text.get(..at)?, text.get(at + 1..)?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_marked_form_reads_alike_and_no_other_is_guessed() {
        let text = "k = 'é'\r\nb\r";
        let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [
            text.as_bytes().to_vec(),
            [b"\xEF\xBB\xBF", text.as_bytes()].concat(),
            [b"\xFF\xFE", &little[..]].concat(),
            [b"\xFE\xFF", &big[..]].concat(),
        ] {
            assert_eq!(decode(&bytes, None).unwrap(), "k = 'é'\nb\n");
        }
        for bytes in [little, big, b"\xFF\xFE\0\0k\0\0\0".into()] {
            assert!(matches!(decode(&bytes, None), Err(TextError::NotText)));
        }
    }

    #[test]
    fn a_code_page_is_used_only_when_declared() {
        assert_eq!(decode(b"a\n\xE9", Some("ISO-8859-1")).unwrap(), "a\né");
        assert!(decode(b"a\n\xE9", None).unwrap_err().to_string().contains("line 2"));
        assert!(decode(b"a", Some("klingon")).unwrap_err().to_string().contains("klingon"));
    }
}
