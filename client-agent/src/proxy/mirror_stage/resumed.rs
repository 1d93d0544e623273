//! Keeps a resumed download with one version of its file.
//!
//! `wget -c` and `curl -C` ask for all that follows the bytes they have, with no validator, and append
//! whatever comes. They may have got those before the agent started, so its ledger is not enough.

use std::sync::Arc;
use std::time::Instant;

use fareway_proxy::{Exchange, Upstreams};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http::StatusCode;
use http::header::IF_RANGE;
use tokio::time::timeout_at;

use super::compare::{MAX_WAIT, wait_after};
use super::inquiry::{Depth, Inquiry};
use crate::ranges;
use crate::repository::{Kind, Stamp, Wanted};
use crate::site::{Preferences, Replica, Site};

const MAX_ASKED: usize = 12;

/// Whether the request resumes a download and names no version, and no earlier part has settled that.
pub(super) fn is_wanted(site: &Site, exchange: &Exchange, kind: Kind) -> bool {
    let headers = &exchange.head.headers;
    let version = || site.mirrors(|m| m.ledger().version(Instant::now(), exchange.target()));
    matches!(kind, Kind::Package | Kind::File | Kind::Other)
        && ranges::resumed_at(headers).is_some()
        && !headers.contains_key(IF_RANGE)
        && version().is_none_or(|(_, was_partial)| !was_partial)
}

/// Leaves in `preferences` only the mirrors with the version that the client most likely has.
pub(super) async fn choose(
    upstreams: &Upstreams,
    site: &Arc<Site>,
    exchange: &Exchange,
    wanted: Wanted,
    preferences: &mut Preferences,
) -> Option<()> {
    let (headers, target) = (&exchange.head.headers, exchange.target());
    let offset = ranges::resumed_at(headers);
    let inquiry = Inquiry::new(upstreams, site, headers);
    let began = Instant::now();
    let (mirrors, served) =
        site.mirrors(|m| (m.witnesses(MAX_ASKED, false), m.ledger().version(began, target)));
    let look = |mirror| look_at(&inquiry, mirror, target, wanted);
    let mut looks: FuturesUnordered<_> = mirrors.into_iter().map(look).collect();
    let mut deadline = began + MAX_WAIT;
    let mut copies = Vec::new();
    while let Ok(Some(found)) = timeout_at(deadline.into(), looks.next()).await {
        if let Some(copy) = found {
            deadline = deadline.min(began + wait_after(began.elapsed()));
            copies.push(copy);
        }
    }
    // A file of just the client's length is the one that it has. A shorter one cannot be.
    let likeliest = |copy: &&Version| {
        let Stamp { length, modified, .. } = copy.stamp;
        let alike = copies.iter().filter(|other| other.stamp.length == length).count();
        let was_served = served.is_some_and(|(own, _)| own == length);
        (!copy.is_page, length == offset, length > offset, was_served, modified, alike)
    };
    let best = copies.iter().max_by_key(likeliest)?.stamp;
    (preferences.ranks, preferences.usual_rank) = (<_>::default(), 2);
    for Version { mirror, stamp, .. } in &copies {
        match stamp.length == best.length {
            true => drop(preferences.ranks.insert(mirror.url.clone(), (!stamp.fits(&best)).into())),
            false => drop(preferences.barred.insert(mirror.url.clone())),
        }
    }
    preferences.first.take_if(|first| preferences.barred.contains(first));
    Some(())
}

struct Version {
    mirror: Arc<Replica>,
    stamp: Stamp,
    is_page: bool,
}

async fn look_at(
    inquiry: &Inquiry,
    mirror: Arc<Replica>,
    target: &str,
    wanted: Wanted,
) -> Option<Version> {
    let mut end = inquiry.look(&mirror, target, Depth::Head).await.ok()?;
    if end.length().is_none() && end.head.status != StatusCode::NOT_FOUND {
        end = inquiry.look(&mirror, target, Depth::Start).await.ok()?;
    }
    end.length()?;
    Some(Version { stamp: end.stamp(wanted, target).await, is_page: end.is_page(), mirror })
}
