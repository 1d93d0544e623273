//! The client agent's settings.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use fareway_proxy::tls::{self, Roots};
use fareway_proxy::watched::Watched;
use fareway_proxy::{Connector, Parent, Timeouts};
use fareway_routing::{Estimator, Rule};
use fareway_support::access_log::{self, Format};
use fareway_support::config::{Invalid, many, one, optional, parse};
use ipnet::IpNet;

use crate::mirrors::pins::Pattern;
use crate::mirrors::spec::SiteSpec;
use crate::names::{DecryptedName, DecryptedNames, TlsName};
use crate::proxy::{Access, Credentials, Options, Served};
use crate::site::{SiteOptions, Tuning, Tunings};

#[derive(Clone, Copy)]
pub(crate) enum Method {
    Predictive,
    Window,
}

const ESTIMATORS: &[(&str, Method)] =
    &[("predictive", Method::Predictive), ("window", Method::Window)];

fareway_support::settings! {
    pub(crate) struct Settings {
        /// Where to listen. Beyond loopback, --allow or --credentials-file is required.
        listen: SocketAddr = one("ADDR", "127.0.0.1:7880", parse::address),
        /// The exponent in 1/(w·T)^k, 0 or more. 0 spreads requests evenly; more favours the
        /// fastest replica more.
        k: f64 = one("NUMBER", "6", parse::number(0.0..=1e6)),
        /// The least chance of each live replica, 0 to 1. More notices a faster replica sooner,
        /// and sends more requests to slow ones. By default 0.002, and 0.006 for all together; with
        /// the window estimator, 0.005 and 0.05.
        min_probability: Option<f64> = optional("P", parse::number(0.0..=1.0)),
        /// How T is estimated: predictive (unloaded time plus queueing) or window (the mean of the
        /// last batch).
        estimator: Method = one("NAME", "predictive", parse::choice(ESTIMATORS)),
        /// How many requests make one batch of the window estimator.
        window: u32 = one("N", "20", parse::number(1..=1_000_000)),
        /// A site's replicas. NAME is host[:port][/prefix]. Besides URLs, the list may hold @FILE
        /// or @URL (a plain, apt, pacman or Metalink list), dns:URL (every address of its host),
        /// +service (they are an application's own servers, and not mirrors), +credentials (mirrors
        /// get cookies and passwords), +sticky (stay with one), +hedge (copy late requests),
        /// +cleartext (decrypted requests may go to http addresses), and +NAME=VALUE for affinity,
        /// connect-timeout, response-timeout, idle-timeout, retries, retry-on, health-path, warm-up
        /// and zone.
        site: Vec<SiteSpec> = many("NAME=URL,URL,…", SiteSpec::from_setting),
        /// A further port that is the site NAME, for programs that take an address and no proxy.
        /// Beyond loopback, --allow is required.
        serve: Vec<Served> = many("ADDR=NAME", Served::from_setting),
        /// This agent's zone. Where a site's +zone has it, the replicas there are preferred.
        zone: Option<String> = optional("NAME", parse::typed),
        /// How often a list given as @URL is fetched again, unless its server asks for sooner.
        list_refresh: Duration = one("DURATION", "1h", parse::duration("1s", "30d")),
        /// An HTTPS site whose tunnels are routed by the list at its /.well-known/replicas.
        /// *.DOMAIN stands for every host under it, each of which is asked on first use.
        tls_site: Vec<TlsName> = many("HOST[:PORT]", TlsName::from_setting),
        /// A host whose TLS the agent ends, on any port, so as to route each request. *.DOMAIN stands
        /// for every host under it. Programs must trust the agent's authority: see the trust and run
        /// commands.
        decrypt: Vec<DecryptedName> = many("HOST", DecryptedName::from_setting),
        /// Paths that stay with one replica for a while; * matches anything. By default, the
        /// index files of apt, dnf, pacman, apk and git. "none" pins nothing.
        pin: Vec<Pattern> = many("PATTERN", parse::typed),
        /// Copies of requests whose replica is dead, or that are late at a site with +hedge, as a
        /// share of all requests, 0 to 1. 0 allows none.
        hedge_budget: f32 = one("SHARE", "0.1", parse::number(0.0..=1.0)),
        /// Repeats of failed requests, as a share of all requests, 0 to 1.
        retry_budget: f32 = one("SHARE", "0.2", parse::number(0.0..=1.0)),
        /// How often a learned list is checked with the site's own address.
        confirm_every: Duration = one("DURATION", "5m", parse::duration("100ms", "7d")),
        /// Where lists and the local authority are kept. By default, the user's state directory.
        state_dir: Option<PathBuf> = optional("DIR", parse::path),
        /// A proxy to send everything through: http://[user:password@]host:port. The
        /// environment's proxy variables are ignored.
        parent_proxy: Option<Parent> = optional("URL", parse::typed),
        /// Certificate authorities (PEM) to trust besides the system's.
        ca_file: Option<Roots> = optional("FILE", |raw| Roots::read(&raw.path(raw))),
        /// A certificate chain (PEM) to show to the replicas of +service sites that ask for one.
        client_cert: Option<PathBuf> = optional("FILE", parse::path),
        /// Its private key (PEM). By default it is in that file.
        client_key: Option<PathBuf> = optional("FILE", parse::path),
        /// A file to append a line to for each request or tunnel, or - for standard output.
        access_log: Option<PathBuf> = optional("FILE", parse::path),
        /// How those lines are written: text or json.
        access_log_format: Format = one("FORMAT", "text", parse::choice(access_log::FORMATS)),
        /// A further port with /healthz and /metrics and nothing else, open to anyone who can reach it.
        metrics_listen: Option<SocketAddr> = optional("ADDR", parse::address),
        /// An address or network that may use the proxy. By default, only this machine may.
        allow: Vec<IpNet> = many("NETWORK", parse::network),
        /// A file of user:password lines. Clients outside --allow must give one of them.
        credentials_file: Option<Credentials> = optional("FILE", Credentials::from_setting),
        /// A host name that the status routes answer to, besides localhost and IP addresses.
        status_host: Vec<String> = many("NAME", parse::typed),
        /// How long a server may take to accept a connection.
        connect_timeout: Duration = one("DURATION", "10s", parse::duration("10ms", "10m")),
        /// How long a server may be silent before it answers.
        response_timeout: Duration = one("DURATION", "5m", parse::duration("100ms", "24h")),
        /// How long a body or a tunnel may be silent.
        idle_timeout: Duration = one("DURATION", "1h", parse::duration("100ms", "7d")),
        /// How long requests in progress and tunnels in use get when the agent stops.
        drain_timeout: Duration = one("DURATION", "30s", parse::duration("0s", "24h")),
        /// The most client connections at once.
        max_connections: usize = one("N", "16384", parse::number(1..=10_000_000)),
        /// The most learned sites; those unused for longest are forgotten first.
        max_sites: usize = one("N", "100000", parse::number(1..=10_000_000)),
    }
}

impl Settings {
    pub(crate) fn decrypted_names(&self) -> DecryptedNames {
        DecryptedNames::new(&self.decrypt)
    }

    pub(crate) fn tunings(&self, decrypted: DecryptedNames) -> Tunings {
        let estimator = match self.estimator {
            Method::Predictive => Estimator::Predictive,
            Method::Window => Estimator::Window(self.window),
        };
        let usual = Tuning {
            rule: Rule { k: self.k, min_probability: self.min_probability, estimator },
            hedge_share: self.hedge_budget,
            retry_share: self.retry_budget,
            confirm_every: self.confirm_every,
            zone: self.zone.as_deref().map(Arc::from),
            ..Tuning::default()
        };
        let served = self.serve.iter().map(|served| (served.name.clone(), Arc::default()));
        let with_options = self.site.iter().filter(|spec| spec.options != SiteOptions::default());
        let with_options =
            with_options.map(|spec| (spec.name.clone(), spec.options.clone().into()));
        let named = Arc::new(served.chain(with_options).collect());
        Tunings { usual, timeouts: self.timeouts(), named, decrypted }
    }

    pub(crate) fn proxy_options(&self, tunings: Tunings) -> Options {
        Options {
            access: Access {
                networks: self.allow.clone(),
                credentials: self.credentials_file.clone(),
            },
            pins: Pattern::or_usual(&self.pin),
            status_hosts: self.status_host.clone(),
            tunings,
        }
    }

    fn timeouts(&self) -> Timeouts {
        Timeouts {
            connect: self.connect_timeout,
            response: self.response_timeout,
            idle: self.idle_timeout,
        }
    }

    /// The error is that of `--client-cert`.
    pub(crate) fn connector(&self) -> Result<Connector, Invalid> {
        let mut roots = self.ca_file.clone().unwrap_or_default();
        if let Some(chain) = &self.client_cert {
            let files = vec![chain.clone(), self.client_key.as_ref().unwrap_or(chain).clone()];
            let identity = Watched::new(files, |files| tls::read_identity(&files[0], &files[1]))?;
            roots = roots.presenting_to_services(identity);
        }
        let parent = self.parent_proxy.clone();
        Ok(Connector { timeouts: self.timeouts(), roots, parent, own: Vec::new() })
    }
}
