//! What the router is told of its replicas apart from any attempt, as a rule by the site's list.

use std::hash::Hash;
use std::time::{Duration, Instant};

use super::{Entry, Router};
use crate::Failure;
use fareway_formats::wire::Profile;

/// The most seconds of tolerance that a site is granted, and the part by which they must change
/// before a long list is weighed anew.
const MAX_TOLERANCE: f64 = 10.0;
const TOLERANCE_MOVE: f64 = 0.2;
/// After this long a client asks for the list again, though its date has not changed, to renew
/// the profiles.
const PROFILE_LIFE: Duration = Duration::from_secs(30);
/// A site that steers shares keeps moving its prices, so they are renewed sooner. A member's profile
/// is about 100 bytes, and this comes to at most 1 kB a second.
const STEERED_LIFE_PER_MEMBER: Duration = Duration::from_millis(100);
const MIN_LIFE: Duration = Duration::from_secs(2);

impl<T> Entry<T> {
    /// Takes a price that came with every other one, so that no request need go to find it out.
    fn on_listed_price(&mut self, price: f64, price_moves: u32) {
        self.state.set_price(price);
        self.price_mark = price.ln();
        self.asked_at_move = self.asked_at_move.and(Some(price_moves));
    }
}

impl<T: Clone + Eq + Hash> Router<T> {
    /// Sets prices that were learned apart from any request.
    pub fn set_prices(&mut self, price_of: impl Fn(&T) -> Option<f64>) {
        for entry in &mut self.entries {
            if let Some(price) = price_of(&entry.item) {
                entry.on_listed_price(price, self.price_moves);
            }
        }
        self.renewal.expire();
    }

    /// Sets each T, for a caller whose attempts are tunnels and so show nothing of the server's
    /// speed. No attempt is then spent on finding out about a replica, or on trying an ejected one.
    pub fn set_times(&mut self, seconds_of: impl Fn(&T) -> f64) {
        self.entries.iter_mut().for_each(|entry| entry.state.told = Some(seconds_of(&entry.item)));
        self.renewal.expire();
    }

    /// Takes what was found out about a replica with no attempt: that it works, or how it fails.
    pub fn set_health(
        &mut self,
        now: Instant,
        is_it: impl Fn(&T) -> bool,
        failure: Option<Failure>,
    ) {
        for Entry { state, .. } in self.entries.iter_mut().filter(|entry| is_it(&entry.item)) {
            match failure {
                Some(cause) => state.health.eject(now, cause),
                None => state.on_unmeasured_head(now),
            }
        }
        self.renewal.expire();
    }

    /// Sets the seconds that the site asks to have added to every T. Hints set them too.
    pub fn set_tolerance(&mut self, seconds: f64) {
        let seconds = if seconds > 0.0 { seconds.min(MAX_TOLERANCE) } else { 0.0 };
        if (seconds - self.common.tolerance).abs() > TOLERANCE_MOVE * seconds {
            self.renewal.expire();
        }
        self.common.tolerance = seconds;
    }

    /// The seconds that are added to every T.
    pub fn tolerance(&self) -> f64 {
        self.common.tolerance
    }

    /// How long the profiles in a list serve before they should be asked for again.
    pub fn profile_life(&self) -> Duration {
        if self.common.tolerance > 0.0 {
            (STEERED_LIFE_PER_MEMBER * self.entries.len() as u32).clamp(MIN_LIFE, PROFILE_LIFE)
        } else {
            PROFILE_LIFE
        }
    }

    /// Ranks the replicas. Only the live ones of the lowest rank are drawn; the others are
    /// reserves.
    pub fn set_ranks(&mut self, rank_of: impl Fn(&T) -> u32) {
        self.entries.iter_mut().for_each(|entry| entry.rank = rank_of(&entry.item));
        self.renewal.expire();
    }

    /// Gives each replica the mark by which keys find it, and says if it is outside the client's zone.
    pub fn set_places(&mut self, place_of: impl Fn(&T) -> (u64, bool)) {
        for entry in &mut self.entries {
            (entry.mark, entry.state.is_far) = place_of(&entry.item);
        }
        self.renewal.expire();
    }

    /// Sets for how long a replica that is new, or has been down, is forgiven for being slow.
    pub fn set_warm_up(&mut self, time: Duration) {
        self.common.warm_up = time;
    }

    /// Has a replica warm up from its next answer on.
    pub fn set_cold(&mut self, is_it: impl Fn(&T) -> bool) {
        let found = self.entries.iter_mut().filter(|entry| is_it(&entry.item));
        found.for_each(|entry| entry.state.is_cold = true);
    }

    /// Takes what a list says of its members' capacity, load and price.
    pub fn set_profiles(&mut self, now: Instant, profile_of: impl Fn(&T) -> Option<Profile>) {
        for entry in &mut self.entries {
            if let Some(profile) = profile_of(&entry.item) {
                entry.state.on_profile(now, &profile);
                self.lists_offers |= entry.state.takes_offers;
                if let Some(price) = profile.price {
                    entry.on_listed_price(price, self.price_moves);
                }
            }
        }
        self.renewal.expire();
    }
}
