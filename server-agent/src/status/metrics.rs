//! The server agent's metrics.

use fareway_support::status::Metrics;

use super::snapshot::Snapshot;

pub(super) fn write(snapshot: &Snapshot, out: &mut Metrics) {
    let backend = &snapshot.backend;
    for (name, help, value) in [
        ("discount", "The price set by the operator or the manager.", Some(snapshot.base_price)),
        (
            "surcharge",
            "The factor on the price while requests are degraded.",
            Some(snapshot.surcharge),
        ),
        (
            "manager_connected",
            "1 if a manager took the last report.",
            snapshot.manager_connected.map(f64::from),
        ),
        ("throttle", "1 while nothing is lightened, down to 0.", Some(snapshot.throttle)),
        ("utilisation", "The part of the scarcest resource in use.", Some(snapshot.utilisation)),
        ("bandwidth_cap_bytes_per_second", "The configured cap.", snapshot.bandwidth_cap),
        ("capacity_requests_per_second", "The stated or estimated capacity.", snapshot.capacity),
        (
            "backend_waiting_requests",
            "Requests that await a web server.",
            Some(backend.waiting.into()),
        ),
        (
            "backend_limit_requests",
            "The most requests at once, while the backend is overloaded.",
            backend.limit.map(|limit| limit as f64),
        ),
        (
            "backend_queued_requests",
            "Requests that wait in the agent for an overloaded backend.",
            Some(backend.queued as f64),
        ),
        (
            "backend_service_seconds",
            "The time of a request with no queue.",
            backend.service_ms.map(|ms| ms / 1e3),
        ),
        (
            "listed_replicas",
            "Members of the site's list.",
            Some(snapshot.list.replicas.len() as f64),
        ),
        (
            "retired_connections_total",
            "TLS connections that were ended so that their clients would move.",
            Some(snapshot.retired_connections as f64),
        ),
        (
            "usable_peers",
            "Peers that could take a client.",
            Some(snapshot.peers.iter().filter(|peer| peer.usable).count() as f64),
        ),
    ] {
        out.single(name, help, value);
    }
    let own = [snapshot.site.clone(), snapshot.url.as_ref().map(ToString::to_string)];
    let own = [(own.map(Option::unwrap_or_default), &snapshot.answers)];
    out.answers("server_request", "Requests to this replica", ["site", "replica"], own);
    let events = snapshot.events.iter().map(|(event, count)| ([event], *count as f64));
    out.labelled("request_events_total", "What befell requests.", ["event"], events);
    let expiries = snapshot.certificates.iter().map(|one| ([&one.source], one.expires as f64));
    out.labelled("certificate_expiry_timestamp_seconds", "When it expires.", ["source"], expiries);
    let connections = snapshot.hosts.iter().map(|host| ([&host.host], host.connections.into()));
    out.labelled(
        "host_connections",
        "Requests in progress at each host of the manifest.",
        ["host"],
        connections,
    );
    if let Some(rescue) = &snapshot.rescue {
        out.single("rescuers", "Sites that are helping this one.", rescue.rescuers.len() as f64);
        out.single(
            "rescued_origins",
            "Sites that this one is helping.",
            rescue.origins.len() as f64,
        );
        let cached = [
            (["memory"], rescue.cache_memory_bytes as f64),
            (["disk"], rescue.cache_disk_bytes as f64),
        ];
        out.labelled("rescue_cache_bytes", "Other sites' content held here.", ["medium"], cached);
    }
}
