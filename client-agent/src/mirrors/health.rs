//! Asks each replica of a service for its `+health-path`.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fareway_proxy::{Error, Exchange, Upstreams, body};
use futures_util::future::join_all;
use http::Method;
use http::header::HOST;
use tokio::time::{Instant, sleep_until, timeout};
use tracing::{info, warn};

use crate::site::{Replica, Site};

const PERIOD: Duration = Duration::from_secs(1);
/// gRPC's own check, and its message for SERVING.
const GRPC_PATH: &str = "/grpc.health.v1.Health/Check";
const GRPC_SERVING: &[u8] = &[0, 0, 0, 0, 2, 8, 1];
const MAX_BODY_BYTES: usize = 64 * 1024;

/// A replica that says it is unwell is believed at once. One that gives no answer must do so twice.
pub(super) async fn watch(site: &Arc<Site>, path: &str, upstreams: &Upstreams) {
    let mut missed = HashSet::new();
    loop {
        let next = Instant::now() + PERIOD;
        let replicas = Vec::from_iter(site.statuses().into_iter().map(|(replica, _)| replica));
        let ask = |replica| timeout(PERIOD, complaint(site, replica, path, upstreams));
        let answers = join_all(replicas.iter().map(|replica| ask(replica))).await;
        let missed_before = std::mem::take(&mut missed);
        for (Replica { url, .. }, answer) in replicas.iter().map(|replica| &**replica).zip(answers)
        {
            let answer =
                answer.map_or(Err("no answer in time".into()), |a| a.map_err(|e| e.to_string()));
            if answer.is_err() && missed.insert(url.clone()) && !missed_before.contains(url) {
                continue;
            }
            let cause = answer.unwrap_or_else(Some);
            match (&cause, site.unhealthy(url)) {
                (Some(cause), None) => warn!(replica = %url, "a health check fails: {cause}"),
                (None, Some(_)) => info!(replica = %url, "a health check passes again"),
                _ => {}
            }
            site.set_unhealthy(url, cause);
        }
        sleep_until(next).await;
    }
}

/// What the replica says is wrong, if anything.
async fn complaint(
    site: &Site,
    replica: &Replica,
    path: &str,
    upstreams: &Upstreams,
) -> Result<Option<String>, Error> {
    let mut exchange = match path {
        GRPC_PATH => Exchange::internal_call(),
        _ => Exchange::internal(Method::GET, Bytes::new()),
    };
    exchange.head.headers.insert(HOST, site.name.origin().host_header());
    let target = replica.url.join(path);
    let reply = upstreams.send(&replica.to, &target, &exchange, |h| replica.address(h)).await?;
    let (head, content) = reply.response.into_parts();
    let content = body::collect(content, MAX_BODY_BYTES).await.unwrap_or_default();
    Ok(match head.status.as_u16() {
        400.. => Some(head.status.to_string()),
        _ => (exchange.is_grpc() && content != GRPC_SERVING).then(|| "it is not SERVING".into()),
    })
}
