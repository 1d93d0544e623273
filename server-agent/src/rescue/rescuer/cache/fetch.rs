//! One fetch from an origin, from the request to the last byte in the cache.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use fareway_formats::wire::{self, is_replica_header};
use fareway_proxy::{Body, Download, Exchange, Upstreams, headers};
use http::header::*;
use http::{Method, Response, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Body as _;
use tokio::sync::{OwnedSemaphorePermit, oneshot, watch};

use super::content::{Content, IN_MEMORY};
use super::entry::Entry;
use super::freshness::Freshness;
use super::{Cache, Key, remove_host_wide, unstored};
use crate::rescue::messages::RESCUE;
use crate::rescue::rescuer::aliases::Alias;
use crate::rescue::sharing::is_shareable;

/// How long a target that could not be cached is left to the origin.
const DECLINED_FOR: Duration = Duration::from_secs(2);
/// The same for one that turned out not to fit. Each new try cuts its readers off.
const TOO_LARGE_FOR: Duration = Duration::from_secs(300);
/// One body may take at most this part of the disk's space.
const LARGEST_SHARE: u64 = 2;
/// What each piece of a body in memory costs besides its bytes.
const PIECE_BYTES: u64 = 64;

#[derive(PartialEq)]
enum Unfilled {
    /// The origin broke off, or nobody wants the body any more.
    Cut,
    NoRoom,
}

enum Unfetched {
    OriginFailed,
    /// There is no room for the response, or it is not the whole of what was asked for.
    Unusable,
    /// A cache may not keep this response.
    Unstorable(Box<Response<Download>>),
}

pub(super) struct Fetch {
    pub(super) cache: Arc<Cache>,
    pub(super) upstreams: Upstreams,
    pub(super) alias: Arc<Alias>,
    pub(super) key: Key,
    /// The entry that this renews, if any.
    pub(super) stale: Option<Arc<Entry>>,
    pub(super) _permit: OwnedSemaphorePermit,
}

impl Fetch {
    /// `asked` are the headers of the client that missed first. A response that may not be stored
    /// goes to that `first_client` alone.
    pub(super) async fn run(
        self,
        asked: HeaderMap,
        first_client: oneshot::Sender<Response<Body>>,
        outcome: watch::Sender<Option<Option<Arc<Entry>>>>,
    ) {
        let (entry, body) = match (self.head(asked).await, &self.stale) {
            (Err(Unfetched::OriginFailed), Some(stale))
                if stale.freshness.serves_if_error(Instant::now()) =>
            {
                self.cache.rest(&self.key, Instant::now() + DECLINED_FOR);
                outcome.send_replace(Some(Some(stale.clone())));
                return;
            }
            (Err(Unfetched::Unstorable(response)), _) => {
                if let Some(response) = unstored::passed_on(*response) {
                    drop(first_client.send(response));
                }
                (None, None)
            }
            (fetched, _) => fetched.ok().unzip(),
        };
        self.cache.settle(&self.key, entry.as_ref().ok_or_else(|| Instant::now() + DECLINED_FOR));
        let content = entry.as_ref().map(|entry| entry.content.clone());
        outcome.send_replace(Some(entry));
        drop(outcome);
        if let (Some(content), Some(body)) = (content, body.flatten()) {
            let filled = self.fill(&content, body).await;
            if filled == Err(Unfilled::NoRoom) {
                self.cache.settle(&self.key, Err(Instant::now() + TOO_LARGE_FOR));
            }
            content.end(filled.is_ok());
        }
    }

    /// The new entry, with the body that is to fill it unless the old one is still good.
    async fn head(
        &self,
        mut asked: HeaderMap,
    ) -> Result<(Arc<Entry>, Option<Download>), Unfetched> {
        // The whole body is wanted, whatever this one client holds.
        headers::remove(&mut asked, |name| {
            name.as_str().starts_with("if-") || [RANGE, CACHE_CONTROL, PRAGMA].contains(name)
        });
        let mut exchange = Exchange::internal(Method::GET, Bytes::new());
        exchange.head.uri = self.key.1.parse().map_err(|_| Unfetched::Unusable)?;
        exchange.head.headers = copied(&asked);
        exchange.head.headers.insert(HOST, wire::value(self.alias.site.clone()));
        let stale = self.stale.as_ref().filter(|stale| stale.content.whole_length().is_some());
        let sending = self.upstreams.send(&self.alias.to, &self.key.1, &exchange, |changes| {
            changes.set(RESCUE, self.key.0.0.into());
            for (validator, condition) in
                [(ETAG, IF_NONE_MATCH), (LAST_MODIFIED, IF_MODIFIED_SINCE)]
            {
                if let Some(value) = stale.and_then(|stale| stale.headers.get(validator)) {
                    changes.set(condition, value.clone());
                }
            }
        });
        let asked_at = Instant::now();
        let mut response = sending.await.map_err(|_| Unfetched::OriginFailed)?.response;
        exchange
            .finish(&mut response, Duration::ZERO, is_replica_header)
            .map_err(|_| Unfetched::OriginFailed)?;
        let (mut head, body) = response.into_parts();
        let has_failed = matches!(head.status.as_u16(), 500 | 502..=504);
        if has_failed && stale.is_some_and(|stale| stale.freshness.serves_if_error(Instant::now()))
        {
            return Err(Unfetched::OriginFailed);
        }
        head.headers = copied(&head.headers);
        let mut content = Arc::default();
        let mut declared = body.size_hint().exact();
        let mut body = Some(body);
        if let Some(stale) = stale.filter(|_| head.status == StatusCode::NOT_MODIFIED) {
            head.headers = updated(&stale.headers, head.headers).ok_or(Unfetched::Unusable)?;
            head.status = stale.status;
            content = stale.content.clone();
            declared = stale.declared;
            body = None;
        }
        if [StatusCode::NOT_MODIFIED, StatusCode::PARTIAL_CONTENT].contains(&head.status) {
            return Err(Unfetched::Unusable);
        }
        let freshness = Freshness::of(&head, asked_at).filter(|_| is_shareable(&head.headers));
        let Some(freshness) = freshness else {
            let response = body.map(|body| Box::new(Response::from_parts(head, body)));
            return Err(response.map_or(Unfetched::Unusable, Unfetched::Unstorable));
        };
        let fits = declared
            .is_none_or(|length| length <= IN_MEMORY.max(self.cache.disk.limit / LARGEST_SHARE));
        if !fits {
            return Err(Unfetched::Unusable);
        }
        // Framing is made anew for each client.
        headers::remove(&mut head.headers, |name| {
            [CONTENT_LENGTH, TRANSFER_ENCODING, TRAILER].contains(name)
        });
        remove_host_wide(&mut head.headers);
        let size = |headers: &HeaderMap| {
            headers
                .iter()
                .map(|(name, value)| (name.as_str().len() + value.len()) as u64 + PIECE_BYTES)
                .sum::<u64>()
        };
        let head_bytes = size(&head.headers) + size(&exchange.head.headers);
        let _head_space =
            self.cache.claim(&self.cache.memory, head_bytes).ok_or(Unfetched::Unusable)?;
        let request = exchange.head.clone();
        let status = head.status;
        let headers = head.headers;
        Ok((
            Arc::new(Entry { request, status, headers, freshness, content, declared, _head_space }),
            body,
        ))
    }

    async fn fill(&self, content: &Arc<Content>, mut body: Download) -> Result<(), Unfilled> {
        let cache = &self.cache;
        let mut on_disk = body.size_hint().lower() > IN_MEMORY;
        while let Some(frame) = body.frame().await {
            let Ok(data) = frame.map_err(|_| Unfilled::Cut)?.into_data() else { continue };
            let bytes = data.len() as u64;
            let length = content.length() + data.len() as u64;
            on_disk |= length > IN_MEMORY;
            // With no holder but this task, it has been evicted and nobody is reading it.
            if Arc::strong_count(content) == 1 {
                return Err(Unfilled::Cut);
            }
            let claim = match on_disk {
                true if length > cache.disk.limit / LARGEST_SHARE => None,
                true => cache.claim(&cache.disk, bytes),
                false => cache.claim(&cache.memory, bytes + PIECE_BYTES),
            };
            content.hold(claim.ok_or(Unfilled::NoRoom)?);
            let appended = content.append(data, on_disk.then(|| cache.directory.clone())).await;
            appended.map_err(|error| {
                tracing::warn!("the cache cannot write to its directory: {error}");
                Unfilled::NoRoom
            })?;
        }
        Ok(())
    }
}

/// The `stored` headers as a 304 leaves them: those that it does not repeat stay (RFC 9111, section
/// 4.3.4). `None` if it is about another version.
fn updated(stored: &HeaderMap, mut news: HeaderMap) -> Option<HeaderMap> {
    let tag = |headers: &HeaderMap| {
        let tag = headers.get(ETAG)?.as_bytes();
        Some(tag.strip_prefix(b"W/").unwrap_or(tag).to_vec())
    };
    let is_same = tag(stored).zip(tag(&news)).is_none_or(|(old, new)| old == new);
    // The stored bytes keep their coding, which nginx's own 304 does not know of, and so their
    // digests.
    headers::remove(&mut news, |name| {
        [CONTENT_ENCODING, CONTENT_RANGE, ETAG].contains(name)
            || matches!(name.as_str(), "content-md5" | "content-digest" | "repr-digest")
    });
    let mut headers = stored.clone();
    headers.remove(AGE);
    headers.extend(news);
    is_same.then_some(headers)
}

/// Parsed values point into a connection's read buffer, which storing them would keep alive.
fn copied(headers: &HeaderMap) -> HeaderMap {
    headers
        .iter()
        .filter_map(|(name, value)| {
            Some((name.clone(), HeaderValue::from_bytes(value.as_bytes()).ok()?))
        })
        .collect()
}
