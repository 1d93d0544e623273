//! The wiring: the only module that knows all the others. None of them knows it.

mod command_line;
mod serve;

use std::process::ExitCode;

use fareway_support::program::{self, Failure, Launch};

use crate::commands::{measure, orders};
use crate::settings::Settings;

pub(crate) fn main() -> ExitCode {
    program::main(async |launch: Launch<Settings>| match launch.arguments.subcommand() {
        Some(("check", _)) => check(&launch),
        Some(("measure", arguments)) => measure::run(arguments, launch.settings.upstreams()).await,
        Some((order, arguments)) => orders::send(order, arguments, &launch.settings).await,
        None => serve::run(launch).await,
    })
}

fn check(launch: &Launch<Settings>) -> Result<(), Failure> {
    let settings = &launch.settings;
    let place = match &settings.etcd[..] {
        [] => program::state_dir(settings.state_dir.as_ref())?.display().to_string(),
        _ => format!("etcd, under {}", settings.etcd_prefix),
    };
    launch.print_check(&format!("State is kept in {place}.\n{}\n", settings.goals().describe()));
    Ok(())
}
