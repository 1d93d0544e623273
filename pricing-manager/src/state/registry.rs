//! The rescue registry: which members of the community have capacity to lend.
//!
//! It is soft state. Members register every few seconds, so a new registry is soon whole.

use std::collections::BTreeMap;
use std::time::Duration;

use fareway_formats::address::BaseUrl;
use fareway_support::control::Offer;

/// How long an offer stands. Members renew theirs every two seconds.
const LIFE: Duration = Duration::from_secs(15);
const MAX_MEMBERS: usize = 10_000;
/// The most offers in one reply.
const MAX_FOUND: usize = 16;

#[derive(Debug, thiserror::Error)]
#[error("the community has {MAX_MEMBERS} members already")]
pub(crate) struct RegistryFull;

/// Each member's free bytes a second, and how long ago it said so.
#[derive(Clone, Default)]
pub(crate) struct Registry(BTreeMap<BaseUrl, (f64, Duration)>);

impl Registry {
    /// Registers an offer, and returns the largest of the others.
    pub(crate) fn on_offer(&mut self, offer: Offer) -> Result<Vec<Offer>, RegistryFull> {
        if self.0.len() >= MAX_MEMBERS && !self.0.contains_key(&offer.url) {
            return Err(RegistryFull);
        }
        let mut others: Vec<Offer> =
            self.offers().filter(|other| other.free > 0.0 && other.url != offer.url).collect();
        others.sort_by(|a, b| b.free.total_cmp(&a.free));
        others.truncate(MAX_FOUND);
        self.0.insert(offer.url, (offer.free, Duration::ZERO));
        Ok(others)
    }

    pub(crate) fn on_tick(&mut self, elapsed: Duration) {
        self.0.retain(|_, (_, age)| {
            *age += elapsed;
            *age < LIFE
        });
    }

    pub(crate) fn offers(&self) -> impl Iterator<Item = Offer> {
        self.0.iter().map(|(url, (free, _))| Offer { url: url.clone(), free: *free })
    }
}

impl FromIterator<Offer> for Registry {
    fn from_iter<I: IntoIterator<Item = Offer>>(offers: I) -> Self {
        Self(offers.into_iter().map(|offer| (offer.url, (offer.free, Duration::ZERO))).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_largest_come_first_and_the_silent_are_forgotten() {
        let offer =
            |host: &str, free| Offer { url: format!("http://{host}").parse().unwrap(), free };
        let mut registry: Registry =
            [offer("small", 1.0), offer("busy", 0.0), offer("large", 9.0)].into_iter().collect();
        assert_eq!(
            registry.on_offer(offer("asker", 5.0)).unwrap(),
            [offer("large", 9.0), offer("small", 1.0)]
        );
        registry.on_tick(LIFE);
        assert_eq!(registry.on_offer(offer("other", 5.0)).unwrap(), []);
    }
}
