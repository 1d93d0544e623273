//! Asks a silent replica whether it is alive, so that no user's request need find that out.

use std::sync::Arc;

use fareway_formats::wire::{HandBackReason, Patience, REPLICA_PATIENCE};
use fareway_proxy::{Fault, Upstreams};
use fareway_routing::{Key, PROBE_WAIT, Probed};
use http::HeaderMap;
use http::header::HOST;
use tokio::time::timeout;

use crate::site::{Replica, Site};

/// Probes the replicas that were ejected for their silence and are due a trial.
pub(crate) fn ejected(site: &Arc<Site>, upstreams: &Upstreams) {
    while let Some((key, replica)) = site.take_probe() {
        send(site, key, &replica, upstreams);
    }
}

/// Probes a replica in the background, and tells the site's router of any answer.
pub(crate) fn send(site: &Arc<Site>, key: Key, replica: &Replica, upstreams: &Upstreams) {
    let host = replica.host.clone().unwrap_or_else(|| site.name.origin().host_header());
    // With this, a server agent says if its backend has stopped answering.
    let patience = Patience(f64::INFINITY).header_value();
    let headers = HeaderMap::from_iter([(HOST, host), (REPLICA_PATIENCE, patience)]);
    let site = site.clone();
    let (to, base) = (replica.to.clone(), replica.url.clone());
    let upstreams = upstreams.clone();
    tokio::spawn(async move {
        let answer = match timeout(PROBE_WAIT, upstreams.ping(&to, &base, headers)).await {
            Ok(Ok(response)) if HandBackReason::read(&response).is_some() => Probed::Stalled,
            Ok(Ok(_)) => Probed::Alive,
            Ok(Err(error)) => match error.fault {
                // Even a close or a malformed reply shows that the server is running.
                Fault::Terminated | Fault::Protocol | Fault::Tls => Probed::Alive,
                Fault::Refused => Probed::Refused,
                fault if fault.is_unsent() => Probed::Unreached,
                _ => return,
            },
            Err(_) => return,
        };
        site.on_probe(key, answer);
    });
}
