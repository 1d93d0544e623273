//! The rescuer's cache: bounded, shared by its guests and never across them.
//!
//! Concurrent misses make one fetch, which runs as a task of its own, so that no reader's leaving
//! or slowness holds up another. A client's own cache directives are ignored, as RFC 9111 allows:
//! visitors who reload must not reach the origin.

mod content;
mod entry;
mod fetch;
mod freshness;
mod unstored;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use fareway_proxy::{Body, Upstreams, headers};
use http::header::STRICT_TRANSPORT_SECURITY;
use http::request::Parts;
use http::{HeaderMap, Response};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};

use self::content::{Claim, Space};
use self::entry::Entry;
use self::fetch::Fetch;
use self::freshness::Freshness;
use super::aliases::Alias;
use crate::rescue::messages::RescueId;

const MAX_VARIANTS: usize = 8;
/// The most fetches at once, for all guests.
const MAX_FETCHES: usize = 256;
/// What a target is taken to cost in memory, besides its own length and its variants.
const SLOT_BYTES: u64 = 512;

type Key = (RescueId, String);
/// Set once a fetch has a head: to the entry, or to `None` if a cache cannot serve the target.
type Pending = watch::Receiver<Option<Option<Arc<Entry>>>>;

/// All that is known of one target.
struct Slot {
    variants: Vec<Arc<Entry>>,
    fetching: Option<Pending>,
    /// Until when the origin is not asked again. Clients are sent back to it meanwhile, unless it
    /// has failed and lets a stale response be served.
    declined_until: Option<Instant>,
    _space: Claim,
}

pub(crate) struct Cache {
    slots: Mutex<LruCache<Key, Slot>>,
    memory: Arc<Space>,
    disk: Arc<Space>,
    directory: PathBuf,
    fetches: Arc<tokio::sync::Semaphore>,
}

enum Found {
    Stored(Arc<Entry>),
    /// With what to say in `Cache-Status`.
    Coming(Pending, &'static str),
    Declined,
}

/// Removes the headers that act on a whole host. An alias that is a port shares its host with the
/// rescuer's own site.
fn remove_host_wide(headers: &mut HeaderMap) {
    headers::remove(headers, |name| name == STRICT_TRANSPORT_SECURITY || name == "clear-site-data");
}

impl Cache {
    pub(crate) fn new(memory: u64, disk: u64, directory: PathBuf) -> Arc<Self> {
        let slots = Mutex::new(LruCache::unbounded());
        let fetches = Arc::new(tokio::sync::Semaphore::new(MAX_FETCHES));
        Arc::new(Self {
            slots,
            memory: Space::new(memory),
            disk: Space::new(disk),
            directory,
            fetches,
        })
    }

    /// Bytes in memory and on disk.
    pub(in crate::rescue) fn used(&self) -> (u64, u64) {
        (self.memory.used(), self.disk.used())
    }

    /// The response to a public request, or `None` if it must go to the origin.
    pub(super) async fn get(
        self: &Arc<Self>,
        upstreams: &Upstreams,
        alias: &Arc<Alias>,
        id: RescueId,
        request: &Parts,
    ) -> Option<Response<Body>> {
        // The fetch that a request joins may turn out to be for another variant.
        for _ in 0..MAX_VARIANTS {
            let (sender, mut own_response) = oneshot::channel();
            let (mut pending, how) = match self.find(upstreams, alias, id, request, sender) {
                Found::Stored(entry) => return Some(entry.respond(request, "hit")),
                Found::Coming(pending, how) => (pending, how),
                Found::Declined => return None,
            };
            let Some(entry) = pending.wait_for(Option::is_some).await.ok()?.clone().flatten()
            else {
                return own_response.try_recv().ok().filter(|_| unstored::is_wanted_by(request));
            };
            if entry.suits(&request.headers) {
                return Some(entry.respond(request, how));
            }
        }
        None
    }

    /// If this starts a fetch whose response may not be stored, that is sent to `client`.
    fn find(
        self: &Arc<Self>,
        upstreams: &Upstreams,
        alias: &Arc<Alias>,
        id: RescueId,
        request: &Parts,
        client: oneshot::Sender<Response<Body>>,
    ) -> Found {
        let key =
            (id, request.uri.path_and_query().map_or("/", |target| target.as_str()).to_owned());
        let mut slots = self.slots.lock();
        if !slots.contains(&key) {
            let Some(space) =
                self.make_room(&mut slots, &self.memory, SLOT_BYTES + key.1.len() as u64)
            else {
                return Found::Declined;
            };
            slots.put(
                key.clone(),
                Slot { variants: Vec::new(), fetching: None, declined_until: None, _space: space },
            );
        }
        let Some(slot) = slots.get_mut(&key) else { return Found::Declined };
        slot.variants.retain(|entry| !entry.content.is_cut());
        let known = slot.variants.iter().find(|entry| entry.suits(&request.headers)).cloned();
        let now = Instant::now();
        let is_resting = slot.declined_until.is_some_and(|until| now < until);
        let stored = |allows: fn(&Freshness, Instant) -> bool| {
            known.clone().filter(|entry| allows(&entry.freshness, now)).map(Found::Stored)
        };
        if let Some(found) = stored(Freshness::is_fresh) {
            return found;
        }
        let meanwhile = stored(Freshness::serves_while_renewed);
        if is_resting {
            return meanwhile
                .or_else(|| stored(Freshness::serves_if_error))
                .unwrap_or(Found::Declined);
        }
        if let Some(pending) = &slot.fetching {
            return meanwhile
                .unwrap_or_else(|| Found::Coming(pending.clone(), "fwd=miss; collapsed"));
        }
        let Ok(permit) = self.fetches.clone().try_acquire_owned() else {
            return meanwhile.unwrap_or(Found::Declined);
        };
        let (outcome, pending) = watch::channel(None);
        slot.fetching = Some(pending.clone());
        let how = if known.is_some() { "fwd=stale; stored" } else { "fwd=miss; stored" };
        let fetch = Fetch {
            cache: self.clone(),
            upstreams: upstreams.clone(),
            alias: alias.clone(),
            key,
            stale: known,
            _permit: permit,
        };
        tokio::spawn(fetch.run(request.headers.clone(), client, outcome));
        meanwhile.unwrap_or(Found::Coming(pending, how))
    }

    /// Has what is stored for `target` validated before it is served again, since a request that
    /// may change it has passed by (RFC 9111, section 4.4).
    pub(super) fn invalidate(&self, id: RescueId, target: &str) {
        if let Some(slot) = self.slots.lock().peek(&(id, target.to_owned())) {
            slot.variants.iter().for_each(|entry| entry.freshness.invalidate());
        }
    }

    /// Ends a fetch that failed, keeping what is stored. The origin is left alone `until` then.
    fn rest(&self, key: &Key, until: Instant) {
        if let Some(slot) = self.slots.lock().get_mut(key) {
            slot.fetching = None;
            slot.declined_until = Some(until);
        }
    }

    /// Ends a fetch, with its entry or else the time until which to decline.
    fn settle(&self, key: &Key, outcome: Result<&Arc<Entry>, Instant>) {
        let mut slots = self.slots.lock();
        let Some(slot) = slots.get_mut(key) else { return };
        slot.fetching = None;
        slot.declined_until = outcome.err();
        match outcome {
            Ok(new) => {
                slot.variants.retain(|old| !old.suits(&new.request.headers));
                slot.variants.insert(0, new.clone());
                slot.variants.truncate(MAX_VARIANTS);
            }
            Err(_) => slot.variants.clear(),
        }
    }

    fn claim(&self, space: &Arc<Space>, bytes: u64) -> Option<Claim> {
        space.claim(bytes).or_else(|| self.make_room(&mut self.slots.lock(), space, bytes))
    }

    /// Claims space, evicting what has been unused for longest until it fits.
    fn make_room(
        &self,
        slots: &mut LruCache<Key, Slot>,
        space: &Arc<Space>,
        bytes: u64,
    ) -> Option<Claim> {
        // Every slot takes memory, but evicting small pages frees no disk.
        let frees_some = |slot: &Slot| {
            Arc::ptr_eq(space, &self.memory) || slot.variants.iter().any(|e| e.content.is_on_disk())
        };
        loop {
            if let Some(claim) = space.claim(bytes) {
                return Some(claim);
            }
            let oldest =
                slots.iter().rev().find(|(_, slot)| bytes <= space.limit && frees_some(slot));
            let key = oldest?.0.clone();
            slots.pop(&key);
        }
    }

    /// Drops what was cached for rescues that have ended.
    pub(super) fn keep_only(&self, is_live: impl Fn(RescueId) -> bool) {
        let mut slots = self.slots.lock();
        let ended: Vec<Key> =
            slots.iter().map(|(key, _)| key).filter(|(id, _)| !is_live(*id)).cloned().collect();
        ended.iter().for_each(|key| drop(slots.pop(key)));
    }
}
