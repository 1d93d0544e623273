//! The wiring: the only module that knows all the others. None of them knows it.

mod agent;
mod command_line;
mod forward_signals;
mod run;
mod serve;
mod trust;

use std::fmt::Write;
use std::process::ExitCode;

use fareway_formats::address::BaseUrl;
use fareway_support::program::{self, Failure, Launch};

use self::agent::{Agent, require};
use crate::settings::Settings;

pub(crate) fn main() -> ExitCode {
    program::main(async |launch: Launch<Settings>| match launch.arguments.subcommand() {
        Some(("run", arguments)) => run::run(&launch, arguments).await,
        Some(("trust", arguments)) => trust::run(&launch, arguments).await,
        Some(_) => check(&launch).await,
        None => serve::run(launch).await,
    })
}

async fn check(launch: &Launch<Settings>) -> Result<(), Failure> {
    let settings = &launch.settings;
    let state_dir = program::state_dir(settings.state_dir.as_ref())?;
    let mut details = format!("Learned lists are kept in {}.\n", state_dir.display());
    let agent = Agent::new(settings, settings.listen, false)?;
    require(&agent.configure_mirrors(settings).await)?;
    for spec in &settings.site {
        let _ = write!(details, "{}", spec.clone().under(&agent.directory.decrypted));
        let site = agent.directory.mirrors.find(spec.name.origin(), &spec.name.join("/"));
        let listed = site.filter(|_| !spec.list_urls.is_empty()).map(|site| site.mirror_urls());
        let is_fetched = |url: &&BaseUrl| spec.mirrors.iter().all(|mirror| mirror.url != **url);
        for url in listed.iter().flatten().filter(is_fetched) {
            let _ = writeln!(details, "    {url}");
        }
    }
    launch.print_check(&details);
    Ok(())
}
