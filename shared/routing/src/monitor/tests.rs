use std::collections::BTreeMap;
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::*;

/// A backend whose workers take requests in turn, with its monitor, in virtual time.
struct Backend {
    monitor: BackendModel,
    now: Instant,
    /// When each worker is next free.
    workers: Vec<Instant>,
    /// By when each request ends, with when it came.
    ends: BTreeMap<Instant, (Pending, Instant)>,
    rng: SmallRng,
}

impl Backend {
    fn new(workers: usize, seed: u64) -> Self {
        let now = Instant::now();
        let rng = SmallRng::seed_from_u64(seed);
        Self {
            monitor: BackendModel::default(),
            now,
            workers: vec![now; workers],
            ends: Default::default(),
            rng,
        }
    }

    fn exponential(&mut self, mean: f64) -> f64 {
        -mean * (1.0 - self.rng.random::<f64>()).ln()
    }

    /// Takes a request after a Poisson gap. One for `/poll` holds no worker.
    fn take(&mut self, rate: f64, path: &str, seconds: f64) {
        let gap = self.exponential(1.0 / rate);
        self.now += Duration::from_secs_f64(gap);
        while let Some(entry) = self.ends.first_entry().filter(|entry| *entry.key() <= self.now) {
            let (end, (pending, came)) = entry.remove_entry();
            self.monitor.end(end, &pending, Some((end - came).as_secs_f64()));
        }
        let mut end = self.now + Duration::from_secs_f64(seconds);
        let work = Duration::from_secs_f64(seconds);
        if path != "/poll" {
            let free = self.workers.iter_mut().min().unwrap();
            end = self.now.max(*free) + work;
            *free = end;
        }
        self.ends.insert(end, (self.monitor.start(self.now, Class::of("GET", path)), self.now));
    }

    fn says_it_waits(&mut self, path: &str) -> bool {
        let hint = self.monitor.hint(self.now, Class::of("GET", path), 0.0, None);
        hint.unwrap().outlook.unwrap().waits
    }

    fn wait(&self) -> f64 {
        self.monitor.wait(self.now, Class::of("GET", "/page"))
    }
}

#[test]
fn capacity_is_found_from_live_traffic() {
    for seed in 0..10 {
        let mut regular = Backend::new(4, seed);
        (0..360).for_each(|_| regular.take(90.0, "/page", 0.04));
        let mut scattered = Backend::new(4, seed);
        for _ in 0..3000 {
            let seconds = scattered.exponential(0.04);
            scattered.take(85.0, "/page", seconds);
        }
        for (backend, range) in [(regular, 80.0..120.0), (scattered, 65.0..140.0)] {
            let capacity = backend.monitor.capacity().unwrap();
            assert!(range.contains(&capacity), "seed {seed}: {capacity}");
        }
    }
}

#[test]
fn the_workers_are_found_among_costs_that_scatter_widely() {
    for seed in 0..30 {
        let mut backend = Backend::new(2, seed);
        for number in 0..3000 {
            let (path, seconds) = if number % 20 == 0 { ("/report", 0.5) } else { ("/page", 0.01) };
            backend.take(35.0, path, seconds);
        }
        assert_eq!(backend.monitor.slots(), Some(2), "seed {seed}");
    }
}

#[test]
fn a_delay_is_not_taken_for_a_queue() {
    for (seed, rate) in [(1, 20.0), (2, 100.0), (3, 500.0), (4, 1500.0)] {
        let mut backend = Backend::new(1000, seed);
        for number in 0..3000 {
            let (path, mean) = if number % 20 == 0 { ("/report", 0.8) } else { ("/page", 0.04) };
            let seconds = backend.exponential(mean);
            backend.take(rate, path, seconds);
        }
        assert_eq!(backend.monitor.slots(), None, "{rate} a second");
    }
}

#[test]
fn long_polls_hold_no_slot_and_hide_no_queue() {
    let mut backend = Backend::new(4, 1);
    for number in 0..6000 {
        let (path, seconds) = if number % 3 == 0 { ("/poll", 8.0) } else { ("/page", 0.04) };
        backend.take(120.0, path, seconds);
    }
    assert!(backend.ends.len() > 250 && backend.monitor.busy() < 30, "{}", backend.monitor.busy());
    assert_eq!(backend.monitor.slots(), Some(4));
    assert!((0.035..0.045).contains(&backend.monitor.service().unwrap()));
}

#[test]
fn long_requests_that_work_hold_slots_however_quick_the_others_are() {
    for (seed, mean) in [(1, 0.8), (2, 3.0), (3, 12.0)] {
        let mut backend = Backend::new(4, seed);
        for number in 0..3000 {
            let seconds = backend.exponential(mean);
            let (path, seconds) =
                if number % 4 == 0 { ("/health", 0.002) } else { ("/ask", seconds) };
            backend.take(4.2 / mean, path, seconds);
        }
        assert_eq!(backend.monitor.busy() as usize, backend.ends.len(), "{mean} s");
        assert!(!backend.says_it_waits("/ask"), "{mean} s");
    }
}

#[test]
fn streams_that_never_end_are_found_to_hold_no_slot() {
    let mut backend = Backend::new(4, 1);
    for number in 0..6000 {
        let (path, seconds) = if number % 10 == 0 { ("/poll", 1e6) } else { ("/page", 0.04) };
        backend.take(80.0, path, seconds);
    }
    assert!(backend.ends.len() > 600 && backend.monitor.busy() < 30, "{}", backend.monitor.busy());
    assert!(backend.says_it_waits("/poll") && !backend.says_it_waits("/page"));
}

#[test]
fn the_wait_is_that_of_the_work_in_progress_and_not_of_its_count() {
    let wait_behind = |path, seconds| {
        let mut backend = Backend::new(2, 1);
        for number in 0..3000 {
            let (path, seconds) = if number % 20 == 0 { ("/report", 0.5) } else { ("/page", 0.01) };
            backend.take(35.0, path, seconds);
        }
        backend.take(0.001, path, seconds);
        assert_eq!(backend.wait(), 0.0);
        backend.take(1e6, path, seconds);
        backend.wait()
    };
    let pages = wait_behind("/page", 0.01);
    let reports = wait_behind("/report", 0.5);
    assert!(pages < 0.02 && reports > 0.15, "{pages} {reports}");
}

#[test]
fn past_the_rate_limit_a_forecast_serves_again_but_not_for_a_millisecond() {
    let mut backend = Backend::new(4, 1);
    (0..360).for_each(|_| backend.take(90.0, "/page", 0.04));
    let Backend { mut monitor, now, .. } = backend;
    let class = Class::of("GET", "/page");
    let hint = |monitor: &mut BackendModel, now| monitor.hint(now, class, 0.0, None).unwrap();
    let wait = |hint: LoadHint| hint.outlook.unwrap().wait;
    let before = (0..1000).map(|_| hint(&mut monitor, now)).last().unwrap();
    (0..40).for_each(|_| _ = monitor.start(now, class));
    let reused = hint(&mut monitor, now);
    assert_eq!((wait(reused), reused.busy), (wait(before), before.busy + 40));
    let renewed = hint(&mut monitor, now + Duration::from_millis(1));
    assert!(wait(renewed) > wait(before) + 0.2, "{renewed:?} after {before:?}");
}
