//! The agent's life: starting, reloading and stopping.

use fareway_support::program::{self, Failure, Launch};
use fareway_support::signals::Signals;
use tracing::{error, info, warn};

use super::agent::{Agent, Ports, require};
use crate::authority::stored;
use crate::directory::SiteStore;
use crate::mirrors::{ListError, MissingList};
use crate::settings::Settings;

pub(super) async fn run(mut launch: Launch<Settings>) -> Result<(), Failure> {
    let settings = &launch.settings;
    let mut signals = Signals::listen()?;
    let ports = Ports::bind(settings.listen, &settings.serve, settings.metrics_listen)?;
    let agent = Agent::new(settings, ports.proxy.address(), true)?;
    let state_dir = program::state_dir(settings.state_dir.as_ref())?;
    let names = settings.decrypted_names();
    let authority = match names.is_empty() {
        true => None,
        false => Some(stored::open(&state_dir, &names).await.map_err(Failure::runtime)?),
    };
    let missing = tokio::select! {
        missing = agent.configure(settings) => missing,
        () = signals.stop() => return Ok(()),
    };
    // A list's server may only be out of reach for now, as it is while the machine starts.
    let (invalid, unavailable): (Vec<_>, _) =
        missing.into_iter().partition(|list| matches!(list.cause, ListError::Invalid(_)));
    require(&invalid)?;
    report(&unavailable);
    let store = SiteStore::open(&state_dir, &agent.directory);
    let servers = agent.serve(settings, launch.threads, ports, authority)?;
    let server = &servers.proxy;

    let reload = || {
        if launch.reload() {
            let fetched = agent.configure(&launch.settings);
            tokio::spawn(async { report(&fetched.await) });
        }
        if let Err(error) = agent.open_log(&launch.settings) {
            error!("the access log cannot be opened, so the old one stays: {error}");
        }
    };
    store.keep_until(signals.reload_until_stop(reload)).await;
    info!("stopping: finishing the requests in progress");
    tokio::select! {
        _ = server.drain_with_tunnels(launch.settings.drain_timeout) => {}
        () = signals.stop() => {}
    }
    if let unfinished @ 1.. = server.traffic().requests_in_progress() {
        warn!(unfinished, "stopped with requests in progress");
    }
    agent.access_log.flush();
    Ok(())
}

fn report(missing: &[MissingList]) {
    for list in missing {
        error!("{list}; there is no stored copy, so its mirrors are left out until it can be had");
    }
}
