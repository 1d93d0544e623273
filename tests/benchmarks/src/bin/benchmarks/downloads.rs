//! One large file from several mirrors, beside aria2.

use std::process::Command;
use std::time::Instant;

use bytes::Bytes;
use fareway_rig::files::{file, noise};
use fareway_rig::{DelayLine, Origin, Service, mirrors, ms};
use futures_util::future::join_all;
use tempfile::TempDir;

use crate::report::{median, rounds, table};

const SIZE: usize = 60_000_000;
/// Bytes a second.
const RATES: [f64; 4] = [5e6, 4e6, 2e6, 0.5e6];
const OWN_LINK: f64 = 5e6;

/// The seconds that `line` takes to fetch `content` into a file.
async fn time(line: &str, content: &Bytes) -> f64 {
    let directory = TempDir::new().unwrap();
    let mut words = line.split(' ');
    let mut command = Command::new(words.next().unwrap());
    command.args(words).current_dir(&directory).env_remove("http_proxy").env_remove("no_proxy");
    let start = Instant::now();
    let (code, output) = fareway_rig::run(&mut command).await;
    let seconds = start.elapsed().as_secs_f64();
    assert!(
        code == 0 && std::fs::read(directory.path().join("a.iso")).unwrap() == *content,
        "{output}"
    );
    seconds
}

/// Each download has a new agent, and begins at the mirror `first` by a link into that.
async fn through_agent(urls: &[String], first: usize, content: &Bytes) -> f64 {
    let proxy = mirrors(urls.iter().cloned(), "").await;
    time(&format!("curl -sSO -x {} {}/a.iso", proxy.url(), urls[first]), content).await
}

pub(crate) async fn run() {
    let content = noise(1, SIZE);
    let holding = |rate| {
        let content = content.clone();
        Origin::start(
            Service { bandwidth: Some(rate), ..Service::default() }
                .answering(move |r| file(r, content.clone(), 1)),
        )
    };
    let origins = join_all(RATES.map(holding)).await;
    let joint = SIZE as f64 / RATES.iter().sum::<f64>();
    table(
        "Seconds for 60 MB from mirrors of 5, 4, 2 and 0.5 MB/s",
        "round trip | first mirror | Fareway | aria2 | to aria2 | to the joint limit",
    );
    for distance in [0, 40] {
        let lines: Vec<_> =
            origins.iter().map(|origin| DelayLine::start(origin.address(), ms(distance))).collect();
        let urls: Vec<String> = lines.iter().map(|line| line.port.url()).collect();
        let files: Vec<String> = urls.iter().map(|url| format!("{url}/a.iso")).collect();
        let aria2 = format!(
            "aria2c --quiet --no-conf --split=4 --min-split-size=1M --file-allocation=none {}",
            files.join(" ")
        );
        for (name, first) in [("the fastest", 0), ("the slowest", 3)] {
            let mut times = [Vec::new(), Vec::new()];
            for _ in 0..rounds() {
                times[0].push(through_agent(&urls, first, &content).await);
                times[1].push(time(&aria2, &content).await);
            }
            let [own, rival] = times.map(median);
            println!(
                "| {distance} ms | {name} | {own:.2} | {rival:.2} | {:.2} | {:.2} |",
                own / rival,
                own / joint
            );
        }
    }

    table(
        "The same file, when the user's own link of 5 MB/s is the limit",
        "Fareway | curl alone | ratio",
    );
    // One server's bandwidth is shared by all its connections, as a link's is.
    let link = holding(OWN_LINK).await;
    let line = DelayLine::start(link.address(), ms(40));
    let urls: Vec<String> = (0..4).map(|n| format!("{}/{n}", line.port.url())).collect();
    let mut times = [Vec::new(), Vec::new()];
    for _ in 0..rounds() {
        times[0].push(through_agent(&urls, 0, &content).await);
        times[1].push(time(&format!("curl -sSO {}/a.iso", urls[0]), &content).await);
    }
    let [own, alone] = times.map(median);
    println!("| {own:.2} | {alone:.2} | {:.2} |", own / alone);
}
