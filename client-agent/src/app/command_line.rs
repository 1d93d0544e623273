//! The program's name, what a reload can change, and which settings go together.

use std::collections::HashSet;
use std::ffi::OsString;
use std::net::SocketAddr;

use clap::{Arg, Command, value_parser};
use fareway_support::config::Sources;
use fareway_support::program::Program;
use fareway_support::program::summary::Summary;

use crate::settings::Settings;
use crate::status::summary;

impl Program for Settings {
    const NAME: &str = "client-agent";
    const RELOADABLE: &[&str] = &[
        "k",
        "min-probability",
        "estimator",
        "window",
        "site",
        "list-refresh",
        "tls-site",
        "pin",
        "hedge-budget",
        "retry-budget",
        "confirm-every",
        "allow",
        "credentials-file",
        "status-host",
        "max-sites",
        "zone",
        "access-log",
        "access-log-format",
        "drain-timeout",
    ];

    fn summarise(status: &[u8], url: &str, out: &mut Summary) -> serde_json::Result<()> {
        serde_json::from_slice(status).map(|status| summary::write(status, url, out))
    }

    fn status_address(&self) -> SocketAddr {
        self.listen
    }

    fn describe(command: Command) -> Command {
        let words = Arg::new("command")
            .value_name("COMMAND")
            .help("The command and its arguments")
            .required(true)
            .num_args(1..)
            .trailing_var_arg(true)
            .value_parser(value_parser!(OsString));
        let run = Command::new("run")
            .about("Run a command with a private agent as its proxy, and exit with its status")
            .after_help(
                "The command gets http_proxy, https_proxy and FAREWAY_URL, the agent's address. \
                 With --decrypt, it also trusts a temporary authority, through SSL_CERT_FILE and the \
                 like.",
            )
            .arg(words);
        command
            .subcommand(run)
            .subcommand(super::trust::describe())
            .about("A local proxy that sends each request to the replica that will answer soonest")
            .after_help(
                "Examples:\n  \
                 client-agent\n  \
                 client-agent --site deb.test/debian=http://a.test/debian,http://b.test/pub/debian\n  \
                 curl --proxy http://127.0.0.1:7880 http://deb.test/debian/README\n  \
                 curl http://127.0.0.1:7880/deb.test/debian/README\n  \
                 client-agent run --site deb.test/debian=@mirrors.txt -- apt-get update",
            )
    }

    fn validate(&self, sources: &mut Sources) {
        let guarded = !self.allow.is_empty() || self.credentials_file.is_some();
        if !self.listen.ip().is_loopback() && !guarded {
            let cause =
                "beyond loopback this would be an open proxy; add --allow or --credentials-file";
            sources.reject("listen", cause);
        }
        if self.allow.is_empty() && self.serve.iter().any(|one| !one.address.ip().is_loopback()) {
            sources.reject("serve", "beyond loopback it needs --allow, to say who may use it");
        }
        if self.client_key.is_some() && self.client_cert.is_none() {
            sources.reject("client-key", "needs --client-cert");
        }
        if let Err(cause) = self.connector() {
            sources.reject("client-cert", cause);
        }
        let mut names = HashSet::new();
        for site in self.site.iter().filter(|site| !names.insert(&site.name)) {
            sources.reject(
                "site",
                format!("{} is given twice; put its mirrors in one list", site.name),
            );
        }
    }
}
