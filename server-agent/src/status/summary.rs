//! What `server-agent status` prints: its load, what it does about that, and who else it works with.

use std::collections::BTreeMap;

use fareway_formats::units::{show_count, show_number, show_rate, show_time};
use fareway_support::program::summary::{Summary, Totals, percent, request_rate};
use serde::Deserialize;

/// The surcharge from which it shows in a price of two decimals.
const VISIBLE_SURCHARGE: f64 = 1.005;

/// The events that are not a plain answer, and the words for them.
const EVENTS: [(&str, &str); 7] = [
    ("lightened", "lightened"),
    ("queued", "queued"),
    ("refused", "refused"),
    ("passed_on", "passed to peers"),
    ("redirected", "sent to rescuers"),
    ("turned_away", "told to ask elsewhere"),
    ("handed_back", "handed back"),
];

#[derive(Deserialize)]
pub(crate) struct Status {
    #[serde(flatten)]
    totals: Totals,
    connections: u64,
    site: Option<String>,
    url: Option<String>,
    list: List,
    manager_connected: Option<bool>,
    manager_trouble: Option<String>,
    #[serde(rename = "discount")]
    base_price: f64,
    surcharge: f64,
    requests_per_second: f64,
    bytes_per_second: f64,
    bandwidth_cap: Option<f64>,
    capacity: Option<f64>,
    utilisation: f64,
    monitors: BTreeMap<String, f64>,
    throttle: f64,
    path_count: u64,
    events: BTreeMap<String, u64>,
    backend: Backend,
    hosts: Vec<Host>,
    peers: Vec<Peer>,
    rescue: Option<Rescue>,
    #[serde(default)]
    certificates: Vec<Certificate>,
    acme_trouble: Option<String>,
}

#[derive(Deserialize)]
struct List {
    replicas: Vec<Member>,
}

#[derive(Deserialize)]
struct Member {
    url: String,
}

#[derive(Deserialize)]
struct Backend {
    url: Option<String>,
    waiting: u64,
    queued: u64,
    limit: Option<u64>,
    service_ms: Option<f64>,
    #[serde(default)]
    shedding: bool,
    #[serde(default)]
    stalled: bool,
}

#[derive(Deserialize)]
struct Host {
    host: String,
    reachable: bool,
}

#[derive(Deserialize)]
struct Peer {
    url: String,
    usable: bool,
}

#[derive(Deserialize)]
struct Rescue {
    state: String,
    candidates: u64,
    rescuers: Vec<Party>,
    origins: Vec<Party>,
}

#[derive(Deserialize)]
struct Party {
    served: f64,
}

#[derive(Deserialize)]
struct Certificate {
    state: String,
    description: String,
}

pub(crate) fn write(status: Status, out: &mut Summary) {
    warn_of_load(&status, out);
    warn_of_others(&status, out);
    out.line(status.totals.to_string());
    out.line("");
    for (label, fact) in [
        ("Replica", replica(&status)),
        ("Traffic", Some(traffic(&status))),
        ("Backend", backend(&status.backend)),
        ("Load", load(&status)),
        ("Price", Some(price(&status))),
        ("Versions", versions(&status)),
        ("Peers", peers(&status.peers)),
        ("Rescue", status.rescue.as_ref().map(rescue)),
        ("So far", events(&status.events)),
    ] {
        if let Some(fact) = fact {
            out.line(format!("{label:<10}{fact}"));
        }
    }
}

fn warn_of_load(status: &Status, out: &mut Summary) {
    let backend = &status.backend;
    if backend.stalled {
        out.warn("the backend has stalled: it answers neither requests nor probes");
    }
    if backend.shedding || backend.queued > 0 {
        out.warn(format!(
            "the backend is overloaded: {} queued{}",
            show_count(backend.queued, "request"),
            if backend.shedding { ", and the excess is refused" } else { "" },
        ));
    }
    if status.path_count > 0 && status.throttle < 1.0 {
        out.warn("demand is near a limit, so lighter versions are being served");
    }
    if status.rescue.as_ref().is_some_and(|rescue| rescue.state == "sos") {
        out.warn("this site has called on others to carry a traffic spike");
    }
}

fn warn_of_others(status: &Status, out: &mut Summary) {
    if status.manager_connected == Some(false) {
        let cause = status.manager_trouble.as_deref().unwrap_or("the agent's log says why");
        out.warn(format!("no manager takes its reports: {cause}"));
    }
    for host in status.hosts.iter().filter(|host| !host.reachable) {
        out.warn(format!("the manifest's host {} is failing", host.host));
    }
    for peer in status.peers.iter().filter(|peer| !peer.usable) {
        out.warn(format!("the peer {} is down", peer.url));
    }
    for certificate in status.certificates.iter().filter(|own| own.state != "valid") {
        out.warn(&certificate.description);
    }
    if let Some(cause) = &status.acme_trouble {
        out.warn(format!("the last order for a certificate failed: {cause}"));
    }
}

fn replica(status: &Status) -> Option<String> {
    let url = status.url.as_ref()?;
    let site = status.site.as_ref().map(|site| format!(" of {site}")).unwrap_or_default();
    let listed = &status.list.replicas;
    let list = match listed.len() as u64 {
        0 => "with no list".into(),
        count if listed.iter().any(|member| member.url == *url) => {
            format!("in a list of {}", show_number(count))
        }
        count => format!("not in the list of {}", show_number(count)),
    };
    Some(format!("{url}{site}, {list}"))
}

fn traffic(status: &Status) -> String {
    let cap = status.bandwidth_cap.map(|cap| format!(" (cap {})", show_rate(cap)));
    format!(
        "{}, {}{}, {}",
        request_rate(status.requests_per_second),
        show_rate(status.bytes_per_second),
        cap.unwrap_or_default(),
        show_count(status.connections, "connection"),
    )
}

fn backend(backend: &Backend) -> Option<String> {
    let mut text = format!("{}, {} in progress", backend.url.as_ref()?, backend.waiting);
    if let Some(limit) = backend.limit {
        text += &format!(" (limit {limit})");
    }
    if let Some(ms) = backend.service_ms {
        text += &format!(", {} a request when not busy", show_time(ms / 1e3));
    }
    Some(text)
}

/// The use of the scarcest resource, if the agent knows of any limit.
fn load(status: &Status) -> Option<String> {
    let utilisation = status.utilisation;
    let backend = status.capacity.map(|capacity| {
        format!("{} of the backend's capacity of {}", percent(utilisation), request_rate(capacity))
    });
    match status.monitors.iter().max_by(|a, b| a.1.total_cmp(b.1)) {
        Some((name, &reading)) if reading >= utilisation || backend.is_none() => {
            Some(format!("{} of the limit on {name}", percent(reading)))
        }
        _ => backend,
    }
}

fn price(status: &Status) -> String {
    let base = status.base_price;
    let reason = if status.surcharge >= VISIBLE_SURCHARGE {
        format!(", raised from {base:.2} by recent overload to send clients elsewhere")
    } else if status.manager_connected == Some(true) {
        ", set by the manager".into()
    } else {
        String::new()
    };
    format!("{:.2}{reason}", base * status.surcharge)
}

fn versions(status: &Status) -> Option<String> {
    let (paths, throttle) = (show_count(status.path_count, "path"), percent(status.throttle));
    (status.path_count > 0).then(|| format!("{paths} in the manifest, throttle {throttle} open"))
}

fn peers(peers: &[Peer]) -> Option<String> {
    let up = peers.iter().filter(|peer| peer.usable).count();
    (!peers.is_empty()).then(|| format!("{up} of {} up", peers.len()))
}

fn rescue(rescue: &Rescue) -> String {
    let carried = |parties: &[Party]| {
        let rate = show_rate(parties.iter().map(|party| party.served).sum());
        format!("{}, with {rate}", show_count(parties.len() as u64, "site"))
    };
    match &*rescue.state {
        "normal" => format!("not needed; {} could help", show_count(rescue.candidates, "site")),
        "sos" => format!("helped by {}", carried(&rescue.rescuers)),
        "rescue" => format!("helping {}", carried(&rescue.origins)),
        other => other.into(),
    }
}

fn events(events: &BTreeMap<String, u64>) -> Option<String> {
    let seen = |(key, words): &(&str, &str)| {
        Some(format!("{} {words}", show_number(*events.get(*key).filter(|count| **count > 0)?)))
    };
    let counts = Vec::from_iter(EVENTS.iter().filter_map(seen));
    (!counts.is_empty()).then(|| counts.join(", "))
}

#[cfg(test)]
mod tests;
