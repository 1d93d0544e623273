//! The server agent's settings.

use std::net::SocketAddr;
use std::path::PathBuf;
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

use crate::commands::{calibrate, check};
use crate::tls::{self, Certificate};
use crate::vfs::Source;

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
        /// The outbound rate that this replica can carry, such as 10Mbit/s. Output is held to 90%
        /// of it: by lighter versions, then by waiting, then by refusing.
        bandwidth_cap: Option<f64> = optional("RATE", parse::rate),
        /// A servermanifest that maps paths to versions of content. Several are merged.
        manifest: Vec<Source> = many("FILE_OR_URL", Source::from_setting),
        /// How a mapped path's URLs are ordered: adaptive, classic, random, round-robin,
        /// weighted-round-robin, least-connections, weighted-least-connections, fastest-response,
        /// bandwidth, client-hash, url-hash or lard.
        policy: String = one("NAME", "adaptive", parse::typed),
        /// A further resource to watch: cpu.
        monitor: Vec<String> = many("NAME", parse::typed),
        /// The weight of the bandwidth rank in the classic policy.
        bandwidth_weight: f64 = one("NUMBER", "1", parse::number(0.0..=1e6)),
        /// The weight of the load rank in the classic policy.
        load_weight: f64 = one("NUMBER", "1", parse::number(0.0..=1e6)),
        /// The longest wait for the link or the backend; past it comes a 503. By default 1s with
        /// a manifest or a cap, and otherwise 10s.
        queue_time: Option<Duration> = optional("DURATION", parse::duration("0s", "10m")),
        /// A file to append a line to for each request, or - for standard output.
        access_log: Option<PathBuf> = optional("FILE", parse::path),
        /// The site's certificate chain (PEM). With it, --listen speaks TLS, unless --tls-listen
        /// is given.
        tls_cert: Option<PathBuf> = optional("FILE", parse::path),
        /// The certificate's private key (PEM). By default it is in --tls-cert.
        tls_key: Option<PathBuf> = optional("FILE", parse::path),
        /// A second address for TLS, which leaves --listen plain.
        tls_listen: Option<SocketAddr> = optional("ADDR", parse::address),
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
        if self.backend.is_none() && self.manifest.is_empty() {
            sources.reject("backend", "is required, unless there is a --manifest");
        }
        match self.certificate_files().map(Certificate::load) {
            Some(Err(cause)) => sources.reject("tls-cert", cause),
            None if self.tls_key.is_some() || self.tls_listen.is_some() => {
                sources.reject("tls-cert", "is required with --tls-key and --tls-listen");
            }
            _ => {}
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
        let scheme =
            if self.tls_cert.is_some() && self.tls_listen.is_none() { "https" } else { "http" };
        let own =
            || format!("{scheme}://{bound}").parse().ok().filter(|_| !bound.ip().is_unspecified());
        let url: BaseUrl = self.advertise.clone().or_else(own)?;
        Some(Identity { site: self.site.clone().unwrap_or_else(|| url.origin().authority()), url })
    }

    pub(crate) fn certificate_files(&self) -> Option<tls::Files> {
        let chain = self.tls_cert.as_ref()?;
        Some([chain.clone(), self.tls_key.as_ref().unwrap_or(chain).clone()])
    }

    pub(crate) fn queue_time(&self) -> Duration {
        let has_plan = self.bandwidth_cap.is_some() || !self.manifest.is_empty();
        self.queue_time.unwrap_or(Duration::from_secs(if has_plan { 1 } else { 10 }))
    }

    pub(crate) fn connector(&self, own: Vec<SocketAddr>) -> Connector {
        Connector {
            timeouts: Timeouts {
                connect: self.connect_timeout,
                response: self.response_timeout,
                idle: self.idle_timeout,
            },
            roots: self.ca_file.clone().unwrap_or_default(),
            parent: None,
            own,
        }
    }
}
