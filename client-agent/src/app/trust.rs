//! `client-agent trust`: has programs trust the local authority, or stop.

use clap::{ArgMatches, Command};
use fareway_support::program::{self, Failure, Launch, print, print_error};

use crate::authority::{stored, stores};
use crate::settings::Settings;

pub(super) fn describe() -> Command {
    let command = |name, about| Command::new(name).about(about);
    command("trust", "Have programs trust the local authority for the --decrypt names")
        .subcommand_required(true)
        .subcommand(command("print", "Write its root certificate to standard output, as PEM"))
        .subcommand(command("install", "Add it to the stores of the system, Chromium and Firefox"))
        .subcommand(command("remove", "Undo what install did"))
}

pub(super) async fn run(launch: &Launch<Settings>, arguments: &ArgMatches) -> Result<(), Failure> {
    let settings = &launch.settings;
    if settings.state_dir.is_none() && std::env::var_os("SUDO_USER").is_some() {
        return Err(Failure::usage(
            "run this without sudo, so that it finds your own authority and browsers; it calls \
             sudo itself. For another user's agent, give --state-dir",
        ));
    }
    let state_dir = program::state_dir(settings.state_dir.as_ref())?;
    let names = settings.decrypted_names();
    let open = async || {
        let failure = if names.is_empty() { Failure::usage } else { Failure::runtime };
        stored::open(&state_dir, &names).await.map_err(failure)
    };
    let (mut steps, mut has_failed) = (0, false);
    let mut report = |step: stores::Step| {
        steps += 1;
        has_failed |= step.is_err();
        match step {
            Ok(change) => print(&format!("{change}\n")),
            Err(cause) => print_error(&format!("client-agent: error: {cause}")),
        }
    };
    match arguments.subcommand_name() {
        Some("install") => {
            let authority = open().await?;
            print(&format!("The authority is for {}.\n", authority.names.join(", ")));
            stores::install(&state_dir, &authority.root, &mut report);
            print("Restart any browser that is open. `client-agent trust remove` undoes this.\n");
        }
        Some("remove") => {
            stores::remove(&state_dir, &mut report);
            if steps == 0 {
                print(&format!("No store has an authority from {}.\n", state_dir.display()));
            }
        }
        _ => print(&open().await?.root),
    }
    if has_failed { Err(Failure::Passed(1)) } else { Ok(()) }
}
