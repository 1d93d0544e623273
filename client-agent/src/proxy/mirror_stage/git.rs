//! Tells which of git's smart HTTP servers is ahead, by asking each whether it has the commits that the
//! others begin with.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use fareway_proxy::Exchange;
use futures_util::future::join_all;
use http::header::{ACCEPT, CONTENT_TYPE};
use http::{HeaderValue, Method};

use super::inquiry::Inquiry;
use crate::repository::ecosystems::git;
use crate::repository::{Releases, SAMPLE_BYTES, Stamp};
use crate::site::Replica;

/// A mirror, and the start of its copy of an index.
pub(super) type Copy = (Arc<Replica>, Bytes, Stamp);

/// For each mirror, a stamp that counts how many of the others' first commits it has. There are none
/// unless the `copies` are git's, and differ.
pub(super) async fn count_commits(
    inquiry: &Inquiry,
    target: &str,
    copies: &[Copy],
) -> Vec<(Arc<Replica>, Stamp)> {
    let commits =
        BTreeSet::from_iter(copies.iter().filter_map(|(_, start, _)| git::first_commit(start)));
    let Some(target) = git::negotiation_target(target).filter(|_| commits.len() > 1) else {
        return Vec::new();
    };
    let mut asking = Vec::new();
    for copy in copies {
        asking.push(count_at(inquiry, &target, copy, &commits));
    }
    join_all(asking).await.into_iter().flatten().collect()
}

async fn count_at(
    inquiry: &Inquiry,
    target: &str,
    (mirror, start, stamp): &Copy,
    commits: &BTreeSet<&str>,
) -> Option<(Arc<Replica>, Stamp)> {
    let own = git::first_commit(start)?;
    let others = Vec::from_iter(commits.iter().copied().filter(|commit| *commit != own));
    let mut exchange = Exchange::internal(Method::POST, git::question(own, &others).into());
    exchange.head.headers.extend([
        (CONTENT_TYPE, HeaderValue::from_static("application/x-git-upload-pack-request")),
        (ACCEPT, HeaderValue::from_static("application/x-git-upload-pack-result")),
    ]);
    let place = inquiry.place(mirror, target);
    let sample =
        inquiry.send(mirror, None, place, (exchange, SAMPLE_BYTES), |_| false).await.ok()?;
    let mut stamp = *stamp;
    // Its own commit counts too.
    stamp.facts.releases = Some(Releases::counted(1 + git::count_common(&sample.body)?));
    Some((mirror.clone(), stamp))
}
