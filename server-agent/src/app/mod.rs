//! The wiring: the only module that knows all the others. None of them knows it.
//!
//! `pipeline` is the order of the stages, `parts` builds them, and `serve` is the agent's life from
//! start to stop.

mod command_line;
mod commands;
mod extensions;
mod parts;
mod pipeline;
mod serve;
mod ticker;

use std::process::ExitCode;

use fareway_support::program::{self, Launch};

pub use self::extensions::Extensions;
use crate::settings::Settings;

impl Extensions {
    /// Runs the server agent with the process's arguments.
    #[must_use]
    pub fn main(self) -> ExitCode {
        program::main(async |launch: Launch<Settings>| {
            let chosen = self.choose(&launch)?;
            match launch.arguments.subcommand() {
                Some(("calibrate", arguments)) => {
                    commands::calibrate::run(&launch.settings, arguments).await
                }
                Some(_) => commands::check::run(&launch, &*chosen.policy).await,
                None => serve::run(launch, chosen).await,
            }
        })
    }
}
