//! What the three programs do alike: the command line, logging, and how they end.

mod failure;
mod generate;
mod logging;
mod output;
mod status_command;
pub mod summary;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Arg, ArgMatches, Command};
use directories::ProjectDirs;
use tracing::level_filters::LevelFilter;
use tracing::{error, info, warn};

pub use self::failure::Failure;
pub use self::logging::print_error;
pub use self::output::print;
use self::summary::Summary;
use crate::config::{Settings, Sources, one, optional, parse};

const LEVELS: &[(&str, LevelFilter)] = &[
    ("error", LevelFilter::ERROR),
    ("warn", LevelFilter::WARN),
    ("info", LevelFilter::INFO),
    ("debug", LevelFilter::DEBUG),
];

#[derive(Clone, Copy, PartialEq)]
enum LogFormat {
    Text,
    Json,
}

const FORMATS: &[(&str, LogFormat)] = &[("text", LogFormat::Text), ("json", LogFormat::Json)];

crate::settings! {
    struct Common {
        /// Worker threads, 1 to 256. By default, one for each core.
        threads: Option<usize> = optional("N", parse::number(1..=256)),
        /// error, warn, info or debug. Only debug names what clients ask for.
        log_level: LevelFilter = one("LEVEL", "info", parse::choice(LEVELS)),
        /// text or json. Logs go to standard error.
        log_format: LogFormat = one("FORMAT", "text", parse::choice(FORMATS)),
    }
}

/// A program's settings, as a whole.
pub trait Program: Settings {
    /// The name of the binary, and of its configuration file.
    const NAME: &str;
    /// The settings that a reload can change.
    const RELOADABLE: &[&str];
    /// Where its status routes listen.
    fn status_address(&self) -> SocketAddr;
    /// Adds the program's own part to the summary of its `/status.json`, which came from `url`.
    fn summarise(status: &[u8], url: &str, summary: &mut Summary) -> serde_json::Result<()>;
    /// Adds the program's description and own subcommands.
    fn describe(command: Command) -> Command;
    /// Rejects settings that are each valid but do not go together.
    fn validate(&self, sources: &mut Sources);
}

/// A valid configuration.
pub struct Launch<P> {
    /// The program's own settings.
    pub settings: P,
    /// How many workers to start.
    pub threads: usize,
    /// The parsed command line, for subcommands.
    pub arguments: ArgMatches,
    sources: Sources,
}

impl<P: Program> Launch<P> {
    fn load(arguments: ArgMatches) -> Result<(Self, Common), Failure> {
        let file = directories().map(|dirs| dirs.config_dir().join(format!("{}.toml", P::NAME)));
        let mut sources = Sources::open(&arguments, file);
        // Otherwise all that the file holds would be reported as missing.
        let is_file_read = !sources.has_problems();
        let settings = P::load(&mut sources);
        let common = Common::load(&mut sources);
        // `status` needs only an address, so it does without what serving would require.
        let is_needed = arguments.subcommand_name() != Some("status");
        if let Some(settings) = settings.as_ref().filter(|_| is_needed && is_file_read) {
            settings.validate(&mut sources);
        }
        match (settings, common, sources.take_problems()) {
            (Some(settings), Some(common), problems) if problems.is_empty() => {
                let cores = || std::thread::available_parallelism().map_or(1, usize::from);
                let threads = common.threads.unwrap_or_else(cores);
                Ok((Self { settings, threads, arguments, sources }, common))
            }
            (.., problems) => Err(Failure::Usage(problems)),
        }
    }

    /// Reads the configuration again, and returns whether it is valid and now in `settings`.
    /// Logs what is wrong with it, and each changed setting that only a restart would apply.
    pub fn reload(&mut self) -> bool {
        let new = match Self::load(self.arguments.clone()) {
            Ok((new, _)) => new,
            Err(failure) => {
                failure.problems().iter().for_each(|problem| error!("{problem}"));
                error!("the old configuration stays in force");
                return false;
            }
        };
        // `self.sources` stays that of the start, which is what these settings still follow.
        for setting in
            new.sources.changed_from(&self.sources).filter(|name| !P::RELOADABLE.contains(name))
        {
            warn!("{setting} has changed, but needs a restart to take effect");
        }
        self.settings = new.settings;
        info!("reloaded the configuration");
        true
    }

    /// The failure for a setting that turns out bad only once it is used.
    pub fn reject(&self, name: &str, cause: impl std::fmt::Display) -> Failure {
        Failure::usage(self.sources.complaint(name, cause))
    }

    /// Prints the settings in force and then `details`: the body of `check`.
    pub fn print_check(&self, details: &str) {
        print(&format!("{}{details}The configuration is valid.\n", self.sources.describe()));
    }
}

fn command<P: Program>() -> Command {
    let config = Arg::new("config").long("config").value_name("FILE").global(true).help(format!(
        "A TOML file whose keys are these flags' names. By default, fareway/{}.toml in the \
         user's configuration directory, if it exists. [env: FAREWAY_CONFIG]",
        P::NAME
    ));
    let check = Command::new("check")
        .about("Validate the flags and files, print what was understood, and exit");
    let command = Command::new(P::NAME)
        .version(env!("CARGO_PKG_VERSION"))
        .max_term_width(100)
        .next_help_heading("Settings")
        .args(P::flags())
        .arg(config)
        .args(Common::flags())
        .subcommand(check)
        .subcommand(
            Command::new("status")
                .about("Say whether the running program works, where its traffic goes, and why"),
        );
    P::describe(command).subcommand(generate::describe())
}

/// Reads the configuration, starts logging and runs `body` on the main thread's runtime.
pub fn main<P: Program>(body: impl AsyncFnOnce(Launch<P>) -> Result<(), Failure>) -> ExitCode {
    let failure = run(body).err();
    for problem in failure.iter().flat_map(Failure::problems) {
        print_error(&format!("{}: error: {problem}", P::NAME));
    }
    logging::flush();
    failure.map_or(ExitCode::SUCCESS, |failure| ExitCode::from(failure.exit_code()))
}

fn run<P: Program>(
    body: impl AsyncFnOnce(Launch<P>) -> Result<(), Failure>,
) -> Result<(), Failure> {
    let arguments = command::<P>().get_matches();
    if let Some(arguments) = arguments.subcommand_matches("generate") {
        print(&generate::run(command::<P>(), arguments)?);
        return Ok(());
    }
    let (launch, mut common) = Launch::<P>::load(arguments)?;
    // `run` shares its standard error with the user's command.
    if launch.arguments.subcommand_name() == Some("run") && launch.sources.is_default("log-level") {
        common.log_level = LevelFilter::WARN;
    }
    logging::start(common.log_level, common.log_format == LogFormat::Json)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = match launch.arguments.subcommand_name() {
        Some("status") => runtime.block_on(status_command::run(&launch.settings)),
        _ => runtime.block_on(body(launch)),
    };
    // A name look-up cannot be cancelled, and must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

fn directories() -> Option<ProjectDirs> {
    ProjectDirs::from("", "", "fareway")
}

/// The directory for stored state: `chosen`, or else the user's.
pub fn state_dir(chosen: Option<&PathBuf>) -> Result<PathBuf, Failure> {
    let usual = || directories().map(|d| d.state_dir().unwrap_or(d.data_local_dir()).to_owned());
    chosen.cloned().or_else(usual).ok_or_else(|| {
        Failure::usage("--state-dir: must be given, as this user has no home directory")
    })
}
