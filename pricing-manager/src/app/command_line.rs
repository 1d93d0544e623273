//! The program's name, its subcommands, what a reload can change, and which settings go together.

use std::collections::HashSet;
use std::net::SocketAddr;

use clap::Command;
use fareway_support::config::Sources;
use fareway_support::program::Program;
use fareway_support::program::summary::Summary;

use crate::commands::{measure, orders};
use crate::settings::Settings;
use crate::state::pool::Balance;
use crate::status::summary;

impl Program for Settings {
    const NAME: &str = "pricing-manager";
    const RELOADABLE: &[&str] =
        &["target", "balance", "ceiling", "load", "interval", "theta", "tolerance", "status-host"];

    fn summarise(status: &[u8], url: &str, out: &mut Summary) -> serde_json::Result<()> {
        serde_json::from_slice(status).map(|status| summary::write(status, url, out))
    }

    fn status_address(&self) -> SocketAddr {
        self.listen
    }

    fn describe(command: Command) -> Command {
        command
            .subcommand(measure::describe())
            .subcommands(orders::describe())
            .about("Moves the prices of a site's replicas until load meets its targets")
            .after_help(
                "Examples:\n  \
                 pricing-manager\n  \
                 pricing-manager --listen 0.0.0.0:7882 --token-file token \\\n    \
                   --target http://a.test:8080=2 --target http://b.test:8080=3",
            )
    }

    fn validate(&self, sources: &mut Sources) {
        if self.token_file.is_none()
            && self.community_token_file.is_none()
            && !self.listen.ip().is_loopback()
        {
            sources.reject("listen", "is not loopback, so --token-file is required");
        }
        if !self.target.is_empty() && self.balance.is_some_and(|mode| mode != Balance::Shares) {
            sources.reject("balance", "must be shares when --target is given");
        }
        if !self.target.is_empty() && self.target.iter().all(|(_, weight)| *weight == 0.0) {
            sources.reject("target", "at least one weight must be above 0");
        }
        if !self.etcd.is_empty() && self.advertise.is_none() && self.listen.ip().is_unspecified() {
            sources.reject("advertise", "is required with --etcd when --listen is a wildcard");
        }
        if self.etcd_credentials_file.is_some() && self.etcd_logins().count() > 1 {
            sources.reject("etcd-credentials-file", "cannot go with a password in --etcd");
        } else if HashSet::<_>::from_iter(self.etcd_logins()).len() > 1 {
            sources.reject("etcd", "gives different users or passwords for one cluster");
        }
        if self.etcd_key.is_some() && self.etcd_cert.is_none() {
            sources.reject("etcd-cert", "is required with --etcd-key");
        } else if let Err(cause) = self.etcd_upstreams() {
            sources.reject("etcd-cert", cause);
        }
        let mut seen = HashSet::new();
        for (url, _) in self.target.iter().filter(|(url, _)| !seen.insert(url)) {
            sources.reject("target", format!("{url} is given twice"));
        }
    }
}
