//! One site's recent past. A figure that is not known, as when the site is idle, is NaN.

use std::collections::{HashMap, VecDeque};

use fareway_formats::address::BaseUrl;
use fareway_support::status::page::{COLOURS, History, SAMPLES};
use tokio::time::Instant;

use super::{MARGIN, PERIOD};
use crate::site::Used;
use crate::status::{ReplicaView, SiteView};

/// The part of a running mean that outlasts one period. It halves in about half a minute.
const MEMORY: f64 = 0.95;
const MAX_CHANGES: usize = 6;

#[derive(Clone)]
pub(crate) struct Timeline {
    /// When the last sample was taken.
    pub(crate) sampled: Instant,
    pub(crate) samples: History<Sample>,
    /// The busiest replicas. Each keeps its place, and so its colour.
    pub(crate) series: Vec<Series>,
    /// Newest first.
    pub(crate) changes: VecDeque<Change>,
    /// All of a site's failovers if it has mirrors, and else those seen here.
    pub(crate) failovers: u64,
    pub(crate) last_failover: Option<Instant>,
    /// A running mean of its requests in a period.
    activity: f64,
    before: HashMap<BaseUrl, Before>,
}

/// A replica at the last sample.
#[derive(Clone, Copy, Default)]
struct Before {
    requests: u64,
    tunnel_bytes: u64,
    was_aside: bool,
}

impl Before {
    fn of(replica: &ReplicaView) -> Self {
        Self {
            requests: replica.status.requests,
            tunnel_bytes: replica.tunnels.map_or(0, |tunnels| tunnels.sent + tunnels.received),
            was_aside: replica.set_aside.is_some(),
        }
    }
}

/// The site in one period.
#[derive(Clone, Copy, Default)]
pub(crate) struct Sample {
    pub(crate) requests: f64,
    pub(crate) failovers: f64,
    /// The mean of the seconds that requests waited for an answer.
    pub(crate) wait: f64,
}

/// One replica over time.
#[derive(Clone)]
pub(crate) struct Series {
    pub(crate) url: BaseUrl,
    pub(crate) points: History<Point>,
    /// A running mean of its share.
    share: f64,
}

/// One replica in one period.
#[derive(Clone, Copy)]
pub(crate) struct Point {
    /// Of the attempts or, where all are tunnels, of the bytes.
    pub(crate) share: f64,
    /// Its expected time in seconds.
    pub(crate) time: f64,
    pub(crate) open_tunnels: f64,
    pub(crate) tunnel_bytes: f64,
}

impl Default for Point {
    fn default() -> Self {
        Self { share: f64::NAN, time: f64::NAN, open_tunnels: f64::NAN, tunnel_bytes: f64::NAN }
    }
}

/// A replica was set aside, or taken back.
#[derive(Clone)]
pub(crate) struct Change {
    pub(crate) at: Instant,
    pub(crate) url: BaseUrl,
    pub(crate) set_aside: Option<String>,
}

impl Timeline {
    pub(super) fn new(now: Instant, used: Used, site: &SiteView) -> Self {
        let mut timeline = Self {
            sampled: now,
            samples: History::default(),
            series: Vec::new(),
            changes: VecDeque::new(),
            failovers: 0,
            last_failover: None,
            activity: used.requests as f64,
            before: HashMap::new(),
        };
        // What happened before the site was followed must not be put down to this period.
        if !used.is_first {
            timeline.failovers = site.tally.map_or(0, |tally| tally.failovers);
            timeline.remember(site);
        }
        timeline.add(now, used, site);
        timeline
    }

    /// Its usual requests in a period, fading while it is idle.
    pub(super) fn activity(&self, now: Instant) -> f64 {
        self.activity * MEMORY.powf(self.periods_until(now))
    }

    /// Adds the period that ends `now`.
    pub(super) fn add(&mut self, now: Instant, used: Used, site: &SiteView) {
        self.add_idle_periods(now);
        self.activity = self.activity(now) + used.requests as f64 * (1.0 - MEMORY);
        self.sampled = now;
        // The tally also knows of wrong answers, and of downloads that changed mirror.
        let failovers = site
            .tally
            .map_or(used.failovers, |tally| tally.failovers.saturating_sub(self.failovers));
        self.failovers += failovers;
        if failovers > 0 {
            self.last_failover = Some(now);
        }
        self.samples.push(Sample {
            requests: used.requests as f64,
            failovers: failovers as f64,
            wait: used.waited.as_secs_f64() / used.requests as f64,
        });
        self.add_points(site);
        self.add_changes(now, &site.replicas);
        self.remember(site);
    }

    fn periods_until(&self, now: Instant) -> f64 {
        (now - self.sampled).div_duration_f64(PERIOD)
    }

    fn add_idle_periods(&mut self, now: Instant) {
        let idle = (self.periods_until(now).round() as usize).saturating_sub(1);
        if idle >= SAMPLES {
            self.samples = History::default();
            self.series.clear();
            return;
        }
        for _ in 0..idle {
            self.samples.push(Sample { wait: f64::NAN, ..Sample::default() });
            self.series.iter_mut().for_each(|series| series.points.push(Point::default()));
        }
    }

    fn add_points(&mut self, site: &SiteView) {
        let growth = |replica: &ReplicaView, count: fn(Before) -> u64| {
            let before = self.before.get(&replica.url).copied().unwrap_or_default();
            count(Before::of(replica)).saturating_sub(count(before)) as f64
        };
        let bytes = |replica: &ReplicaView| growth(replica, |counts| counts.tunnel_bytes);
        let load = |replica: &ReplicaView| match site.tunnelled {
            true => bytes(replica),
            false => growth(replica, |counts| counts.requests),
        };
        let total: f64 = site.replicas.iter().map(load).sum();
        let point = |replica: &ReplicaView| {
            let ms = replica.status.time_ms.filter(|_| replica.set_aside.is_none());
            Point {
                share: load(replica) / total,
                time: ms.unwrap_or(f64::NAN) / 1e3,
                open_tunnels: replica.tunnels.map_or(0.0, |tunnels| tunnels.open as f64),
                tunnel_bytes: bytes(replica),
            }
        };
        let mut points = Vec::from_iter(site.replicas.iter().map(|r| (&r.url, point(r))));
        points.sort_by(|a, b| b.1.share.total_cmp(&a.1.share));
        for (url, point) in points.iter().take(COLOURS).filter(|(_, point)| point.share > 0.0) {
            self.offer_series(url, point.share);
        }
        for series in &mut self.series {
            let found = points.iter().find(|(url, _)| **url == series.url);
            let point = found.map(|(_, point)| *point).unwrap_or_default();
            series.points.push(point);
            // `max` makes an unknown share 0.
            series.share = series.share * MEMORY + point.share.max(0.0) * (1.0 - MEMORY);
        }
    }

    /// Gives the replica a series if there is a colour to spare, or one that is far less used.
    fn offer_series(&mut self, url: &BaseUrl, share: f64) {
        if self.series.iter().any(|series| series.url == *url) {
            return;
        }
        let new = Series { url: url.clone(), points: History::default(), share };
        if self.series.len() < COLOURS {
            self.series.push(new);
        } else if let Some(least) =
            self.series.iter_mut().min_by(|a, b| a.share.total_cmp(&b.share))
            && share > least.share * MARGIN
        {
            *least = new;
        }
    }

    fn add_changes(&mut self, at: Instant, replicas: &[ReplicaView]) {
        let mut add = |url: &BaseUrl, set_aside| {
            self.changes.truncate(MAX_CHANGES - 1);
            self.changes.push_front(Change { at, url: url.clone(), set_aside });
        };
        let mut unlisted = std::mem::take(&mut self.before);
        for ReplicaView { url, set_aside, .. } in replicas {
            let was_aside = unlisted.remove(url).is_some_and(|before| before.was_aside);
            if was_aside != set_aside.is_some() {
                add(url, set_aside.clone());
            }
        }
        // A replica that dies can be ejected and then dropped from its list between two samples.
        for (url, _) in unlisted.iter().filter(|(_, before)| !before.was_aside) {
            add(url, Some("is no longer on the site's list".into()));
        }
    }

    fn remember(&mut self, site: &SiteView) {
        let state = |replica: &ReplicaView| (replica.url.clone(), Before::of(replica));
        self.before = site.replicas.iter().map(state).collect();
    }
}
