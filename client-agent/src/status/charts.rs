//! A site's recent past on the status page: its charts, and what befell its replicas.

use fareway_formats::units::{show_age, show_rate, show_time};
use fareway_support::status::page::{Line, RED, Times, chart, legend};
use maud::{Markup, html};
use tokio::time::Instant;

use super::history::{Change, PERIOD, Point, Sample, Series, Timeline};

/// Seconds at the top of a chart of times, at the least.
const MIN_TIME: f64 = 0.001;

/// Where a site `is_tunnelled`, the agent sees bytes and connections, and no requests.
pub(super) fn render(timeline: &Timeline, is_tunnelled: bool) -> Markup {
    let period = PERIOD.as_secs_f64();
    let times = Times {
        period,
        age: timeline.sampled.elapsed().as_secs_f64(),
        samples: timeline.samples.count(),
    };
    let of_replicas = |figure: &dyn Fn(&Point) -> f64| {
        let line = |(colour, series): (usize, &Series)| Line {
            values: series.points.values(figure),
            goal: None,
            colour: Some(colour),
        };
        timeline.series.iter().enumerate().map(line).collect::<Vec<_>>()
    };
    let of_site = |colour, figure: &dyn Fn(&Sample) -> f64| Line {
        values: timeline.samples.values(figure),
        goal: None,
        colour,
    };
    // Periods with no failover are left blank, so that red is seen only where there was one.
    let failovers = |s: &Sample| if s.failovers > 0.0 { s.failovers / period } else { f64::NAN };
    html! {
        div.charts.pairs {
            @if is_tunnelled {
                (chart(
                    &html! { "Traffic" small { "both ways, by replica" } },
                    &of_replicas(&|point| point.tunnel_bytes / period),
                    1e3,
                    times,
                    show_rate,
                ))
            } @else {
                (chart(
                    &html! { "Shares" small { "of requests, by replica" } },
                    &of_replicas(&|point| point.share),
                    1.0,
                    times,
                    |_| "100%".into(),
                ))
            }
            (chart(
                &html! { "Expected time" small { "the agent's estimate, by replica" } },
                &of_replicas(&|point| point.time),
                MIN_TIME,
                times,
                show_time,
            ))
            (chart(
                &html! { (if is_tunnelled { "New tunnels" } else { "Requests" }) small { (legend(RED, "failovers")) } },
                &[of_site(None, &|sample| sample.requests / period), of_site(Some(RED), &failovers)],
                1.0,
                times,
                |top| format!("{top:.0} a second"),
            ))
            @if is_tunnelled {
                (chart(
                    &html! { "Open tunnels" small { "by replica" } },
                    &of_replicas(&|point| point.open_tunnels),
                    1.0,
                    times,
                    |top| format!("{top:.0}"),
                ))
            } @else {
                (chart(
                    &html! { "Wait for an answer" small { "the measured mean" } },
                    &[of_site(None, &|sample| sample.wait)],
                    MIN_TIME,
                    times,
                    show_time,
                ))
            }
        }
        (changes(timeline))
    }
}

fn changes(timeline: &Timeline) -> Markup {
    let ago = |at: Instant| show_age(at.elapsed().as_secs_f64());
    html! {
        @if let Some(at) = timeline.last_failover {
            p {
                "The last failover was " (ago(at)) ". "
                span.dim { "In a failover, one replica fails a request and another completes it." }
            }
        }
        @for Change { at, url, set_aside } in &timeline.changes {
            p {
                span.dim { (ago(*at)) ": " } code { (url) }
                @if let Some(reason) = set_aside { " was set aside, as it " (reason) "." }
                @else { " came back into use." }
            }
        }
    }
}
