//! `measure`: finds how many requests a second each server can carry.

mod batch;
mod probe;
mod search;

use std::fmt::Write;
use std::sync::Arc;
use std::time::Duration;

use clap::{Arg, ArgAction, ArgMatches, Command};
use fareway_formats::address::BaseUrl;
use fareway_proxy::{Destination, Upstreams};
use fareway_support::config::parse;
use fareway_support::program::{self, Failure};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;
use tokio::time::{Instant, timeout_at};

use self::probe::{FetchError, Probe};
use self::search::Search;

/// A server's time is cut into about this many trials of the ramp; later trials are twice as long.
const TRIALS: u32 = 18;
const MAX_TRIAL: Duration = Duration::from_secs(2);

pub(crate) fn describe() -> Command {
    let duration = |name: &'static str| {
        let parser = |text: &str| parse::duration("1ms", "24h")(&text.into());
        Arg::new(name).long(name).value_name("DURATION").value_parser(parser)
    };
    let url = |text: &str| BaseUrl::split(text).map(|_| text.to_owned());
    let rate = |text: &str| parse::number(1.0..=1e6)(&text.into());
    Command::new("measure")
        .about("Ramp load on each server in turn, and report its capacity")
        .arg(
            Arg::new("URL")
                .num_args(1..)
                .required(true)
                .value_parser(url)
                .help("A typical page of each server"),
        )
        .arg(duration("max-response").default_value("1s").help("The acceptable mean response time"))
        .arg(
            duration("drop-after")
                .help("When a request counts as dropped; by default, twice --max-response"),
        )
        .arg(duration("time-limit").default_value("60s").help("For all the servers together"))
        .arg(
            Arg::new("max-rate")
                .long("max-rate")
                .value_name("N")
                .default_value("20000")
                .value_parser(rate)
                .help("The most requests a second to offer"),
        )
        .arg(
            Arg::new("json")
                .long("json")
                .action(ArgAction::SetTrue)
                .help("Print JSON, not a table"),
        )
}

/// Why a server has no capacity to report.
#[derive(Debug, thiserror::Error)]
enum Unmeasured {
    #[error("{0}")]
    Failed(#[from] FetchError),
    #[error("it did not answer in time")]
    Silent,
    #[error("the time limit is too short")]
    NoTime,
    #[error("even the lightest load is answered too slowly; see --max-response")]
    TooSlow,
}

#[derive(Default, Serialize)]
struct Measurement {
    url: String,
    /// Requests a second, by the bound on response time and by the drop rate alone.
    capacity: f64,
    drop_capacity: f64,
    /// Of the fastest trial that met both bounds.
    drop_rate: Option<f64>,
    mean_response_ms: Option<f64>,
    /// The shares that each kind of capacity implies.
    weight: f64,
    drop_weight: f64,
    /// False if the time or the rate ran out first, which makes the capacities lower bounds.
    saturated: bool,
    error: Option<String>,
}

pub(crate) async fn run(arguments: &ArgMatches, upstreams: Upstreams) -> Result<(), Failure> {
    let duration = |name| arguments.get_one::<Duration>(name).copied();
    let acceptable = duration("max-response").unwrap_or_default();
    let limit = duration("time-limit").unwrap_or_default();
    let urls: Vec<&String> = arguments.get_many("URL").into_iter().flatten().collect();
    let style = ProgressStyle::with_template("{bar:30} {percent:>3}% {wide_msg}");
    let bar = ProgressBar::new(limit.as_millis() as u64)
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
    let start = Instant::now();
    let mut measurements = Vec::new();
    for (index, url) in urls.iter().enumerate() {
        let (origin, path) = BaseUrl::split(url).map_err(Failure::usage)?;
        let probe = Arc::new(Probe {
            upstreams: upstreams.clone(),
            target: BaseUrl::from(origin.clone()).join(path),
            to: Destination::anywhere(origin),
            drop_after: duration("drop-after").unwrap_or(2 * acceptable),
        });
        let highest_rate = arguments.get_one("max-rate").copied().unwrap_or(1.0);
        let mut search = Search { trials: Vec::new(), acceptable, highest_rate };
        let allowed = limit.saturating_sub(start.elapsed()) / (urls.len() - index) as u32;
        let show = |rate: f64| {
            bar.set_position(start.elapsed().as_millis() as u64);
            bar.set_message(format!("{url} at {rate:.0} requests a second"));
        };
        let error =
            ramp(&probe, &mut search, allowed, show).await.err().map(|error| error.to_string());
        measurements.push(Measurement::new(url, &search, error));
    }
    bar.finish_and_clear();
    report(measurements, arguments.get_flag("json"))
}

async fn ramp(
    probe: &Arc<Probe>,
    search: &mut Search,
    allowed: Duration,
    show: impl Fn(f64),
) -> Result<(), Unmeasured> {
    let deadline = Instant::now() + allowed;
    let length = (allowed / TRIALS).min(MAX_TRIAL);
    timeout_at(deadline, probe.fetch()).await.map_err(|_| Unmeasured::Silent)??;
    while let Some(rate) = search.next_rate() {
        show(rate);
        let Some(trial) =
            probe.trial(rate, length * (1 + u32::from(search.found_knee())), deadline).await
        else {
            break;
        };
        search.trials.push(trial);
    }
    match search.best() {
        None if search.trials.is_empty() => Err(Unmeasured::NoTime),
        None => Err(Unmeasured::TooSlow),
        Some(_) => Ok(()),
    }
}

impl Measurement {
    fn new(url: &str, search: &Search, error: Option<String>) -> Self {
        let tenths = |number: f64| (number * 10.0).round() / 10.0;
        Self {
            url: url.to_owned(),
            capacity: tenths(search.capacity()),
            drop_capacity: tenths(search.drop_capacity()),
            drop_rate: search.best().map(|trial| trial.drop_rate),
            mean_response_ms: search
                .best()
                .and_then(|trial| trial.mean)
                .map(|mean| tenths(mean.as_secs_f64() * 1e3)),
            saturated: search.found_knee(),
            error,
            ..Self::default()
        }
    }
}

fn report(mut measurements: Vec<Measurement>, as_json: bool) -> Result<(), Failure> {
    let capacities: f64 = measurements.iter().map(|measurement| measurement.capacity).sum();
    let drop_capacities: f64 =
        measurements.iter().map(|measurement| measurement.drop_capacity).sum();
    let share = |part: f64, sum: f64| (part / sum.max(1e-9) * 1000.0).round() / 1000.0;
    let mut table = String::from("capacity  weight  by drops  weight  drop rate  server\n");
    for measurement in &mut measurements {
        measurement.weight = share(measurement.capacity, capacities);
        measurement.drop_weight = share(measurement.drop_capacity, drop_capacities);
        let Measurement { url, capacity, weight, drop_capacity, drop_weight, .. } = &*measurement;
        let note = if measurement.saturated || measurement.error.is_some() {
            ""
        } else {
            "  (at least: it never fell behind)"
        };
        let drops = measurement.drop_rate.unwrap_or(1.0) * 100.0;
        let _ = writeln!(
            table,
            "{capacity:>8.1}  {weight:>6.3}  {drop_capacity:>8.1}  {drop_weight:>6.3}  {drops:>8.1}%  {url}{note}"
        );
    }
    program::print(&if as_json {
        serde_json::to_string_pretty(&measurements).unwrap_or_default() + "\n"
    } else {
        table
    });
    let errors: Vec<String> = measurements
        .iter()
        .filter_map(|f| Some(format!("{}: {}", f.url, f.error.as_ref()?)))
        .collect();
    if errors.is_empty() { Ok(()) } else { Err(Failure::Runtime(errors.join("; "))) }
}
