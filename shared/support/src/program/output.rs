//! Standard output.

use std::io::Write;

/// Writes to standard output. Unlike `print!`, a reader that has left is no cause for panic.
pub fn print(text: &str) {
    let _ = std::io::stdout().write_all(text.as_bytes());
}
