//! Public traces, replayed faster than they were recorded. `docs/benchmarks.md` names the files.

use fareway_rig::Job;
use fareway_simulator::arguments::{file_option, round_trips};
use fareway_simulator::{Discipline, Scenario, ServerSpec};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::contest::{self, Round, Row};

/// A call costs 1 for this many tokens written, and a token read is this part of one written.
const TOKENS_PER_COST: f64 = 250.0;
const READING: f64 = 1.0 / 30.0;
const BYTES_PER_TOKEN: usize = 4;
/// The mirrors of the web trace, and its requests a second.
const MIRRORS: usize = 10;
const WEB_RATE: f64 = 100.0;
/// Bytes a second of a second set of mirrors, from the nearest, which has an eighth of the best.
const BANDWIDTHS: [f64; 5] = [1.25e6, 5e6, 10e6, 2.5e6, 5e6];
/// A file takes a mirror's worker these seconds, and as long again for this many bytes: 10 MB/s.
const FILE_SECONDS: f64 = 0.002;
const BYTES_PER_COST: f64 = 20_000.0;

/// A request with the seconds at which it was recorded, and its user.
type Recorded = (f64, usize, Job);

pub(crate) async fn run() {
    let mut rows: Vec<Row<'_>> = Vec::new();
    match file_option("llm-trace") {
        Some(text) => rows.push(language_model(calls(&text))),
        None => println!("\nThe language-model trace is left out: it needs --llm-trace=FILE."),
    }
    match file_option("web-trace").zip(round_trips()) {
        Some((text, trips)) => {
            rows.push(web("a web site, on ten mirrors", files(&text), trips.clone(), MIRRORS, &[]));
            rows.push(web(
                "the same, on five of unequal bandwidth",
                files(&text),
                trips,
                BANDWIDTHS.len(),
                &BANDWIDTHS,
            ));
        }
        None => {
            println!("\nThe web trace is left out: it needs --web-trace=FILE --round-trips=FILE.")
        }
    }
    if !rows.is_empty() {
        contest::run("Traces", &rows).await;
    }
}

fn language_model(calls: Vec<Recorded>) -> Row<'static> {
    let scenario = Scenario::batching(1);
    let round = move |number| {
        let jobs = stretch(&calls, number, scenario.rate, |job| job.cost);
        Round { servers: scenario.servers.clone(), bandwidths: Vec::new(), probe_cost: 0.0, jobs }
    };
    ("a language model, on servers that batch", Box::new(round))
}

/// Each round draws one host for the clients and others for the mirrors.
fn web(
    name: &'static str,
    files: Vec<Recorded>,
    round_trips: Vec<Vec<f64>>,
    mirrors: usize,
    bandwidths: &'static [f64],
) -> Row<'static> {
    let round = move |number| {
        let rng = &mut SmallRng::seed_from_u64(number);
        let hosts = rand::seq::index::sample(rng, round_trips.len(), mirrors + 1).into_vec();
        let mirror = |host: &usize| ServerSpec {
            distance: round_trips[hosts[0]][*host] / 1e3,
            service: FILE_SECONDS,
            workers: 4,
            discipline: Discipline::Share,
        };
        let jobs = stretch(&files, number, WEB_RATE, |_| 1.0);
        let mut servers: Vec<ServerSpec> = hosts[1..].iter().map(mirror).collect();
        if !bandwidths.is_empty() {
            servers.sort_by(|a, b| a.distance.total_cmp(&b.distance));
        }
        Round { servers, bandwidths: bandwidths.into(), probe_cost: 0.0, jobs }
    };
    (name, Box::new(round))
}

/// The round's own stretch of the trace, sped up so that `size` adds up to `rate` a second. Gaps
/// keep their proportions, and so the trace keeps its bursts.
fn stretch(trace: &[Recorded], round: u64, rate: f64, size: fn(&Job) -> f64) -> Vec<Recorded> {
    let seconds = contest::seconds();
    let whole = trace.iter().map(|(.., job)| size(job)).sum::<f64>();
    let stretches = (whole / (rate * seconds)) as u64;
    assert!(stretches > 0, "the trace is too short for rounds of {seconds} s");
    let mut so_far = 0.0;
    let is_within = |(.., job): &&Recorded| {
        so_far += size(job);
        (so_far / (rate * seconds)) as u64 == round % stretches
    };
    let part: Vec<Recorded> = trace.iter().filter(is_within).cloned().collect();
    let first = part[0].0;
    let last = part[part.len() - 1].0;
    let due = |(time, user, job): Recorded| ((time - first) / (last - first) * seconds, user, job);
    part.into_iter().map(due).collect()
}

/// Lines of `date time,tokens read,tokens written` within one day, after a heading.
fn calls(text: &str) -> Vec<Recorded> {
    // The trace names no users.
    let mut users = SmallRng::seed_from_u64(0);
    let call = |line| {
        let [stamp, read, written] = columns(line, ',');
        let clock = stamp.rsplit(' ').next().unwrap_or_default().split(':');
        let job = Job {
            method: "POST",
            path: "/v1/completions".into(),
            cost: (figure(written) + READING * figure(read)) / TOKENS_PER_COST,
            streams: true,
            sent_bytes: figure(read) as usize * BYTES_PER_TOKEN,
            answer_bytes: 0,
        };
        (
            clock.fold(0.0, |seconds, part| 60.0 * seconds + figure(part)),
            users.random::<u32>() as usize,
            job,
        )
    };
    text.lines().skip(1).map(call).collect()
}

/// Lines of user, seconds, method, path, status and bytes, after a heading. Every one is replayed
/// as a GET that succeeds.
fn files(text: &str) -> Vec<Recorded> {
    let file = |line| {
        let [user, time, _, path, _, bytes] = columns(line, '\t');
        let job = Job {
            method: "GET",
            path: path.into(),
            cost: 1.0 + figure(bytes) / BYTES_PER_COST,
            streams: false,
            sent_bytes: 0,
            answer_bytes: figure(bytes) as usize,
        };
        (figure(time), figure(user) as usize, job)
    };
    text.lines().skip(1).map(file).collect()
}

fn columns<const N: usize>(line: &str, separator: char) -> [&str; N] {
    let columns: Vec<&str> = line.split(separator).collect();
    columns.try_into().unwrap_or_else(|_| panic!("the line {line:?} should have {N} columns"))
}

fn figure(text: &str) -> f64 {
    text.trim().parse().unwrap_or_else(|_| panic!("{text:?} should be a number"))
}
