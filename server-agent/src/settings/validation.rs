//! Which settings go together.

use fareway_formats::address::BaseUrl;
use fareway_formats::wire::MAX_REPLICAS;
use fareway_support::config::Sources;

use super::Settings;
use crate::listen::client_authorities::ClientAuthorities;
use crate::listen::tls::Certificates;
use crate::peers::Mode;

const MAX_SAME_CERTIFICATES: usize = 5;

pub(crate) fn check(settings: &Settings, sources: &mut Sources) {
    let chains = settings.tls_cert.len();
    let keys = settings.tls_key.len();
    if chains > 0 && keys > 0 && chains != keys {
        let cause =
            format!("must be given once for each of the {chains} --tls-cert, or not at all");
        sources.reject("tls-key", cause);
    } else if let Err(cause) = Certificates::load(settings.certificate_files()) {
        sources.reject("tls-cert", cause);
    }
    if let Some(Err(cause)) = settings.client_ca.as_deref().map(ClientAuthorities::load) {
        sources.reject("client-ca", cause);
    }
    if settings.replica.len() > MAX_REPLICAS {
        sources.reject("replica", format!("may be given at most {MAX_REPLICAS} times"));
    }
    for (is_broken, name, cause) in
        [pool, tls, peers, rescue].into_iter().flat_map(|rules| rules(settings))
    {
        if is_broken {
            sources.reject(name, cause);
        }
    }
}

/// Whether a rule is broken, the setting to blame, and what to say.
type Rule = (bool, &'static str, &'static str);

fn is_remote(urls: &[BaseUrl]) -> bool {
    urls.iter().any(|url| !url.origin().is_loopback())
}

fn pool(s: &Settings) -> Vec<Rule> {
    let managed = !s.manager.is_empty();
    let dispatches = matches!(s.plain_clients, Mode::Forward | Mode::Redirect);
    let needs_address = managed || s.plain_clients != Mode::Local;
    vec![
        (
            s.is_dispatcher() && !dispatches,
            "backend",
            "is required, unless there is a --manifest, or --plain-clients is forward or redirect",
        ),
        (
            s.shed_first.iter().any(|path| s.shed_last.contains(path)),
            "shed-first",
            "names a path that --shed-last does too",
        ),
        (
            s.proxy_protocol && s.trust_forwarded.is_empty(),
            "proxy-protocol",
            "needs --trust-forwarded, to name the balancers that send it",
        ),
        (
            managed && !s.replica.is_empty(),
            "replica",
            "cannot go with --manager, which keeps the list",
        ),
        (
            needs_address && s.advertise.is_none() && s.listen.ip().is_unspecified(),
            "advertise",
            "is required with --manager and --plain-clients when --listen is a wildcard",
        ),
        (
            s.token_file.is_none() && is_remote(&s.manager),
            "manager",
            "is not on loopback, so --token-file is required",
        ),
    ]
}

fn tls(s: &Settings) -> Vec<Rule> {
    let has_acme = s.acme.is_some();
    let is_plain = |url: &BaseUrl| !url.origin().is_tls() && !url.origin().is_loopback();
    vec![
        (s.client_ca.is_some() && !s.has_tls(), "client-ca", "needs --tls-cert or --acme"),
        (
            s.client_ca.is_some() && !s.community.is_empty(),
            "client-ca",
            "does not go with --community, whose rescuers serve anyone",
        ),
        (
            s.tls_cert.is_empty() && (!s.tls_key.is_empty() || s.tls_listen.is_some() && !has_acme),
            "tls-cert",
            "is required with --tls-key, and with --tls-listen unless there is --acme",
        ),
        (
            has_acme && s.tls_listen.is_none(),
            "tls-listen",
            "is required with --acme, since the authority's challenges come to --listen in the clear",
        ),
        (
            has_acme && s.site_over_tls().is_none_or(|site| site.ip().is_some()),
            "site",
            "must be a host name with --acme, since the certificate is for that name",
        ),
        (s.acme.as_ref().is_some_and(is_plain), "acme", "must be an https URL"),
        (
            s.redirect_http && s.site.is_none(),
            "site",
            "is required with --redirect-http, since it gives the port to redirect to",
        ),
    ]
}

/// What is allowed, and is probably not what was meant.
pub(crate) fn warnings(s: &Settings) -> Vec<&'static str> {
    let has_list = !s.manager.is_empty() || !s.replica.is_empty();
    let is_advertised_plain = match &s.advertise {
        Some(url) => !url.origin().is_tls(),
        None => !s.replica.iter().any(|url| url.origin().is_tls()),
    };
    let has_acme = s.acme.is_some();
    let warnings = [
        (
            has_list && s.tls_listen.is_some() && is_advertised_plain,
            "this replica is advertised as http, so client agents cannot route HTTPS to it; for that, \
             give an --advertise of https:// and the port of --tls-listen",
        ),
        (
            has_acme && s.replica.len() > 1 && s.token_file.is_none(),
            "with no --token-file, the replicas cannot answer each other's ACME challenges",
        ),
        (
            has_acme && s.replica.len() > MAX_SAME_CERTIFICATES && s.own_names().len() == 1,
            "Let's Encrypt gives five certificates a week for one set of names; give each replica a \
             host name of its own in --advertise",
        ),
    ];
    warnings.into_iter().filter(|(applies, _)| *applies).map(|(_, warning)| warning).collect()
}

fn peers(s: &Settings) -> Vec<Rule> {
    let passes = s.plain_clients != Mode::Local;
    let packets = s.plain_clients == Mode::Packets;
    let leaves_loopback = passes && is_remote(&s.replica) || s.peer_multicast.is_some();
    let has_ipv4 =
        s.advertise.as_ref().is_none_or(|url| url.origin().ip().is_some_and(|ip| ip.is_ipv4()));
    vec![
        (
            passes && s.manager.is_empty() && s.replica.is_empty(),
            "plain-clients",
            "needs peers, from --replica or --manager",
        ),
        (
            leaves_loopback && s.token_file.is_none(),
            "token-file",
            "is required for peers beyond loopback",
        ),
        (packets && !cfg!(target_os = "linux"), "plain-clients", "packets works on Linux only"),
        (packets && s.interface.is_none(), "interface", "is required with --plain-clients packets"),
        (
            packets && !(s.listen.is_ipv4() && s.listen.ip().is_unspecified()),
            "listen",
            "must be 0.0.0.0:PORT with --plain-clients packets",
        ),
        (
            packets && !has_ipv4,
            "advertise",
            "must hold an IPv4 address with --plain-clients packets",
        ),
    ]
}

fn rescue(s: &Settings) -> Vec<Rule> {
    let dns = [s.dns_server.is_some(), s.dns_zone.is_some(), s.dns_key_file.is_some()];
    let host = s.site.as_deref().and_then(|site| site.split(':').next());
    let is_in_zone = host
        .zip(s.dns_zone.as_deref())
        .is_some_and(|(host, zone)| format!(".{host}").ends_with(&format!(".{zone}")));
    vec![
        (
            !s.community.is_empty() && s.bandwidth_cap.is_none(),
            "bandwidth-cap",
            "is required with --community",
        ),
        (
            is_remote(&s.community) && s.community_token().is_none(),
            "community",
            "is not on loopback, so --community-token-file is required",
        ),
        (
            dns.contains(&true) && dns.contains(&false),
            "dns-server",
            "--dns-server, --dns-zone and --dns-key-file go together",
        ),
        (s.dns_round_robin && !is_in_zone, "dns-round-robin", "needs a --site within --dns-zone"),
        (
            s.dns_round_robin
                && s.advertise.as_ref().is_some_and(|url| Some(url.origin().host()) == host),
            "dns-round-robin",
            "makes the site's name lead to rescuers too, so --advertise must be another name",
        ),
        (
            s.cache_dir.as_ref().is_some_and(|directory| !directory.is_dir()),
            "cache-dir",
            "must be a directory",
        ),
    ]
}
