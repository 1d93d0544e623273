//! `check`: what the settings and the manifests come to.

use std::fmt::Write;
use std::time::SystemTime;

use clap::{Arg, Command};
use fareway_proxy::Upstreams;
use fareway_support::program::{Failure, Launch};

use crate::listen::certificate::Validity;
use crate::listen::tls::Certificates;
use crate::policy::{Policy, Ranking, Unranked};
use crate::settings::{Settings, validation};
use crate::vfs::manifest::Entry;
use crate::vfs::{CurrentTree, Manifests, Tree};

pub(crate) fn describe(command: Command) -> Command {
    command.arg(
        Arg::new("PATH")
            .num_args(0..)
            .help("Print the ranked candidates for these paths, not the tree"),
    )
}

pub(crate) async fn run(launch: &Launch<Settings>, policy: &dyn Policy) -> Result<(), Failure> {
    let settings = &launch.settings;
    let upstreams = Upstreams::new(settings.connector(Vec::new()));
    let tree = CurrentTree::default();
    Manifests::new(&settings.manifest, &upstreams).load(&tree).await.map_err(Failure::Usage)?;
    let tree = tree.load();
    let mut details = String::new();
    if let Some(identity) = settings.identity(settings.listen) {
        let _ =
            writeln!(details, "This is replica {} of the site {}.", identity.url, identity.site);
    }
    match launch.arguments.subcommand().and_then(|(_, check)| check.get_many::<String>("PATH")) {
        Some(targets) => {
            for target in targets {
                explain(&tree, policy, settings, target, &mut details)?;
            }
            fareway_support::program::print(&details);
        }
        None => {
            check_certificates(settings, &mut details)?;
            for warning in validation::warnings(settings) {
                let _ = writeln!(details, "Warning: {warning}.");
            }
            print_tree(&tree, &mut details);
            launch.print_check(&details);
        }
    }
    Ok(())
}

/// Fails for a file that has expired. The agent itself will replace one from `--acme`.
fn check_certificates(settings: &Settings, out: &mut String) -> Result<(), Failure> {
    let now = SystemTime::now();
    let from_files = Certificates::load(settings.certificate_files()).map_err(Failure::usage)?;
    let expired = from_files.all().filter(|one| one.validity(now) == Validity::Expired);
    let problems = Vec::from_iter(expired.map(|one| format!("--tls-cert: {}", one.describe(now))));
    if !problems.is_empty() {
        return Err(Failure::Usage(problems));
    }
    if let Some(acme) = settings.acme()? {
        from_files.ordered.store(acme.stored_certificate().map(Into::into));
        let _ = writeln!(out, "Certificates are ordered for {}.", acme.names.join(" and "));
    }
    for certificate in from_files.all() {
        let label = if certificate.validity(now) == Validity::Valid { "TLS" } else { "Warning" };
        let _ = writeln!(out, "{label}: {}.", certificate.describe(now));
    }
    Ok(())
}

fn print_tree(tree: &Tree, out: &mut String) {
    for node in tree.sorted(usize::MAX) {
        let _ = writeln!(out, "{}", node[0].entry.path);
        for physical in node {
            let entry = &physical.entry;
            let _ = write!(
                out,
                "  {}  bandwidth={} load={}",
                physical.url, entry.bandwidth, entry.load
            );
            out.extend(entry.average.map(|average| format!(" average={average}")));
            out.extend(entry.stdev.map(|stdev| format!(" stdev={stdev}")));
            out.extend(entry.attributes.iter().map(|(name, value)| format!(" {name}={value}")));
            out.push('\n');
        }
    }
}

fn explain(
    tree: &Tree,
    policy: &dyn Policy,
    settings: &Settings,
    target: &str,
    out: &mut String,
) -> Result<(), Failure> {
    let request = http::Request::get(target).body(()).ok().filter(|_| target.starts_with('/'));
    let head = request
        .ok_or_else(|| Failure::usage(format!("{target:?} must be a path that starts with /")))?
        .into_parts()
        .0;
    let ranking = Ranking::new(tree, policy, |_| [1.0; 2], &head, [127, 0, 0, 1].into());
    let _ = match (&ranking, &settings.backend) {
        (Err(Unranked::NotMapped), Some(backend)) => {
            writeln!(out, "{target} is not mapped, and goes to the backend {backend}")
        }
        (Err(Unranked::NotMapped), None) => writeln!(out, "{target} is not mapped, and is a 404"),
        (Err(Unranked::Escapes), _) => {
            writeln!(out, "{target} could lead out of its directory, and is a 400")
        }
        (Ok(_), _) => writeln!(out, "{target}, with no load, is tried at:"),
    };
    let Ok(ranking) = ranking else { return Ok(()) };
    for (number, version) in (1..).zip(&ranking.versions) {
        let Entry { base, bandwidth, load, .. } = &version.physical.entry;
        let url = format!("{}{}", base.origin(), ranking.target(version));
        let kind = if version.is_light { "light" } else { "full" };
        let _ = writeln!(out, "  {number}. {url}  {kind}, bandwidth={bandwidth} load={load}");
    }
    Ok(())
}
