//! The origin's choice for each request: serve it here, or send it to which rescuer.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::time::Instant;

use fareway_formats::address::Origin;
use lru::LruCache;

use crate::rescue::bucket::Bucket;
use crate::rescue::control::{OriginControl, Thresholds};
use crate::rescue::messages::RescueId;
use fareway_routing::rendezvous;

/// From this size on, a file always goes to the same rescuer, so that only one need fetch it.
const SAME_RESCUER_FROM_BYTES: f64 = 256.0 * 1024.0;
const REMEMBERED_PATHS: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();
/// What the five TCP packets of a redirect add on the wire, and the part of a link that HTTP can
/// use, which is what the cap is taken to state.
const REDIRECT_OVERHEAD: f64 = 358.0;
const USABLE: f64 = 0.8;
/// A redirect's head, less its location.
const REDIRECT_HEAD: usize = 85;
/// The bytes that a response is presumed to have until one is seen, and the weight of each one
/// seen.
const FIRST_SIZE: f64 = 4096.0;
const SIZE_WEIGHT: f64 = 1.0 / 8.0;

struct Target {
    alias: Origin,
    allowance: Bucket,
    is_suspected: bool,
    /// For smooth weighted round robin.
    credit: f64,
    /// The size of what was sent there in this interval.
    sent: f64,
}

impl Target {
    fn new(alias: Origin, rate: f64, now: Instant) -> Self {
        let allowance = Bucket::new(rate, now);
        Self { alias, allowance, is_suspected: false, credit: 0.0, sent: 0.0 }
    }
}

/// Bytes in this interval: of redirects as they were sent, and as they are accounted.
#[derive(Clone, Copy, Default)]
pub(in crate::rescue) struct RedirectBytes {
    pub(in crate::rescue) sent: f64,
    pub(in crate::rescue) accounted: f64,
}

pub(in crate::rescue) struct Redirector {
    targets: BTreeMap<RescueId, Target>,
    /// What the origin may serve itself.
    home: Bucket,
    /// The share of requests to redirect even while `home` has room.
    shed: f64,
    redirects: RedirectBytes,
    /// By the hash of a target: its size, or `None` if a rescuer could not serve it.
    sizes: LruCache<u64, Option<f64>>,
    usual_size: f64,
}

impl Redirector {
    pub(super) fn new(cap: f64, now: Instant) -> Self {
        Self {
            targets: BTreeMap::new(),
            home: Bucket::new(Thresholds::default().high * cap, now),
            shed: 0.0,
            redirects: RedirectBytes::default(),
            sizes: LruCache::sparse(REMEMBERED_PATHS),
            usual_size: FIRST_SIZE,
        }
    }

    /// Follows the control's decisions.
    pub(super) fn follow(&mut self, origin: &OriginControl, cap: f64, now: Instant) {
        self.home.rate = origin.threshold * cap;
        self.shed = origin.shed;
        self.targets.retain(|id, _| origin.rescuers.contains_key(id));
        for (id, rescuer) in &origin.rescuers {
            let alias = rescuer.grant.alias.origin().clone();
            let rate = rescuer.grant.allowance;
            let target = self.targets.entry(*id).or_insert(Target::new(alias, rate, now));
            target.allowance.rate = rate;
            target.is_suspected = rescuer.is_suspected;
        }
    }

    /// The counts since the last call.
    pub(in crate::rescue) fn take_counts(&mut self) -> (RedirectBytes, BTreeMap<RescueId, f64>) {
        let sent =
            self.targets.iter_mut().map(|(id, target)| (*id, std::mem::take(&mut target.sent)));
        (std::mem::take(&mut self.redirects), sent.collect())
    }

    pub(super) fn has_rescue(&self, id: RescueId) -> bool {
        self.targets.contains_key(&id)
    }

    pub(super) fn has_help(&self) -> bool {
        self.targets.values().any(|target| !target.is_suspected)
    }

    /// Whether there are rescuers, and the origin has used up its own share. `draw` is from 0 to 1.
    pub(super) fn should_offload(&mut self, now: Instant, draw: f64) -> bool {
        !self.targets.is_empty() && (!self.home.has_room(now) || draw < self.shed)
    }

    /// The likely size of `target`; `None` if a rescuer could not serve it.
    pub(super) fn shareable_size(&mut self, target: &str) -> Option<f64> {
        self.sizes.get(&rendezvous::hash(target)).copied().unwrap_or(Some(self.usual_size))
    }

    /// The URL to redirect `target` to, if a rescuer may serve it and has room.
    pub(super) fn redirect(&mut self, now: Instant, target: &str) -> Option<String> {
        let size = self.shareable_size(target)?;
        let mut open: Vec<&mut Target> = self
            .targets
            .values_mut()
            .filter_map(|t| (!t.is_suspected && t.allowance.has_room(now)).then_some(t))
            .collect();
        let all: f64 = open.iter().map(|open| open.allowance.rate).sum();
        let is_large = size >= SAME_RESCUER_FROM_BYTES;
        open.iter_mut()
            .filter(|_| !is_large)
            .for_each(|open| open.credit += open.allowance.rate / all);
        let score = |t: &Target| {
            if is_large {
                rendezvous::score(target, &t.alias) / t.allowance.rate
            } else {
                -t.credit
            }
        };
        let chosen = open.into_iter().min_by(|a, b| score(a).total_cmp(&score(b)))?;
        chosen.credit -= f64::from(!is_large);
        chosen.allowance.spend(now, size);
        chosen.sent += size;
        let location = format!("{}{target}", chosen.alias);
        let bytes = (REDIRECT_HEAD + location.len()) as f64;
        self.redirects.sent += bytes;
        self.redirects.accounted += (bytes + REDIRECT_OVERHEAD) * USABLE;
        Some(location)
    }

    /// Counts a request that is being served here after all.
    pub(super) fn on_kept(&mut self, now: Instant, target: &str) {
        let size = self.sizes.peek(&rendezvous::hash(target)).copied().flatten();
        self.home.spend(now, size.unwrap_or(self.usual_size));
    }

    /// Learns from the full version's response to a public request.
    pub(super) fn on_response(&mut self, target: &str, size: Option<f64>, is_shareable: bool) {
        let size = size.unwrap_or(self.usual_size);
        self.usual_size += (size.min(SAME_RESCUER_FROM_BYTES) - self.usual_size) * SIZE_WEIGHT;
        self.sizes.put(rendezvous::hash(target), is_shareable.then_some(size));
    }

    /// Learns from the `size` so far of a shareable body that stated no length.
    pub(super) fn on_counted(&mut self, target: &str, size: f64, is_whole: bool) {
        if is_whole || self.shareable_size(target).is_none_or(|known| size > known) {
            self.on_response(target, Some(size), true);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_allowances(rates: [f64; 2], now: Instant) -> Redirector {
        let mut redirector = Redirector::new(1e5, now);
        for (n, rate) in (0..).zip(rates) {
            let alias = Origin::parse(&format!("r{n}"), false).unwrap();
            redirector.targets.insert(RescueId(n), Target::new(alias, rate, now));
        }
        redirector
    }

    #[test]
    fn redirects_are_weighted_by_allowance_and_stop_when_it_is_spent() {
        let now = Instant::now();
        let mut redirector = with_allowances([3e5, 1e5], now);
        redirector.on_response("/page", Some(1000.0), true);
        redirector.on_response("/private", Some(1000.0), false);
        assert_eq!(redirector.redirect(now, "/private"), None);
        let urls: Vec<String> = std::iter::from_fn(|| redirector.redirect(now, "/page")).collect();
        assert_eq!(
            (urls.len(), urls[..40].iter().filter(|url| *url == "http://r0/page").count()),
            (200, 30)
        );
    }

    #[test]
    fn a_large_file_always_goes_to_the_same_rescuer() {
        let now = Instant::now();
        let mut redirector = with_allowances([1e12, 1e12], now);
        let mut homes = std::collections::BTreeSet::new();
        for file in (0..20).map(|n| format!("/{n}")) {
            redirector.on_response(&file, Some(1e6), true);
            let urls: Vec<_> = (0..4).map(|_| redirector.redirect(now, &file).unwrap()).collect();
            assert!(urls.iter().all(|url| *url == urls[0]));
            homes.insert(urls[0][.."http://r0".len()].to_owned());
        }
        assert_eq!(homes.len(), 2);
    }

    #[test]
    fn a_redirect_is_accounted_as_in_the_paper() {
        let now = Instant::now();
        let mut redirector = with_allowances([1e6, 1e6], now);
        redirector.redirect(now, &"/".repeat(227 - REDIRECT_HEAD - "http://r0".len()));
        assert_eq!(redirector.take_counts().0.accounted, 468.0);
    }
}
