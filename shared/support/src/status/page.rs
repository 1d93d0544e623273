//! The frame and the parts of the status pages.
//!
//! A page is made whole on the server and reloads itself, so it runs no script at all, and the
//! templates escape every name that came from the network.

use std::collections::VecDeque;

use maud::{DOCTYPE, Markup, PreEscaped, html};

use fareway_formats::units::show_age;

/// How many lines of one chart can be told apart by colour.
pub const COLOURS: usize = 6;
/// The colour for what has gone wrong.
pub const RED: usize = 4;
/// How many samples a [`History`] keeps.
pub const SAMPLES: usize = 120;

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

    /// How many samples there are.
    pub fn count(&self) -> usize {
        self.0.len()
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
    /// Oldest first. NaN leaves a gap.
    pub values: Vec<f64>,
    /// A level that it should keep to, drawn dashed.
    pub goal: Option<f64>,
    /// As in its [`legend`]; `None` for that of the text.
    pub colour: Option<usize>,
}

/// The axis of time.
#[derive(Clone, Copy)]
pub struct Times {
    /// Seconds between samples.
    pub period: f64,
    /// Seconds since the last sample.
    pub age: f64,
    /// The fewest samples to make room for, so that charts side by side can cover the same time.
    pub samples: usize,
}

impl Times {
    /// Samples `period` seconds apart, up to now.
    pub fn every(period: f64) -> Self {
        Self { period, age: 0.0, samples: 0 }
    }
}

/// Lines over time, on a scale from 0 to at least `top`.
pub fn chart(
    title: &Markup,
    lines: &[Line],
    top: f64,
    times: Times,
    label: impl Fn(f64) -> String,
) -> Markup {
    let top = lines
        .iter()
        .flat_map(|line| line.values.iter().chain(&line.goal))
        .copied()
        .fold(top, f64::max);
    let y = |value: f64| 100.0 - 100.0 * value / top;
    // A young history fills the width too.
    let span =
        lines.iter().map(|line| line.values.len()).fold(times.samples, usize::max).max(10) - 1;
    let is_current = times.age < 2.0 * times.period;
    let age = if is_current { 0.0 } else { times.age };
    html! {
        figure {
            figcaption { (title) }
            small { (label(top)) }
            svg.plot viewBox={ "0 0 " (span) " 100" } preserveAspectRatio="none" role="img" aria-label="A chart over time" {
                @for line in lines {
                    g class=[line.colour.map(|colour| format!("c{colour}"))] {
                        @if let Some(goal) = line.goal.map(y) {
                            polyline.dashed points=(format!("0,{goal:.1} {span},{goal:.1}")) {}
                        }
                        (strokes(&line.values, span, y))
                    }
                }
            }
            small.axis {
                span { (show_age(age + span as f64 * times.period)) }
                span { @if is_current { "now" } @else { (show_age(age)) } }
            }
        }
    }
}

/// A stroke for each run of known values. The last value is at `right`.
fn strokes(values: &[f64], right: usize, y: impl Fn(f64) -> f64) -> Markup {
    let points: Vec<(usize, f64)> = (0..=right).rev().zip(values.iter().rev().copied()).collect();
    let point = |(x, value): &(usize, f64)| format!("{x},{:.1} ", y(*value));
    html! {
        @for run in points.split(|(_, value)| !value.is_finite()) {
            @match run {
                [] => {}
                [alone] => polyline.dot points=(point(alone).repeat(2)) {}
                _ => polyline points=(run.iter().map(point).collect::<String>()) {}
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unknown_values_leave_gaps_and_an_old_chart_does_not_claim_to_be_of_now() {
        let line = Line { values: vec![4.0, f64::NAN, 1.0, 2.0], goal: None, colour: Some(RED) };
        let times = Times { period: 2.0, age: 60.0, samples: 0 };
        let svg = chart(&html! {}, &[line], 1.0, times, |top| top.to_string()).into_string();
        assert!(svg.contains(r#"points="9,50.0 8,75.0 ""#), "{svg}");
        assert!(svg.contains(r#"class="dot" points="6,0.0 6,0.0 ""#), "{svg}");
        assert!(svg.contains("<span>78 s ago</span><span>60 s ago</span>"), "{svg}");
    }
}
