//! Times each mirror of a long list with one small request, so that no download is spent on that.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use fareway_proxy::{Exchange, Upstreams};
use futures_util::StreamExt;
use http::header::CONNECTION;
use http::{HeaderValue, Method};
use rand::seq::SliceRandom;
use tokio::sync::watch;
use tokio::time::timeout;

use crate::repository::Kind;
use crate::site::{Replica, Site};

/// A shorter list is explored soon enough by the requests themselves. The second length is for
/// requests that are plainly a package manager's.
const LONG_LIST: usize = 33;
const LONG_FOR_PACKAGES: usize = 11;
const AT_ONCE: usize = 128;
/// How long a mirror has to answer, until enough have that the slow ones are of no interest.
const MAX_TIME: Duration = Duration::from_secs(2);
/// How long the request that begins a survey waits for its first answer.
const FIRST_WAIT: Duration = Duration::from_millis(500);

/// A listing may well not exist, so until one has, a survey could cost more than all the user asks.
pub(super) fn is_wanted(site: &Site, mirror_count: usize, kind: Kind) -> bool {
    let may_be_absent = matches!(kind, Kind::Listing | Kind::File);
    is_long(mirror_count, kind) && (!may_be_absent || site.mirrors(|mirrors| mirrors.has_served()))
}

pub(super) fn is_long(mirror_count: usize, kind: Kind) -> bool {
    mirror_count >= if kind == Kind::Other { LONG_LIST } else { LONG_FOR_PACKAGES }
}

/// Begins a survey if one is due.
pub(super) async fn begin(upstreams: &Upstreams, site: &Arc<Site>) {
    let Some(mut mirrors) =
        site.mirrors(|mirrors| mirrors.takes_survey().then(|| mirrors.usable()))
    else {
        return;
    };
    // Lists are often in order of country, and the first answers should come from anywhere.
    mirrors.shuffle(&mut rand::rng());
    let (cutoff, mut news) = watch::channel(MAX_TIME);
    let site = site.clone();
    let upstreams = upstreams.clone();
    let ask = move |(mirror, _)| ask(upstreams.clone(), site.clone(), mirror, cutoff.clone());
    tokio::spawn(futures_util::stream::iter(mirrors).for_each_concurrent(AT_ONCE, ask));
    let _ = timeout(FIRST_WAIT, news.changed()).await;
}

async fn ask(
    upstreams: Upstreams,
    site: Arc<Site>,
    mirror: Arc<Replica>,
    cutoff: watch::Sender<Duration>,
) {
    let mut exchange = Exchange::internal(Method::HEAD, Bytes::new());
    exchange.head.headers.insert(CONNECTION, HeaderValue::from_static("close"));
    let limit = *cutoff.borrow();
    let began = Instant::now();
    let target = mirror.url.join("/");
    let sending = upstreams.send(&mirror.to, &target, &exchange, |headers| mirror.address(headers));
    let reply = timeout(limit, sending).await;
    // Any answer shows the distance. Whether the mirror is right is found out when it is used.
    if let Ok(Ok(_)) = reply {
        let enough =
            site.mirrors(|mirrors| mirrors.on_surveyed(mirror.url.clone(), began.elapsed()));
        cutoff.send_replace(enough.unwrap_or(MAX_TIME));
    }
}
