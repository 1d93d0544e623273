//! The addresses at which a rescuer serves other sites: a host name each where DNS is configured,
//! and otherwise a port each. One outlives its rescue for a while, to send late clients back. After
//! that its port may go to another site, once all others have been used.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use fareway_formats::address::{BaseUrl, Origin};
use fareway_proxy::Destination;
use fareway_support::config::{Invalid, Raw};
use parking_lot::Mutex;
use tokio_util::sync::DropGuard;

use super::quota::Quota;

/// The most aliases; past it, the one that expired first goes early.
const MAX_ALIASES: usize = 256;
/// How often the system is asked for any port, since it may offer one that has been used.
const TRIES_FOR_ANY_PORT: usize = 16;
/// The most ports tried for one alias, so that a range full of others' ports costs little time.
const MAX_BINDS: usize = 64;

pub(in crate::rescue) struct Alias {
    /// Where clients find it.
    pub(in crate::rescue) url: BaseUrl,
    /// The `Host` that it stands for, and where that is fetched from.
    pub(in crate::rescue) site: String,
    pub(in crate::rescue) origin: BaseUrl,
    pub(in crate::rescue) to: Destination,
    /// Closes its port when dropped; `None` for a host name on the main port.
    pub(in crate::rescue) port: Option<(u16, DropGuard)>,
    /// Whether it also answers to `site`, which its origin has shown to be its own.
    pub(in crate::rescue) by_name: AtomicBool,
    pub(in crate::rescue) quota: Mutex<Quota>,
}

#[derive(Clone, Default)]
pub(in crate::rescue) struct Aliases(pub(in crate::rescue) Vec<Arc<Alias>>);

impl Aliases {
    /// The alias that a request is for, and whether it came by the site's own name.
    pub(in crate::rescue) fn find(&self, port: u16, host: &str) -> Option<(&Arc<Alias>, bool)> {
        if let Some(alias) =
            self.0.iter().find(|alias| alias.port.as_ref().is_some_and(|(own, _)| *own == port))
        {
            return Some((alias, false));
        }
        let mut named = self.0.iter().filter(|alias| alias.port.is_none()).peekable();
        let asked = named.peek().and_then(|_| Origin::parse(host, false).ok())?;
        if let Some(alias) = named.clone().find(|alias| alias.url.origin().host() == asked.host()) {
            return Some((alias, false));
        }
        // Of several replicas of one site, a live one is preferred.
        let site = asked.authority();
        named
            .filter(|alias| alias.by_name.load(Relaxed) && alias.site == site)
            .min_by_key(|alias| alias.quota.lock().id.is_none())
            .map(|alias| (alias, true))
    }

    /// Those that are live, or expired for less than `life`.
    pub(in crate::rescue) fn without_old(&self, now: Instant, life: Duration) -> Self {
        let expired = |alias: &Alias| {
            Some(alias.quota.lock()).filter(|quota| quota.id.is_none()).map(|quota| quota.since)
        };
        let first = self
            .0
            .iter()
            .filter_map(|alias| expired(alias))
            .min()
            .filter(|_| self.0.len() >= MAX_ALIASES);
        let stays = |alias: &&Arc<Alias>| {
            expired(alias).is_none_or(|since| now < since + life && Some(since) != first)
        };
        Self(self.0.iter().filter(stays).cloned().collect())
    }
}

/// The ports that aliases may have.
pub(in crate::rescue) struct Ports {
    range: Option<RangeInclusive<u16>>,
    /// Those that have been given out, the earliest first.
    used: Vec<u16>,
}

impl Ports {
    pub(in crate::rescue) fn new(range: Option<RangeInclusive<u16>>) -> Self {
        Self { range, used: Vec::new() }
    }

    /// Calls `bind`, with 0 for any port, until it yields one that has never been used. Failing
    /// that it takes the one that was used longest ago; that of an alias which still lives does not
    /// bind.
    pub(in crate::rescue) fn take<T>(
        &mut self,
        bind: impl Fn(u16) -> Option<(u16, T)>,
    ) -> Option<(u16, T)> {
        let used: BTreeSet<u16> = self.used.iter().copied().collect();
        let mut choices: Vec<u16> = match self.range.clone() {
            Some(range) => range.filter(|port| !used.contains(port)).collect(),
            None => vec![0; TRIES_FOR_ANY_PORT],
        };
        // At random, so that a restarted agent is unlikely to repeat its predecessor's.
        rand::seq::SliceRandom::shuffle(&mut choices[..], &mut rand::rng());
        let mut unused = choices.into_iter().take(MAX_BINDS).filter_map(&bind);
        let again = || self.used.iter().copied().take(MAX_ALIASES + MAX_BINDS).find_map(&bind);
        let (port, bound) = unused.find(|(port, _)| !used.contains(port)).or_else(again)?;
        self.used.retain(|old| *old != port);
        self.used.push(port);
        Some((port, bound))
    }
}

/// Parses `FIRST-LAST`.
pub(crate) fn port_range(raw: &Raw) -> Result<RangeInclusive<u16>, Invalid> {
    let ends = raw
        .split_once('-')
        .and_then(|(first, last)| Some(first.trim().parse().ok()?..=last.trim().parse().ok()?));
    ends.filter(|range| !range.is_empty() && *range.start() > 0)
        .ok_or_else(|| "must be FIRST-LAST, from 1 to 65535".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_is_given_again_only_when_it_is_free_and_no_other_is_left() {
        let mut ports = Ports::new(Some(7..=9));
        let mut take = |taken: &[u16]| {
            Some(ports.take(|port| (!taken.contains(&port)).then_some((port, ())))?.0)
        };
        let first = take(&[8]).unwrap();
        let second = take(&[8]).unwrap();
        assert_eq!(first + second, 7 + 9);
        assert_eq!(take(&[7, 8, 9]), None);
        assert_eq!([take(&[8]), take(&[8])], [Some(first), Some(second)]);
    }
}
