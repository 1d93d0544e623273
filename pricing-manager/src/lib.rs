//! Fareway's pricing manager: keeps each site's replica list, and moves the replicas' discount
//! factors until the load meets the operator's targets. It is never on a request's path.
//!
//! The `ledger` of pools makes every decision and does no I/O; `manager` feeds it messages and
//! time, and stores it.

mod ledger;
mod manager;
mod measure;
mod orders;
mod pool;
mod registry;
mod settings;
mod status;
mod stored;

use std::process::ExitCode;
use std::sync::Arc;

use fareway_shared::program::{self, Failure, Launch};
use fareway_shared::proxy::{Limits, Listener, Server, Traffic};
use fareway_shared::signals::Signals;
use tracing::info;

use crate::manager::{Desk, Manager};
use crate::settings::Settings;

/// Runs the program with the process's arguments.
pub fn main() -> ExitCode {
    program::main(async |launch: Launch<Settings>| match launch.arguments.subcommand() {
        Some(("check", _)) => check(&launch),
        Some(("measure", arguments)) => measure::run(arguments, launch.settings.upstreams()).await,
        Some((order, arguments)) => orders::send(order, arguments, &launch.settings).await,
        None => serve(launch).await,
    })
}

fn check(launch: &Launch<Settings>) -> Result<(), Failure> {
    let state_dir = program::state_dir(launch.settings.state_dir.as_ref())?;
    let balance = launch.settings.goals().describe();
    launch.print_check(&format!("State is kept in {}.\n{balance}\n", state_dir.display()));
    Ok(())
}

async fn serve(launch: Launch<Settings>) -> Result<(), Failure> {
    let settings = &launch.settings;
    let mut signals = Signals::listen()?;
    let listener = Listener::bind(settings.listen, "--listen")?;
    let address = listener.address();

    let manager = Arc::new(Manager::open(settings, Traffic::new(launch.threads))?);
    let limits = Limits { connections: 65_536, ..Limits::default() };
    let server = Server::start(&manager.traffic, limits, || Desk(manager.clone()))?;
    server.listen(listener)?;
    info!(%address, "listening");

    tokio::select! {
        () = manager.keep_time() => {}
        () = manager.keep_stored() => {}
        () = signals.stop() => info!("stopping"),
    }
    manager.store().await;
    Ok(())
}
