//! Plain clients' TLS connections: the load that each carries, and which of them are retired.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use fareway_proxy::{Client, Traffic};
use parking_lot::Mutex;

/// A connection that its client ends sooner than this did not hold its load.
const BRIEF: Duration = Duration::from_secs(5);
/// A younger connection's rate is not known yet, so it is not retired to shed load.
const MIN_AGE: Duration = Duration::from_secs(1);
/// Seconds over which a connection's rate is averaged.
const RATE_MEMORY: f64 = 5.0;
/// How long a round waits for connections to make a request.
const QUOTA_LIFE: Duration = Duration::from_secs(2);
/// A connection is left alone if it carries over this many times what remains to be shed, since
/// moving it would only put its next replica over by more.
const MAX_OVERSHOOT: f64 = 1.5;
/// Anyone may ask to have an address's connections retired. So that is heeded only this often, for
/// this long, and for this many addresses.
const MIN_ASKING_PAUSE: Duration = Duration::from_secs(10);
const ASKING_LIFE: Duration = Duration::from_secs(180);
const MAX_ASKERS: usize = 4096;

#[derive(Default)]
pub(crate) struct Connections {
    requests: AtomicU64,
    /// Those of them on connections that turned out brief.
    brief_requests: AtomicU64,
    /// Connections that have ended after they were retired.
    retired: AtomicU64,
    sweeps: AtomicU64,
    has_retired: AtomicBool,
    /// Whether `wanted` holds anything, which spares most requests its lock.
    is_wanted: AtomicBool,
    wanted: Mutex<Wanted>,
}

#[derive(Default)]
struct Wanted {
    quota: Option<Quota>,
    /// When each address asked to have its connections retired.
    askers: HashMap<IpAddr, Instant>,
}

struct Quota {
    /// Requests a second.
    left: f64,
    may_overshoot: bool,
    until: Instant,
}

/// One connection, since its first request.
struct Record {
    all: Arc<Connections>,
    opened: Instant,
    sweeps: u64,
    pace: Mutex<Pace>,
    is_retired: AtomicBool,
}

struct Pace {
    requests: u64,
    last: Instant,
    /// The gaps between its requests and their seconds, with the older ones faded.
    gaps: f64,
    seconds: f64,
}

impl Pace {
    /// Returns its requests a second.
    fn on_request(&mut self, now: Instant) -> f64 {
        let gap = now.saturating_duration_since(self.last).as_secs_f64();
        let kept = (-gap / RATE_MEMORY).exp();
        self.gaps = self.gaps * kept + f64::from(self.requests > 0);
        self.seconds = self.seconds * kept + gap;
        self.requests += 1;
        self.last = now;
        self.gaps / self.seconds
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        if *self.is_retired.get_mut() || self.sweeps != self.all.sweeps.load(Relaxed) {
            self.all.retired.fetch_add(1, Relaxed);
        } else if self.opened.elapsed() < BRIEF {
            self.all.brief_requests.fetch_add(self.pace.get_mut().requests, Relaxed);
        }
    }
}

impl Connections {
    /// Counts a plain client's request, and retires its connection if that is wanted.
    pub(crate) fn on_request(self: &Arc<Self>, now: Instant, client: &Client) {
        let new = || Record {
            all: self.clone(),
            opened: now,
            sweeps: self.sweeps.load(Relaxed),
            pace: Mutex::new(Pace { requests: 0, last: now, gaps: 0.0, seconds: 0.0 }),
            is_retired: false.into(),
        };
        let Some(record) = client.record(new) else { return };
        self.requests.fetch_add(1, Relaxed);
        let rate = record.pace.lock().on_request(now);
        if self.is_wanted.load(Relaxed)
            && !client.is_retired()
            && self.wanted.lock().takes(now, client.ip(), record.opened, rate)
        {
            client.retire();
            record.is_retired.store(true, Relaxed);
            self.has_retired.store(true, Relaxed);
        }
    }

    /// A client agent at `ip` has found this replica off its list.
    pub(crate) fn on_unlisted(&self, now: Instant, ip: IpAddr) {
        self.want(|Wanted { askers, .. }| {
            let has_just_asked = askers.get(&ip).is_some_and(|at| now < *at + MIN_ASKING_PAUSE);
            if !has_just_asked && askers.len() < MAX_ASKERS {
                askers.insert(ip, now);
            }
        });
    }

    /// Forgets what is no longer wanted.
    pub(super) fn on_tick(&self, now: Instant) {
        self.want(|wanted| {
            wanted.quota.take_if(|quota| now >= quota.until);
            wanted.askers.retain(|_, at| now < *at + ASKING_LIFE);
        });
    }

    pub(super) fn retire_all(&self, traffic: &Traffic) {
        self.sweeps.fetch_add(1, Relaxed);
        traffic.retire_tls_connections();
    }

    /// Retires the next connections to make a request, as near as can be to `rate` requests a second.
    pub(super) fn retire_about(&self, now: Instant, rate: f64) {
        let quota = Quota { left: rate, may_overshoot: false, until: now + QUOTA_LIFE };
        self.want(|wanted| wanted.quota = Some(quota));
    }

    /// The same until `rate` is passed, and so one connection at the least.
    pub(super) fn retire_at_least(&self, now: Instant, rate: f64) {
        let quota = Quota { left: rate, may_overshoot: true, until: now + QUOTA_LIFE };
        self.want(|wanted| wanted.quota = Some(quota));
    }

    /// The requests so far on connections that have not turned out brief. This can fall.
    pub(crate) fn held_requests(&self) -> u64 {
        self.requests.load(Relaxed).saturating_sub(self.brief_requests.load(Relaxed))
    }

    /// Whether load has been shed since the last call.
    pub(crate) fn take_has_retired(&self) -> bool {
        self.has_retired.swap(false, Relaxed)
    }

    pub(crate) fn retired(&self) -> u64 {
        self.retired.load(Relaxed)
    }

    fn want(&self, change: impl FnOnce(&mut Wanted)) {
        let mut wanted = self.wanted.lock();
        change(&mut wanted);
        self.is_wanted.store(wanted.quota.is_some() || !wanted.askers.is_empty(), Relaxed);
    }
}

impl Wanted {
    /// Whether to retire a connection from `ip` that carries `rate` requests a second.
    fn takes(&mut self, now: Instant, ip: IpAddr, opened: Instant, rate: f64) -> bool {
        if self.askers.get(&ip).is_some_and(|asked| opened < *asked) {
            return true;
        }
        let Some(quota) = self.quota.as_mut().filter(|_| now >= opened + MIN_AGE) else {
            return false;
        };
        let fits = quota.left >= 0.0 && (quota.may_overshoot || rate <= MAX_OVERSHOOT * quota.left);
        if fits {
            quota.left -= rate;
        }
        fits
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const IP: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, 7));

    /// Which of the connections with these `rates` are retired, in turn.
    fn taken<const N: usize>(want: impl Fn(&Connections, Instant), rates: [f64; N]) -> [bool; N] {
        let (connections, opened) = (Connections::default(), Instant::now());
        want(&connections, opened + MIN_AGE);
        rates.map(|rate| connections.wanted.lock().takes(opened + MIN_AGE, IP, opened, rate))
    }

    #[test]
    fn connections_are_picked_by_their_load_and_one_that_is_too_large_stays() {
        let about = |connections: &Connections, now| connections.retire_about(now, 10.0);
        assert_eq!(taken(about, [40.0, 4.0, 4.0, 4.0, 2.0]), [false, true, true, false, true]);
        let at_least = |connections: &Connections, now| connections.retire_at_least(now, 0.0);
        assert_eq!(taken(at_least, [40.0, 4.0]), [true, false]);
    }

    #[test]
    fn asking_retires_only_that_addresss_older_connections_and_not_often() {
        let (connections, start) = (Connections::default(), Instant::now());
        let at = |seconds| start + Duration::from_secs(seconds);
        connections.on_unlisted(at(1), IP);
        connections.on_unlisted(at(3), IP);
        let takes = |ip, opened| connections.wanted.lock().takes(at(4), ip, at(opened), 1.0);
        let other = IpAddr::from([192, 0, 2, 8]);
        assert_eq!([takes(IP, 0), takes(IP, 2), takes(other, 0)], [true, false, false]);
    }

    #[test]
    fn a_steady_connections_rate_is_exact() {
        let start = Instant::now();
        let mut pace = Pace { requests: 0, last: start, gaps: 0.0, seconds: 0.0 };
        let rates = (0..9).map(|n| pace.on_request(start + Duration::from_millis(250 * n)));
        assert!(rates.skip(1).all(|rate| (rate - 4.0).abs() < 1e-9));
    }
}
