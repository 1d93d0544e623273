//! `calibrate`: measures each physical URL's `average` and `stdev`, one request at a time.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use clap::{Arg, ArgMatches, Command, value_parser};
use fareway_proxy::{Error, Exchange, Fault, Upstreams};
use fareway_support::program::{self, Failure};
use http::Method;
use http_body_util::BodyExt;

use crate::settings::Settings;
use crate::vfs::manifest::{self, Entry};
use crate::vfs::{Manifests, PhysicalUrl, Tree};

pub(crate) fn describe() -> Command {
    let requests = Arg::new("requests").long("requests").value_name("N").default_value("20");
    Command::new("calibrate")
        .about("Measure each URL's average and stdev on a quiet backend, and write a manifest")
        .arg(Arg::new("PATH").num_args(0..).help(
            "Virtual paths to measure by. A mapping that covers none is asked for its own URL; \
             a path that no mapping covers is mapped to --backend",
        ))
        .arg(
            requests
                .value_parser(value_parser!(u32).range(2..=10_000))
                .help("Requests for each URL"),
        )
        .arg(
            Arg::new("output")
                .long("output")
                .value_name("FILE")
                .value_parser(value_parser!(PathBuf))
                .help("Where to write the manifest, without comments; by default, standard output"),
        )
}

pub(crate) async fn run(settings: &Settings, arguments: &ArgMatches) -> Result<(), Failure> {
    let upstreams = Upstreams::new(settings.connector(Vec::new()));
    let paths: Vec<&String> = arguments.get_many("PATH").into_iter().flatten().collect();
    let tree = mappings(settings, &paths, &upstreams).await?;
    let requests = arguments.get_one("requests").copied().unwrap_or(2);
    let samples: Vec<_> = paths.iter().flat_map(|path| tree.lookup(path)).collect();
    let mut entries = Vec::new();
    let mut measured = 0;
    for physical in tree.sorted(usize::MAX).into_iter().flatten() {
        let own = samples.iter().filter(|(covering, _)| Arc::ptr_eq(covering, physical));
        let mut rests: Vec<&str> = own.map(|(_, rest)| *rest).collect();
        if rests.is_empty() {
            rests.push(if physical.entry.path.ends_with('/') { "/" } else { "" });
        }
        let mut entry = physical.entry.clone();
        match measure(&upstreams, physical, &rests, requests).await {
            Ok((average, stdev)) => {
                eprintln!("{}: average {average} ms, stdev {stdev} ms", physical.url);
                entry.average = Some(average);
                entry.stdev = Some(stdev);
                measured += 1;
            }
            Err(cause) => eprintln!(
                "{}: left as it was: {cause}. If it serves only paths under {}, name one",
                physical.url, entry.path
            ),
        }
        entries.push(entry);
    }
    if measured == 0 {
        return Err(Failure::Runtime("no URL could be measured, so nothing is written".into()));
    }
    let xml = manifest::write(&entries);
    match arguments.get_one::<PathBuf>("output") {
        Some(path) => replace(path, &xml)
            .map_err(|e| Failure::Runtime(format!("cannot write {}: {e}", path.display()))),
        None => {
            program::print(&xml);
            Ok(())
        }
    }
}

async fn mappings(
    settings: &Settings,
    paths: &[&String],
    upstreams: &Upstreams,
) -> Result<Tree, Failure> {
    let entries = Manifests::new(&settings.manifest, upstreams).entries().await;
    let mut entries = entries.unwrap_or(Ok(Vec::new())).map_err(Failure::Usage)?;
    let given = Tree::build(entries.clone(), &Tree::default()).map_err(Failure::usage)?;
    for path in paths.iter().filter(|path| given.lookup(path).is_empty()) {
        let backend =
            settings.backend.as_ref().filter(|_| path.starts_with('/') && !path.contains('?'));
        let backend = backend.ok_or_else(|| {
            Failure::usage(format!("{path:?} is not a path in the manifest or on --backend"))
        })?;
        if backend.to.socket.is_some() {
            return Err(Failure::usage("a manifest holds URLs, and cannot name a Unix socket"));
        }
        let backend = &backend.url;
        entries.push(
            Entry::new(path, &format!("{}{}", backend.origin(), backend.join(path)))
                .map_err(Failure::usage)?,
        );
    }
    if entries.is_empty() {
        return Err(Failure::usage("there is nothing to measure; give a --manifest or some paths"));
    }
    Tree::build(entries, &given).map_err(Failure::usage)
}

/// The mean and standard deviation of the time to a response's head, in milliseconds.
async fn measure(
    upstreams: &Upstreams,
    physical: &PhysicalUrl,
    rests: &[&str],
    requests: u32,
) -> Result<(f64, f64), Error> {
    let exchange = Exchange::internal(Method::GET, Bytes::new());
    let mut times = Vec::new();
    // The first round only warms the connection and the server's caches.
    for rest in rests.iter().cycle().take(rests.len() + requests as usize) {
        let target = physical.target(rest, None);
        let start = Instant::now();
        let mut reply = upstreams.send(&physical.host.to, &target, &exchange, |_| ()).await?;
        times.push(start.elapsed().saturating_sub(reply.connecting).as_secs_f64() * 1e3);
        if !reply.response.status().is_success() {
            return Err(Error::new(
                Fault::Protocol,
                format!("{target} answered {}", reply.response.status()),
            ));
        }
        while reply.response.body_mut().frame().await.transpose()?.is_some() {}
    }
    let times = &times[rests.len()..];
    let count = f64::from(requests);
    let mean = times.iter().sum::<f64>() / count;
    let stdev =
        (times.iter().map(|time| (time - mean).powi(2)).sum::<f64>() / (count - 1.0)).sqrt();
    let rounded = |millis: f64| ((millis * 100.0).round() / 100.0).max(0.01);
    Ok((rounded(mean), rounded(stdev)))
}

/// A running agent may be watching the file, and must not see half of it.
fn replace(path: &Path, content: &str) -> std::io::Result<()> {
    let temporary = path.with_added_extension("new");
    let mut file = std::fs::File::create(&temporary)?;
    file.write_all(content.as_bytes())?;
    file.sync_all()?;
    std::fs::rename(temporary, path)
}
