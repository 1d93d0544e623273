//! Ends TLS connections between requests, so that their clients connect again and are routed anew.
//!
//! This module finds the need. `schedule` bounds how often it is acted on, and the pool's
//! `connections` picks which ones.

mod schedule;

use std::time::Instant;

use fareway_formats::address::BaseUrl;
use fareway_routing::tunnels::{time_at_server, untried_time};
use fareway_support::control::Excess;
use tracing::{debug, info};

use self::schedule::{MAX_PART, Need, Schedule};
use super::LocalReplica;
use super::advert::Contents;

/// A replica is much slower than another if its requests take this many times as long, and this many
/// seconds more. Less would seldom pay for a handshake and a longer way.
const SLOW_FACTOR: f64 = 3.0;
const SLOW_MARGIN: f64 = 0.3;

#[derive(Default)]
pub(crate) struct Retirer {
    schedule: Schedule,
    /// An agent that has never found itself in the list may only go by another name there.
    was_listed: bool,
}

impl Retirer {
    pub(crate) fn on_tick(&mut self, now: Instant, replica: &LocalReplica) {
        replica.connections.on_tick(now);
        let need = self.need(replica, &replica.advert.contents());
        let Some(need) = self.schedule.on_tick(now, need) else { return };
        debug!(?need, "retiring connections");
        let connections = &replica.connections;
        match need {
            Need::Leave | Need::Stalled => connections.retire_all(&replica.load.traffic),
            Need::Slow => {
                connections.retire_at_least(now, MAX_PART * replica.load.meter.rates().requests)
            }
            Need::Over(Excess { part, rate }) => {
                connections.retire_about(now, rate * (MAX_PART / part).min(1.0));
            }
        }
        if let Some(pause) = self.schedule.pause().filter(|_| need != Need::Leave) {
            info!("load has not followed the retired connections, so no more are for {pause:?}");
        }
    }

    fn need(&mut self, replica: &LocalReplica, contents: &Contents) -> Option<Need> {
        let listed = || contents.list.replicas.iter().map(|listed| &listed.url);
        let is_listed = listed().any(|url| Some(url) == replica.url());
        self.was_listed |= is_listed;
        let is_out = contents.is_drained || self.was_listed && !is_listed;
        let has_other = listed().count() > usize::from(!is_out);
        if !has_other || replica.readiness.is_dispatcher() {
            return None;
        }
        if is_out || !replica.readiness.has_working_backend() {
            return Some(Need::Leave);
        }
        if contents.list.sticky || !contents.has_readers() {
            return None;
        }
        if replica.readiness.is_backend_refusing() {
            return Some(Need::Leave);
        }
        if replica.is_stuck() {
            return Some(Need::Stalled);
        }
        // Where shares are steered, the operator wants even a slow replica to carry its own.
        let is_slow =
            || contents.tolerance == 0.0 && replica.url().is_some_and(|own| is_slow(own, contents));
        let excess = contents.excess.filter(|excess| excess.part > 0.0 && excess.rate > 0.0);
        excess.map(Need::Over).or_else(|| is_slow().then_some(Need::Slow))
    }
}

fn is_slow(own: &BaseUrl, contents: &Contents) -> bool {
    let Some(time) = contents.profiles.get(own).and_then(time_at_server) else { return false };
    let others = contents.profiles.iter().filter(|(url, _)| *url != own);
    let times =
        others.map(|(_, profile)| time_at_server(profile).unwrap_or(untried_time(Some(time))));
    times
        .reduce(f64::min)
        .is_some_and(|best| time > SLOW_FACTOR * best && time > best + SLOW_MARGIN)
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;
    use std::sync::Arc;

    use fareway_formats::wire::Profile;

    use super::*;

    const EXCESS: Excess = Excess { part: 0.5, rate: 10.0 };

    /// The need of the first of `list`, after a `change` to a site whose document is being read.
    fn need(list: &[&str], change: impl FnOnce(&mut Contents)) -> Option<Need> {
        let replica = LocalReplica::first_of(list);
        let mut retirer = Retirer::default();
        let mut contents = replica.advert.contents();
        contents.document_read = Some(Instant::now());
        assert_eq!(retirer.need(&replica, &contents), None);
        change(&mut contents);
        retirer.need(&replica, &contents)
    }

    fn taking(contents: &mut Contents, seconds: [Option<f64>; 2]) {
        let urls = contents.list.replicas.iter().map(|listed| listed.url.clone());
        let profiles = seconds.map(|service| Profile { service, ..Profile::default() });
        contents.profiles = Arc::new(HashMap::from_iter(urls.zip(profiles)));
    }

    #[test]
    fn a_sticky_site_is_left_but_never_for_being_busy() {
        let sticky = |change: fn(&mut Contents)| {
            need(&["https://a", "https://b"], |contents| {
                Arc::make_mut(&mut contents.list).sticky = true;
                change(contents);
            })
        };
        assert_eq!(sticky(|contents| contents.excess = Some(EXCESS)), None);
        assert_eq!(sticky(|contents| taking(contents, [Some(2.0), Some(0.1)])), None);
        assert_eq!(sticky(|contents| contents.is_drained = true), Some(Need::Leave));
        let unlist =
            |contents: &mut Contents| drop(Arc::make_mut(&mut contents.list).replicas.remove(0));
        assert_eq!(sticky(unlist), Some(Need::Leave));
    }

    #[test]
    fn load_is_shed_only_where_it_could_go_elsewhere() {
        let pair = ["https://a", "https://b"];
        assert_eq!(
            need(&pair, |contents| contents.excess = Some(EXCESS)),
            Some(Need::Over(EXCESS))
        );
        assert_eq!(need(&pair[..1], |contents| contents.excess = Some(EXCESS)), None);
        let unread = |contents: &mut Contents| {
            (contents.excess, contents.document_read) = (Some(EXCESS), None)
        };
        assert_eq!(need(&pair, unread), None);
    }

    #[test]
    fn only_a_large_gap_in_speed_counts() {
        for (seconds, is_slow) in [
            ([Some(0.75), Some(0.02)], true),
            ([Some(0.75), None], true),
            ([Some(0.2), Some(0.002)], false),
            ([Some(2.0), Some(1.0)], false),
        ] {
            let found = need(&["https://a", "https://b"], |contents| taking(contents, seconds));
            assert_eq!(found == Some(Need::Slow), is_slow, "{seconds:?}");
        }
    }
}
