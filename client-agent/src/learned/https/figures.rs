//! What is known of an HTTPS site's replicas apart from any tunnel, and the T that this comes to.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::Instant;

use fareway_formats::address::BaseUrl;
use fareway_formats::wire::Profile;
use fareway_routing::tunnels;

/// Seconds of a round trip to a replica that has not been measured. It is long, so that the first
/// of several to answer is preferred at once.
const UNMEASURED_ROUND_TRIP: f64 = 0.2;
/// Distance is the least of this many samples, since noise only ever adds to one.
const SAMPLES: usize = 3;
/// Seconds after which a sample gives way to any newer one: this machine may have moved.
const SAMPLE_LIFE: f64 = 60.0;
/// A slow replica that nobody uses never shows that it has recovered. So a time that has not changed
/// for this many seconds is only half believed.
const HALF_LIFE: f64 = 60.0;
/// How many replicas that have left the list are remembered, as they tend to come back.
const MAX_UNLISTED: usize = 64;

#[derive(Default)]
struct Known {
    round_trips: VecDeque<(Instant, f64)>,
    /// What stands for them until there is one.
    stored_round_trip: Option<f64>,
    /// The seconds that a request spends there, and since when that has been the figure.
    at_server: Option<(f64, Instant)>,
}

impl Known {
    fn round_trip(&self) -> Option<f64> {
        self.round_trips
            .iter()
            .map(|(_, seconds)| *seconds)
            .reduce(f64::min)
            .or(self.stored_round_trip)
    }
}

#[derive(Default)]
pub(super) struct Figures(HashMap<BaseUrl, Known>);

impl Figures {
    pub(super) fn on_round_trip(&mut self, now: Instant, url: &BaseUrl, seconds: f64) {
        let samples = &mut self.0.entry(url.clone()).or_default().round_trips;
        samples.retain(|(at, _)| (now - *at).as_secs_f64() < SAMPLE_LIFE);
        samples.truncate(SAMPLES - 1);
        samples.push_front((now, seconds));
    }

    pub(super) fn on_stored_round_trip(&mut self, url: &BaseUrl, seconds: f64) {
        self.0.entry(url.clone()).or_default().stored_round_trip = Some(seconds);
    }

    pub(super) fn on_profile(&mut self, now: Instant, url: &BaseUrl, profile: &Profile) {
        let Some(seconds) = tunnels::time_at_server(profile) else { return };
        let known = &mut self.0.entry(url.clone()).or_default().at_server;
        *known = known.filter(|(old, _)| *old == seconds).or(Some((seconds, now)));
    }

    pub(super) fn round_trip(&self, url: &BaseUrl) -> Option<f64> {
        self.0.get(url)?.round_trip()
    }

    pub(super) fn round_trips(&self) -> BTreeMap<BaseUrl, f64> {
        self.0.iter().filter_map(|(url, known)| Some((url.clone(), known.round_trip()?))).collect()
    }

    pub(super) fn on_list(&mut self, listed: &[BaseUrl]) {
        if self.0.len() > listed.len() + MAX_UNLISTED {
            self.0.retain(|url, _| listed.contains(url));
        }
    }

    /// The T of any of the `listed` replicas.
    pub(super) fn times(&self, now: Instant, listed: &[BaseUrl]) -> impl Fn(&BaseUrl) -> f64 {
        let at_server = |url: &BaseUrl| self.0.get(url)?.at_server;
        let best = listed.iter().filter_map(at_server).map(|(time, _)| time).reduce(f64::min);
        move |url| {
            let faded = at_server(url).zip(best).map(|((time, since), best)| {
                let age = (now - since).as_secs_f64() / HALF_LIFE;
                best + (time - best) / (1.0 + age * age)
            });
            tunnels::time(
                self.round_trip(url).unwrap_or(UNMEASURED_ROUND_TRIP),
                faded.unwrap_or(tunnels::untried_time(best)),
            )
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    /// A near replica and one that is 120 ms away.
    fn site(now: Instant) -> (Figures, [BaseUrl; 2]) {
        let urls = ["https://near", "https://far"].map(|url| url.parse().unwrap());
        let mut figures = Figures::default();
        figures.on_round_trip(now, &urls[0], 0.001);
        figures.on_round_trip(now, &urls[1], 0.12);
        (figures, urls)
    }

    fn taking(seconds: f64) -> Profile {
        Profile { service: Some(seconds), ..Profile::default() }
    }

    fn is_near_better(figures: &Figures, now: Instant, urls: &[BaseUrl; 2]) -> bool {
        let time = figures.times(now, urls);
        time(&urls[0]) < time(&urls[1])
    }

    #[test]
    fn a_near_replica_loses_only_once_it_is_slow_even_if_no_other_has_served_anything() {
        let now = Instant::now();
        let (mut figures, urls) = site(now);
        for (seconds, wins) in [(0.01, true), (0.25, true), (0.5, false)] {
            figures.on_profile(now, &urls[0], &taking(seconds));
            assert_eq!(is_near_better(&figures, now, &urls), wins, "{seconds}");
        }
    }

    #[test]
    fn a_slow_replica_is_tried_again_only_if_its_figure_has_gone_unconfirmed() {
        let start = Instant::now();
        let later = start + Duration::from_secs(120);
        for (latest, is_tried) in [(0.75, true), (0.76, false)] {
            let (mut figures, urls) = site(start);
            figures.on_profile(start, &urls[0], &taking(0.75));
            figures.on_profile(start, &urls[1], &taking(0.02));
            figures.on_profile(later, &urls[0], &taking(latest));
            assert_eq!(is_near_better(&figures, later, &urls), is_tried);
        }
    }

    #[test]
    fn one_slow_sample_is_noise_but_a_move_is_believed() {
        let start = Instant::now();
        let (mut figures, [near, _]) = site(start);
        figures.on_round_trip(start, &near, 0.3);
        assert_eq!(figures.round_trip(&near), Some(0.001));
        figures.on_round_trip(start + Duration::from_secs(600), &near, 0.2);
        assert_eq!(figures.round_trip(&near), Some(0.2));
    }
}
