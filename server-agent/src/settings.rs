//! The server agent's settings.

use std::net::SocketAddr;
use std::time::Duration;

use clap::Command;
use fareway_shared::address::{BaseUrl, Origin};
use fareway_shared::config::{Raw, Sources, many, one, optional, parse, switch};
use fareway_shared::control::Token;
use fareway_shared::fields::{DISCOUNTS, MAX_REPLICAS};
use fareway_shared::program::Program;
use fareway_shared::proxy::tls::Roots;
use fareway_shared::proxy::{Connector, Timeouts};
use ipnet::IpNet;

fareway_shared::settings! {
    pub(crate) struct Settings {
        /// Where clients connect.
        listen: SocketAddr = one("ADDR", "0.0.0.0:8080", parse::address),
        /// The web server beside this agent. A path in the URL goes before each request's.
        backend: Option<BaseUrl> = optional("URL", parse::typed),
        /// The site's logical host[:port], which names its pool. By default, that of --advertise.
        site: Option<String> = optional("NAME", site_name),
        /// This replica's address as clients reach it. By default --listen, unless that is a
        /// wildcard.
        advertise: Option<BaseUrl> = optional("URL", parse::typed),
        /// A member of a fixed replica list, for use with no manager.
        replica: Vec<BaseUrl> = many("URL", parse::typed),
        /// This replica's factor w until a manager sets one, 0.001 to 1000. More sheds traffic.
        discount: f64 = one("W", "1", parse::number(DISCOUNTS)),
        /// Ask client agents to keep each user on one replica, for sessions held in its memory.
        sticky: bool = switch(),
        /// A pricing manager whose pool to join. Several are tried in turn.
        manager: Vec<BaseUrl> = many("URL", parse::typed),
        /// A file with the secret that the site's agents and manager share. Without one, control
        /// traffic is loopback only.
        token_file: Option<Token> = optional("FILE", Token::from_setting),
        /// How long to steer toward the last target when no manager answers, before the factor
        /// eases back to 1.
        manager_grace: Duration = one("DURATION", "30s", parse::duration("0s", "24h")),
        /// Requests a second that this replica can carry.
        capacity: Option<f64> = optional("REQUESTS_PER_SECOND", parse::number(0.01..=1e9)),
        /// Where the status routes listen.
        admin: SocketAddr = one("ADDR", "127.0.0.1:7881", parse::address),
        /// A host name that the status routes answer to, besides localhost and IP addresses.
        status_host: Vec<String> = many("NAME", parse::typed),
        /// A proxy before this agent, whose Forwarded and X-Forwarded-* fields are believed.
        trust_forwarded: Vec<IpNet> = many("NETWORK", parse::network),
        /// A path that the backend must answer with a status under 400 to count as up. By
        /// default it need only accept connections.
        health_path: Option<String> = optional("PATH", absolute_path),
        /// Certificate authorities (PEM) to trust besides the system's.
        ca_file: Option<Roots> = optional("FILE", Roots::from_setting),
        /// How long the backend may take to accept a connection.
        connect_timeout: Duration = one("DURATION", "3s", parse::duration("10ms", "10m")),
        /// How long the backend may be silent before it answers.
        response_timeout: Duration = one("DURATION", "2m", parse::duration("100ms", "24h")),
        /// How long a body or a WebSocket may be silent.
        idle_timeout: Duration = one("DURATION", "10m", parse::duration("100ms", "7d")),
        /// How long requests in progress get to finish on SIGTERM.
        drain_timeout: Duration = one("DURATION", "30s", parse::duration("0s", "24h")),
        /// The most client connections at once.
        max_connections: usize = one("N", "16384", parse::number(1..=10_000_000)),
    }
}

fn site_name(raw: &Raw) -> Result<String, String> {
    Origin::parse(raw, false)
        .map(|origin| origin.authority())
        .map_err(|cause| format!("must be host[:port]; {cause}"))
}

fn absolute_path(raw: &Raw) -> Result<String, String> {
    let valid = raw.starts_with('/') && raw.parse::<http::Uri>().is_ok();
    if valid { Ok(raw.to_string()) } else { Err("must be a path that starts with /".into()) }
}

/// Which replica of which site an agent is.
#[derive(Clone)]
pub(crate) struct Identity {
    pub(crate) site: String,
    pub(crate) url: BaseUrl,
}

impl Program for Settings {
    const NAME: &str = "server-agent";

    fn describe(command: Command) -> Command {
        command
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
        if self.backend.is_none() {
            sources.reject("backend", "is required: the URL of the web server beside this agent");
        }
        if self.replica.len() > MAX_REPLICAS {
            sources.reject("replica", format!("may be given at most {MAX_REPLICAS} times"));
        }
        if !self.manager.is_empty() && !self.replica.is_empty() {
            sources.reject("replica", "cannot go with --manager, which keeps the list");
        }
        if !self.manager.is_empty() && self.advertise.is_none() && self.listen.ip().is_unspecified()
        {
            sources.reject("advertise", "is required with --manager when --listen is a wildcard");
        }
        if self.token_file.is_none() && self.manager.iter().any(|url| !url.origin().is_loopback()) {
            sources.reject("manager", "is not on loopback, so --token-file is required");
        }
    }
}

impl Settings {
    /// `None` when there is no telling how clients reach the agent that is `bound` here.
    pub(crate) fn identity(&self, bound: SocketAddr) -> Option<Identity> {
        let own =
            || format!("http://{bound}").parse().ok().filter(|_| !bound.ip().is_unspecified());
        let url: BaseUrl = self.advertise.clone().or_else(own)?;
        Some(Identity { site: self.site.clone().unwrap_or_else(|| url.origin().authority()), url })
    }

    pub(crate) fn connector(&self, own: SocketAddr) -> Connector {
        Connector {
            timeouts: Timeouts {
                connect: self.connect_timeout,
                response: self.response_timeout,
                idle: self.idle_timeout,
            },
            roots: self.ca_file.clone().unwrap_or_default(),
            parent: None,
            own: vec![own],
        }
    }
}
