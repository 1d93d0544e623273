//! `client-agent run`: a private agent for the life of one command.

use std::ffi::OsString;
use std::fmt::Write;
use std::io::ErrorKind;
use std::net::{Ipv4Addr, SocketAddr};
use std::process::ExitStatus;
use std::time::SystemTime;

use clap::ArgMatches;
use fareway_formats::address::BaseUrl;
use fareway_support::program::{Failure, Launch, print_error};
use tokio::process::Command;

use super::agent::{Agent, Ports, require};
use super::forward_signals::Forwarder;
use crate::authority::Authority;
use crate::authority::bundles::Bundles;
use crate::settings::Settings;
use crate::status::{SiteView, view};

/// Programs differ in which case they read.
const PROXY_VARIABLES: [&str; 4] = ["http_proxy", "https_proxy", "HTTP_PROXY", "HTTPS_PROXY"];
/// The most mirrors that the last line names.
const MAX_NAMED: usize = 5;

pub(super) async fn run(launch: &Launch<Settings>, arguments: &ArgMatches) -> Result<(), Failure> {
    let settings = &launch.settings;
    // An address in the configuration file is that of the agent which is always running.
    let free_port = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
    let address = if arguments.contains_id("listen") { settings.listen } else { free_port };
    let served = if arguments.contains_id("serve") { &settings.serve[..] } else { &[] };
    let metrics = settings.metrics_listen.filter(|_| arguments.contains_id("metrics-listen"));
    let ports = Ports::bind(address, served, metrics)?;
    let url = BaseUrl::of_listener(ports.proxy.address()).origin().to_string();
    let agent = Agent::new(settings, ports.proxy.address(), arguments.contains_id("state-dir"))?;
    require(&agent.configure(settings).await)?;
    let names = settings.decrypted_names();
    let authority = (!names.is_empty()).then(|| Authority::new(&names, SystemTime::now()));
    let authority = authority.transpose().map_err(Failure::runtime)?;
    // From here on no signal ends this process before it has removed the bundles.
    let mut forwarder = Forwarder::listen()?;
    let bundles = authority.as_ref().map(|authority| Bundles::write(&authority.root)).transpose();
    let bundles = bundles.map_err(|error| {
        Failure::runtime(format!("cannot write the command's certificates; see TMPDIR: {error}"))
    })?;
    let servers = agent.serve(settings, launch.threads, ports, authority)?;

    let mut words = arguments.get_many::<OsString>("command").into_iter().flatten();
    let program = words.next().ok_or_else(|| Failure::usage("give a command after --"))?;
    let mut command = Command::new(program);
    command.args(words).envs(PROXY_VARIABLES.map(|name| (name, &url))).env("FAREWAY_URL", &url);
    command.envs(bundles.iter().flat_map(|bundles| bundles.variables.clone()));
    let mut child = command.spawn().map_err(|error| {
        print_error(&format!("client-agent: error: cannot run {}: {error}", program.display()));
        // As a shell does.
        Failure::Passed(if error.kind() == ErrorKind::NotFound { 127 } else { 126 })
    })?;
    let status = forwarder.until_exit(&mut child).await?;
    agent.access_log.flush();

    let named = [agent.directory.mirrors.all(), agent.directory.https.all()].concat();
    let sites: Vec<SiteView> = named.iter().map(|site| view(site)).collect();
    if let Some(hint) = hint(&sites, servers.proxy.traffic().responses(), status.success()) {
        print_error(&format!("client-agent: {hint}"));
    }
    print_error(&format!("client-agent: {}", summary(&sites)));
    match exit_code(status) {
        0 => Ok(()),
        code => Err(Failure::Passed(code)),
    }
}

/// As a shell reports it: 128 and the number of a signal that ended the command.
fn exit_code(status: ExitStatus) -> u8 {
    #[cfg(unix)]
    if let Some(signal) = std::os::unix::process::ExitStatusExt::signal(&status) {
        return 128_u8.saturating_add(signal as u8);
    }
    status.code().and_then(|code| u8::try_from(code).ok()).unwrap_or(1)
}

/// The likely slip, if the mirrors were of no use. `responses` are counted by class, 1xx to 5xx.
fn hint(sites: &[SiteView], responses: [u64; 5], has_succeeded: bool) -> Option<String> {
    let name = &sites.first()?.site;
    let [.., client_errors, _] = responses;
    match (responses.iter().sum(), sites.iter().map(requests).sum()) {
        (0, _) => {
            let causes =
                "the command needed none, ignores http_proxy, or has a proxy of its own set";
            Some(format!("no request came: {causes}"))
        }
        (_, 0) => {
            Some(format!("requests came, but none for a --site; does the command ask for {name}?"))
        }
        (all, _) if all == client_errors && !has_succeeded => Some(format!(
            "every answer was a 4xx; check that each mirror's URL holds what {name} does"
        )),
        _ => None,
    }
}

fn summary(sites: &[SiteView]) -> String {
    let count =
        |number: u64, noun| format!("{number} {noun}{}", if number == 1 { "" } else { "s" });
    let tallies = || sites.iter().filter_map(|site| site.tally);
    let replicas = sites.iter().flat_map(|site| &site.replicas);
    let aside: Vec<String> =
        replicas.filter_map(|r| Some(format!("{} {}", r.url, r.set_aside.as_ref()?))).collect();
    let mut line = format!(
        "{} to mirrors, {}, {} set aside",
        count(sites.iter().map(requests).sum(), "request"),
        count(tallies().map(|tally| tally.failovers).sum(), "failover"),
        count(aside.len() as u64, "mirror"),
    );
    if !aside.is_empty() {
        let more = if aside.len() > MAX_NAMED { "; …" } else { "" };
        let _ = write!(line, " ({}{more})", aside[..aside.len().min(MAX_NAMED)].join("; "));
    }
    line
}

/// Only a site with mirrors counts its requests. For any other, its attempts stand in.
fn requests(site: &SiteView) -> u64 {
    let attempts = || site.replicas.iter().map(|replica| replica.status.requests).sum();
    site.tally.map_or_else(attempts, |tally| tally.requests)
}
