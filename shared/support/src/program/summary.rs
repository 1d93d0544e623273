//! Lays a summary out: the verdict, then the warnings, then the details.

use std::collections::BTreeMap;
use std::fmt;

use serde::Deserialize;

use fareway_formats::units::{show_count, show_number, show_size};

/// The most sites that are described. More would not be read at a glance.
pub const MAX_SITES: usize = 4;
/// The most rows of one table.
pub const MAX_ROWS: usize = 6;
const MAX_WARNINGS: usize = 5;
/// The most characters in a cell of a table, and in a line.
const MAX_CELL: usize = 80;
const MAX_LINE: usize = 300;

/// What `status` prints.
#[derive(Default)]
pub struct Summary {
    warnings: Vec<String>,
    warning_count: u64,
    lines: Vec<String>,
}

impl Summary {
    /// Notes something that the operator should look into. The gravest should come first.
    pub fn warn(&mut self, warning: impl Into<String>) {
        self.warning_count += 1;
        if self.warnings.len() < MAX_WARNINGS {
            self.warnings.push(warning.into());
        }
    }

    /// Adds a line of details.
    pub fn line(&mut self, line: impl Into<String>) {
        self.lines.push(line.into());
    }

    /// A line after an empty one.
    pub fn paragraph(&mut self, line: impl Into<String>) {
        self.line("");
        self.line(line);
    }

    /// An indented table. Its first and last columns hold text, and the others figures.
    pub fn table<const N: usize>(
        &mut self,
        columns: [&str; N],
        rows: impl IntoIterator<Item = [String; N]>,
    ) {
        let rows = rows.into_iter().map(|row| row.map(|cell| printable(&cell, MAX_CELL)));
        let rows: Vec<_> = std::iter::once(columns.map(String::from)).chain(rows).collect();
        let widths: [usize; N] = std::array::from_fn(|column| {
            rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
        });
        for row in rows {
            let cells = row.iter().zip(widths).enumerate().map(|(column, (cell, width))| {
                let is_text = column == 0 || column == N - 1;
                if is_text { format!("  {cell:<width$}") } else { format!("  {cell:>width$}") }
            });
            self.line(cells.collect::<String>().trim_end());
        }
    }

    /// Says how many of `count` replicas a table has left out, if any.
    pub fn rows_left_out(&mut self, count: usize, shown: usize) {
        if count > shown {
            self.line(format!("  and {}", show_count((count - shown) as u64, "more replica")));
        }
    }

    /// Says how many of `count` sites are left out, if any.
    pub fn sites_left_out(&mut self, count: u64) {
        if let Some(more @ 1..) = count.checked_sub(MAX_SITES as u64) {
            self.paragraph(format!("And {}.", show_count(more, "more site")));
        }
    }

    /// The whole text. `trouble` is what `/healthz` fails with, and `url` where the program is.
    pub fn finish(self, program: &str, trouble: Option<&str>, url: &str) -> String {
        let mut lines = vec![match (trouble, self.warning_count) {
            (Some(trouble), _) => format!("{program} is NOT healthy: {trouble}."),
            (None, 0) => format!("{program} is working."),
            (None, count) => {
                format!("{program} is running, with {}.", show_count(count, "warning"))
            }
        }];
        lines.extend(self.warnings.iter().map(|warning| format!("  ! {warning}")));
        if let more @ 1.. = self.warning_count - self.warnings.len() as u64 {
            lines.push(format!("  ! and {} more", show_number(more)));
        }
        lines.extend(self.lines);
        lines.extend([String::new(), format!("More at {url}/ and {url}/status.json")]);
        lines.iter().map(|line| printable(line, MAX_LINE) + "\n").collect()
    }
}

/// Names come from the network, and must not steer a terminal, reorder its text or flood it.
fn printable(text: &str, most: usize) -> String {
    let steers = |c: char| {
        c.is_control()
            || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}')
            || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    let is_cut = text.chars().nth(most).is_some();
    let kept = text.chars().take(most - usize::from(is_cut));
    kept.map(|c| if steers(c) { '?' } else { c }).chain(is_cut.then_some('…')).collect()
}

/// A fraction in whole percent.
pub fn percent(fraction: f64) -> String {
    if fraction > 0.0 && fraction < 0.005 {
        "<1%".into()
    } else {
        format!("{:.0}%", fraction * 100.0)
    }
}

/// Requests a second, with their unit.
pub fn request_rate(rate: f64) -> String {
    format!("{rate:.*} requests/s", usize::from(rate > 0.0 && rate < 10.0))
}

/// A figure as `show` writes it, or a dash.
pub fn cell(figure: Option<f64>, show: impl Fn(f64) -> String) -> String {
    figure.map_or_else(|| "-".into(), show)
}

/// What an agent has answered since it started.
#[derive(Deserialize)]
pub struct Totals {
    /// By class, such as `5xx`.
    responses: BTreeMap<String, u64>,
    bytes_sent: u64,
}

impl fmt::Display for Totals {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "Since it started: {}, {}, {} sent.",
            show_count(self.responses.values().copied().fold(0, u64::saturating_add), "response"),
            show_count(self.responses.get("5xx").copied().unwrap_or(0), "server error"),
            show_size(self.bytes_sent as f64),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_text_can_steer_or_flood_the_terminal() {
        let hostile = "\u{1b}[2J\r\n\u{9b}\u{202e}".repeat(10_000);
        let mut summary = Summary::default();
        (0..100).for_each(|_| summary.warn(&hostile));
        summary.paragraph(&hostile);
        summary.table(["a", "b"], [[hostile.clone(), hostile.clone()]]);
        let text = summary.finish(&hostile, Some(&hostile), "http://a");
        assert!(
            text.chars().all(|c| c == '\n' || c == '…' || (' '..='~').contains(&c)),
            "{text:?}"
        );
        assert!(text.len() < 3000 && text.lines().count() < 25, "{text}");
    }
}
