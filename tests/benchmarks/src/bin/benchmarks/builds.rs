//! The builds of Fareway that take turns in one run.

use fareway_rig::Program;
use fareway_simulator::arguments::text_option;

pub(crate) struct Build {
    /// What follows an agent's name in a table.
    pub(crate) label: String,
    /// With a final slash; empty for the build under test.
    directory: String,
}

/// The build under test, and then those of `--builds=NAME=DIRECTORY,…`.
pub(crate) fn all() -> Vec<Build> {
    let other = |item: &str| {
        let (name, directory) = item.split_once('=').expect("--builds takes NAME=DIRECTORY,…");
        let directory = std::fs::canonicalize(directory).expect("a build's directory exists");
        Build { label: format!(" ({name})"), directory: format!("{}/", directory.display()) }
    };
    let own = Build { label: String::new(), directory: String::new() };
    let others = text_option("builds");
    [own].into_iter().chain(others.iter().flat_map(|list| list.split(',')).map(other)).collect()
}

impl Build {
    pub(crate) async fn start(&self, program: &str, arguments: &str) -> Program {
        let admin = if program == "server-agent" { "--admin 127.0.0.1:0" } else { "" };
        let path = format!("{}{program}", self.directory).leak();
        Program::start(path, &format!("--listen 127.0.0.1:0 --threads 1 {admin} {arguments}")).await
    }
}
