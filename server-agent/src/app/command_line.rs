//! The program's name, its subcommands, and what a reload can change.

use std::net::SocketAddr;

use clap::Command;
use fareway_support::config::Sources;
use fareway_support::program::Program;
use fareway_support::program::summary::Summary;

use super::commands::{calibrate, check};
use crate::settings::{Settings, validation};
use crate::status::summary;

impl Program for Settings {
    const NAME: &str = "server-agent";
    const RELOADABLE: &[&str] = &[
        "backend",
        "health-path",
        "health-fall",
        "health-rise",
        "replica",
        "discount",
        "sticky",
        "capacity",
        "manifest",
        "max-load",
        "shed-last",
        "shed-first",
        "access-log",
        "access-log-format",
        "load-metrics",
        "trust-forwarded",
        "status-host",
        "drain-timeout",
        "upgrade-timeout",
    ];

    fn summarise(status: &[u8], _: &str, out: &mut Summary) -> serde_json::Result<()> {
        serde_json::from_slice(status).map(|status| summary::write(status, out))
    }

    fn status_address(&self) -> SocketAddr {
        self.admin
    }

    fn describe(command: Command) -> Command {
        command
            .mut_subcommand("check", check::describe)
            .subcommand(calibrate::describe())
            .about("A reverse proxy that advertises a site's replicas and keeps it answering under load")
            .after_help(
                "Examples:\n  \
                 server-agent --backend http://127.0.0.1:8000 \\\n    \
                   --replica http://a.test:8080 --replica http://b.test:8080\n  \
                 server-agent --backend http://127.0.0.1:8000 --site www.test \\\n    \
                   --advertise http://a.test:8080 --manager http://m.test:7882 --token-file token",
            )
    }

    fn validate(&self, sources: &mut Sources) {
        validation::check(self, sources);
    }
}
