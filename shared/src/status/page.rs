//! The frame and the parts of the status pages.
//!
//! A page is made whole on the server and reloads itself, so it runs no script at all, and the
//! templates escape every name that came from the network.

use std::collections::VecDeque;

use maud::{DOCTYPE, Markup, PreEscaped, html};

/// How many lines of one chart can be told apart by colour.
pub const COLOURS: usize = 6;
/// How many samples a [`History`] keeps.
const SAMPLES: usize = 120;

/// Allows the page's own style and nothing else.
pub(super) const POLICY: &str =
    "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'";

/// The latest samples of something, oldest first.
#[derive(Clone, Debug, Default)]
pub struct History<T>(VecDeque<T>);

impl<T> History<T> {
    /// Adds a sample, and forgets the oldest if there are too many.
    pub fn push(&mut self, sample: T) {
        self.0.push_back(sample);
        self.0.drain(..self.0.len().saturating_sub(SAMPLES));
    }

    /// One figure of each sample.
    pub fn values(&self, figure: impl Fn(&T) -> f64) -> Vec<f64> {
        self.0.iter().map(figure).collect()
    }
}

pub(super) fn frame(
    program: &str,
    trouble: Option<&str>,
    is_paused: bool,
    content: &Markup,
) -> String {
    let name = program.replace('-', " ");
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                @if !is_paused { meta http-equiv="refresh" content="2"; }
                link rel="icon" href="data:,";
                title { "Fareway " (name) }
                style { (PreEscaped(include_str!("page.css"))) }
            }
            body {
                header {
                    h1 { "Fareway " (name) }
                    (verdict(trouble, "healthy"))
                    nav {
                        @if is_paused { a href="./" { "Resume" } } @else {
                            a href="?paused" { "Pause" }
                        }
                        a href="status.json" { "JSON" }
                        a href="metrics" { "Metrics" }
                    }
                }
                (content)
            }
        }
    };
    page.into_string()
}

/// `trouble` in red, or else `fine` in green.
pub fn verdict(trouble: Option<&str>, fine: &str) -> Markup {
    html! {
        @if let Some(trouble) = trouble { span.bad { "✕ " (trouble) } }
        @else { span.good { "● " (fine) } }
    }
}

/// Headline figures, each with its label.
pub fn tiles<'a>(tiles: impl IntoIterator<Item = (&'a str, String)>) -> Markup {
    html! { div.tiles { @for (label, value) in tiles { div { small { (label) } b { (value) } } } } }
}

/// A table, which on a narrow screen becomes a list.
pub fn table<const N: usize>(
    columns: [&str; N],
    rows: impl IntoIterator<Item = [Markup; N]>,
) -> Markup {
    html! {
        table {
            thead { tr { @for column in columns { th { (column) } } } }
            tbody {
                @for row in rows {
                    tr {
                        @for (column, cell) in columns.iter().zip(row) {
                            td data-label=(column) { (cell) }
                        }
                    }
                }
            }
        }
    }
}

/// Any value as text.
pub fn text(value: impl ToString) -> Markup {
    html! { (value.to_string()) }
}

/// A number with its `unit`, to three figures or so; a dash if there is none.
pub fn figure(number: impl Into<Option<f64>>, unit: &str) -> Markup {
    let decimals = |number: f64| usize::from(number < 100.0) + usize::from(number < 10.0);
    text(number.into().map_or("–".into(), |number| format!("{number:.*}{unit}", decimals(number))))
}

/// A fraction as a bar and a percentage, with a tick at `mark`.
pub fn bar(fraction: f64, mark: Option<f64>) -> Markup {
    let percent = |fraction: f64| format!("{:.1}%", fraction.clamp(0.0, 1.0) * 100.0);
    html! {
        svg.bar aria-hidden="true" {
            rect width=(percent(fraction)) height="100%" {}
            @if let Some(mark) = mark.map(percent) {
                line x1=(mark) x2=(mark) y1="-25%" y2="125%" {}
            }
        }
        (format!("{:.1}%", fraction * 100.0))
    }
}

/// A name in the colour of its line.
pub fn legend(colour: usize, name: impl ToString) -> Markup {
    html! {
        span { @if colour < COLOURS { span class={ "c" (colour) } { "■ " } } (name.to_string()) }
    }
}

/// One line of a chart.
pub struct Line {
    /// Oldest first; the last is now.
    pub values: Vec<f64>,
    /// A level that it should keep to, drawn dashed.
    pub goal: Option<f64>,
}

/// Lines over time, coloured in order, on a scale from 0 to at least `top`. `period` is the
/// seconds between samples.
pub fn chart(
    title: &Markup,
    lines: &[Line],
    top: f64,
    period: f64,
    label: impl Fn(f64) -> String,
) -> Markup {
    let lines = &lines[..lines.len().min(COLOURS)];
    let top = lines
        .iter()
        .flat_map(|line| line.values.iter().chain(&line.goal))
        .copied()
        .fold(top, f64::max);
    let y = |value: f64| 100.0 - 100.0 * value / top;
    // A young history fills the width too.
    let span = lines.iter().map(|line| line.values.len()).max().unwrap_or(0).max(10) - 1;
    let points = |values: &[f64]| -> String {
        values
            .iter()
            .rev()
            .enumerate()
            .map(|(age, value)| format!("{},{:.1} ", span - age, y(*value)))
            .collect()
    };
    html! {
        figure {
            figcaption { (title) }
            small { (label(top)) }
            svg.plot viewBox={ "0 0 " (span) " 100" } preserveAspectRatio="none" role="img" aria-label="A chart over time" {
                @for (colour, line) in lines.iter().enumerate() {
                    g class={ "c" (colour) } {
                        @if let Some(goal) = line.goal.map(y) {
                            polyline.dashed points=(format!("0,{goal:.1} {span},{goal:.1}")) {}
                        }
                        polyline points=(points(&line.values)) {}
                    }
                }
            }
            small.axis { span { (format!("{:.0} s ago", span as f64 * period)) } span { "now" } }
        }
    }
}
