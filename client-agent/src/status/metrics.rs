//! The client agent's metrics.

use fareway_support::status::Metrics;

use super::{ReplicaView, Snapshot};

pub(super) fn write(snapshot: &Snapshot, out: &mut Metrics) {
    out.single("sites", "Sites with a replica list.", snapshot.site_count as f64);
    let omitted = snapshot.omitted_replicas as f64;
    out.single("omitted_replicas", "Replicas of named sites that have no series.", omitted);
    let sites = || snapshot.sites.iter();
    let warnings = sites().map(|site| ([&site.site], site.warnings.len() as f64));
    out.labelled("site_warnings", "Its lists and names that cannot be read.", ["site"], warnings);
    out.answers("site_request", "Requests", ["site"], sites().map(|s| ([&s.site], &s.answers)));
    let replicas = || sites().flat_map(|site| site.replicas.iter().map(move |r| (site, r)));
    let answers = replicas().map(|(site, replica)| ([&site.site, &replica.url], &replica.answers));
    out.answers("replica_response", "Attempts", ["site", "replica"], answers);
    let mut each = |name, help, figure: fn(&ReplicaView) -> Option<f64>| {
        let series = replicas()
            .filter_map(|(site, replica)| Some(([&site.site, &replica.url], figure(replica)?)));
        out.labelled(name, help, ["site", "replica"], series);
    };
    each("replica_probability", "Its chance of the next request.", |replica| {
        Some(replica.status.probability)
    });
    each("replica_discount", "The price w.", |replica| Some(replica.status.price));
    each("replica_expected_seconds", "The estimate T.", |replica| {
        replica.status.time_ms.map(|ms| ms / 1e3)
    });
    each("replica_ejected", "1 while it is ejected.", |replica| {
        Some(replica.status.ejected.is_some().into())
    });
    each("replica_usable", "1 unless it is set aside for any cause.", |replica| {
        Some(replica.set_aside.is_none().into())
    });
    each("replica_attempts_total", "Requests sent to it, and tunnels begun.", |replica| {
        Some(replica.status.requests as f64)
    });
    each("replica_open_tunnels", "Tunnels to it that are open.", |replica| {
        Some(replica.tunnels?.open as f64)
    });
    each("replica_tunnel_sent_bytes_total", "Bytes sent to it in tunnels.", |replica| {
        Some(replica.tunnels?.sent as f64)
    });
    each("replica_tunnel_received_bytes_total", "Bytes from it in tunnels.", |replica| {
        Some(replica.tunnels?.received as f64)
    });
}
