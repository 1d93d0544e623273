//! The server agent's settings.

mod derived;
pub(crate) mod validation;

use std::net::{SocketAddr, SocketAddrV4};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use fareway_formats::address::{BaseUrl, Origin};
use fareway_formats::wire::PRICES;
use fareway_proxy::tls::Roots;
use fareway_support::access_log::{self, Format};
use fareway_support::config::{Invalid, Raw, many, one, optional, parse, switch};
use fareway_support::control::Token;
use ipnet::IpNet;

use crate::backend::BackendAddress;
use crate::peers::{LoadMeasure, Mode, Selector};
use crate::rescue::{self, DnsKey, Thresholds};
use crate::vfs::Source;

const MODES: &[(&str, Mode)] = &[
    ("local", Mode::Local),
    ("forward", Mode::Forward),
    ("redirect", Mode::Redirect),
    ("packets", Mode::Packets),
];
const SELECTORS: &[(&str, Selector)] = &[
    ("inverse", Selector::Inverse),
    ("least-loaded", Selector::LeastLoaded),
    ("hash", Selector::Hash),
    ("capacity", Selector::Capacity),
];

fareway_support::settings! {
    pub(crate) struct Settings {
        /// Where clients connect.
        listen: SocketAddr = one("ADDR", "0.0.0.0:8080", parse::address),
        /// The web server beside this agent. A path in the URL goes before each request's. For a
        /// Unix socket, write unix:PATH.
        backend: Option<BackendAddress> = optional("URL", BackendAddress::from_setting),
        /// The site's logical host[:port], which names its pool. By default, that of --advertise.
        site: Option<String> = optional("NAME", site_name),
        /// This replica's address as clients reach it. By default --listen, unless that is a
        /// wildcard.
        advertise: Option<BaseUrl> = optional("URL", parse::typed),
        /// A member of a fixed replica list, for use with no manager.
        replica: Vec<BaseUrl> = many("URL", parse::typed),
        /// This replica's price w until a manager sets one, 0.001 to 1000. More sheds traffic.
        discount: f64 = one("W", "1", parse::number(PRICES)),
        /// Ask client agents to keep each user on one replica, for sessions held in its memory.
        sticky: bool = switch(),
        /// A pricing manager whose pool to join. Several are tried in turn.
        manager: Vec<BaseUrl> = many("URL", parse::typed),
        /// A file with the secret that the site's agents and manager share. Without one, control
        /// traffic is loopback only.
        token_file: Option<Token> = optional("FILE", Token::from_setting),
        /// How long to steer toward the last target when no manager answers, before the price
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
        /// The longest wait for the link or an overloaded backend; past it comes a 503. By default
        /// 1s for the link, or 2.2s as a burst begins, and 10s for the backend. It does not hold
        /// until the backend is shown to be full, for a rescuer, or for a request of high priority.
        queue_time: Option<Duration> = optional("DURATION", parse::duration("0s", "10m")),
        /// A path, with all beneath it, that goes first in overload and is refused last.
        shed_last: Vec<String> = many("PATH", path_prefix),
        /// A path, with all beneath it, that is refused first.
        shed_first: Vec<String> = many("PATH", path_prefix),
        /// How clients with no agent are spread once this replica is busy: local (they are not),
        /// forward, redirect or packets.
        plain_clients: Mode = one("MODE", "local", parse::choice(MODES)),
        /// The load from which plain clients are passed on; 0 passes all. By default, the load
        /// at which the backend is seen to queue.
        max_load: Option<f64> = optional("N", parse::number(0.0..=1e9)),
        /// What load is: requests (at the backend), connections, cpu (in percent), or a sum such
        /// as requests=1,cpu=0.1.
        load: LoadMeasure = one("MEASURE", "requests", LoadMeasure::from_setting),
        /// Which peer gets a client: inverse (by chance, against load), least-loaded, hash or
        /// capacity. By default inverse, and capacity for an agent with no backend.
        peer_choice: Option<Selector> = optional("NAME", parse::choice(SELECTORS)),
        /// An IPv4 multicast group and port for peers' load, in place of a datagram to each.
        peer_multicast: Option<SocketAddrV4> = optional("ADDR", multicast_group),
        /// The network device that clients' packets arrive on, for --plain-clients packets.
        interface: Option<String> = optional("NAME", device_name),
        /// A manager that acts as the registry of a rescue community.
        community: Vec<BaseUrl> = many("URL", parse::typed),
        /// A file with the community's secret. By default, that of --token-file.
        community_token_file: Option<Token> = optional("FILE", Token::from_setting),
        /// The period of the rescue control.
        rescue_interval: Duration = one("DURATION", "1s", parse::duration("20ms", "1m")),
        /// Percentages of load: under low rescuers are let go, past alert one is called, past high
        /// clients are sent to it, and past cutoff of its allowance another is called.
        rescue_thresholds: Thresholds =
            one("LEVELS", "low=10,alert=50,high=75,cutoff=90", Thresholds::from_setting),
        /// How long rescuers may cache a public response that does not say.
        rescue_max_age: Duration = one("DURATION", "10s", parse::duration("0s", "24h")),
        /// The ports on which other sites may be served. By default, any free ones.
        rescue_ports: Option<RangeInclusive<u16>> = optional("FIRST-LAST", rescue::port_range),
        /// How long an alias still sends clients back after its rescue has ended.
        alias_life: Duration = one("DURATION", "6h", parse::duration("0s", "30d")),
        /// The most memory for other sites' content.
        cache_memory: u64 = one("SIZE", "64MB", parse::size),
        /// The most disk space for other sites' large files.
        cache_disk: u64 = one("SIZE", "1GB", parse::size),
        /// Where those files go, and the responses of slow clients. By default, the system's
        /// temporary directory.
        cache_dir: Option<PathBuf> = optional("DIR", parse::path),
        /// A DNS server that takes updates. With it, an alias is a host name and not a port.
        dns_server: Option<SocketAddr> = optional("ADDR", parse::address),
        /// The zone that aliases, and round-robin records, are put in.
        dns_zone: Option<String> = optional("ZONE", zone_name),
        /// The TSIG key for the updates, as tsig-keygen writes it.
        dns_key_file: Option<DnsKey> = optional("FILE", DnsKey::from_setting),
        /// Add rescuers' addresses to the site's own name. Only for a site with no HTTPS and no
        /// logins, which a rescuer cannot serve.
        dns_round_robin: bool = switch(),
        /// A file to append a line to for each request, or - for standard output.
        access_log: Option<PathBuf> = optional("FILE", parse::path),
        /// How those lines are written: text or json.
        access_log_format: Format = one("FORMAT", "text", parse::choice(access_log::FORMATS)),
        /// The site's certificate chain (PEM). With it, --listen speaks TLS, unless --tls-listen
        /// is given. Of several, a client gets the one for the name that it asks for, or else the
        /// first.
        tls_cert: Vec<PathBuf> = many("FILE", parse::path),
        /// The private key (PEM) of each --tls-cert, in the same order. By default it is in that
        /// file.
        tls_key: Vec<PathBuf> = many("FILE", parse::path),
        /// Certificate authorities (PEM), of which one must have signed each client's certificate.
        /// The backend is told who that was in X-Forwarded-Client-Cert.
        client_ca: Option<PathBuf> = optional("FILE", parse::path),
        /// A second address for TLS, which leaves --listen plain.
        tls_listen: Option<SocketAddr> = optional("ADDR", parse::address),
        /// The directory of an ACME authority, such as https://acme-v02.api.letsencrypt.org/directory,
        /// whose terms this accepts. It gives the certificate for --tls-listen, with the names in
        /// --site and --advertise.
        acme: Option<BaseUrl> = optional("URL", parse::typed),
        /// Where the ACME account, the certificate and their keys are kept. By default, the user's
        /// state directory.
        state_dir: Option<PathBuf> = optional("DIR", parse::path),
        /// Redirect plain HTTP to HTTPS, at the port in --site or else 443.
        redirect_http: bool = switch(),
        /// Where to answer HAProxy's agent check, with a weight of 100%/w.
        agent_check: Option<SocketAddr> = optional("ADDR", parse::address),
        /// Add the endpoint-load-metrics header, from which Envoy takes a weight of capacity/w.
        load_metrics: bool = switch(),
        /// Where the status routes listen.
        admin: SocketAddr = one("ADDR", "127.0.0.1:7881", parse::address),
        /// A host name that the status routes answer to, besides localhost and IP addresses.
        status_host: Vec<String> = many("NAME", parse::typed),
        /// A proxy before this agent, whose Forwarded, X-Forwarded-* and Priority headers are
        /// believed.
        trust_forwarded: Vec<IpNet> = many("NETWORK", parse::network),
        /// Connections from --trust-forwarded networks begin with a PROXY header, version 1 or 2.
        proxy_protocol: bool = switch(),
        /// A path that the backend must answer with a status under 400 to count as up. By
        /// default it need only accept connections.
        health_path: Option<String> = optional("PATH", absolute_path),
        /// The failed checks in a row that take the backend out of service. There are two a second.
        health_fall: u32 = one("N", "3", parse::number(1..=1000)),
        /// The good checks in a row that bring it back.
        health_rise: u32 = one("N", "2", parse::number(1..=1000)),
        /// Certificate authorities (PEM) to trust besides the system's.
        ca_file: Option<Roots> = optional("FILE", |raw| Roots::read(&raw.path(raw))),
        /// How long the backend may take to accept a connection.
        connect_timeout: Duration = one("DURATION", "3s", parse::duration("10ms", "10m")),
        /// How long the backend may be silent before it answers.
        response_timeout: Duration = one("DURATION", "2m", parse::duration("100ms", "24h")),
        /// How long a body or a WebSocket may be silent.
        idle_timeout: Duration = one("DURATION", "10m", parse::duration("100ms", "7d")),
        /// How long requests in progress get to finish on SIGTERM.
        drain_timeout: Duration = one("DURATION", "30s", parse::duration("0s", "24h")),
        /// How long requests in progress and WebSockets stay with the old process after SIGUSR2.
        upgrade_timeout: Duration = one("DURATION", "24h", parse::duration("0s", "30d")),
        /// The most memory for request bodies of up to 256 KiB, which are read whole before the
        /// backend is asked. Past it they stream. HTTP/2 uploads that wait may hold as much again.
        buffer_memory: u64 = one("SIZE", "64MB", parse::size),
        /// The most space in --cache-dir for responses that clients are slow to read, at up to
        /// 64 MiB each. Past it they stream.
        buffer_disk: u64 = one("SIZE", "1GB", parse::size),
        /// The most client connections at once.
        max_connections: usize = one("N", "16384", parse::number(1..=10_000_000)),
    }
}

fn site_name(raw: &Raw) -> Result<String, Invalid> {
    Origin::parse(raw, false)
        .map(|origin| origin.authority())
        .map_err(|cause| format!("must be host[:port]; {cause}").into())
}

fn zone_name(raw: &Raw) -> Result<String, Invalid> {
    let origin =
        Origin::parse(raw, false).ok().filter(|origin| origin.ip().is_none() && !raw.contains(':'));
    origin.map(|origin| origin.host().into()).ok_or_else(|| "must be a domain name".into())
}

fn multicast_group(raw: &Raw) -> Result<SocketAddrV4, Invalid> {
    let group = raw
        .parse()
        .ok()
        .filter(|group: &SocketAddrV4| group.ip().is_multicast() && group.port() > 0);
    group.ok_or_else(|| "must be a multicast address and a port, such as 239.255.78.80:7883".into())
}

fn device_name(raw: &Raw) -> Result<String, Invalid> {
    let valid = (1..16).contains(&raw.len())
        && raw.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    if valid {
        Ok(raw.to_string())
    } else {
        Err("must be the name of a network device, such as eth0".into())
    }
}

fn absolute_path(raw: &Raw) -> Result<String, Invalid> {
    let valid = raw.starts_with('/') && raw.parse::<http::Uri>().is_ok();
    if valid { Ok(raw.to_string()) } else { Err("must be a path that starts with /".into()) }
}

fn path_prefix(raw: &Raw) -> Result<String, Invalid> {
    if raw.contains(['?', '*', '#']) || !raw.is_ascii() {
        return Err(
            "must be a percent-encoded path with no query or wildcard, such as /checkout".into()
        );
    }
    absolute_path(raw)
}
