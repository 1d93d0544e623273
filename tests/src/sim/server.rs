//! A server with a few workers and one queue, and what a server agent would say of it.

use std::collections::VecDeque;
use std::time::Instant;

use fareway_shared::fields::LoadHint;
use fareway_shared::routing::QueueMonitor;

use super::ServerSpec;

pub(super) struct Server<T> {
    pub(super) spec: ServerSpec,
    /// Requests that have a worker or await one.
    pub(super) present: u32,
    queue: VecDeque<T>,
    monitor: QueueMonitor,
}

impl<T> Server<T> {
    pub(super) fn new(spec: ServerSpec) -> Self {
        Self { spec, present: 0, queue: VecDeque::new(), monitor: QueueMonitor::default() }
    }

    /// Takes a request, and gives it back if a worker is free for it now.
    pub(super) fn arrive(&mut self, request: T) -> Option<T> {
        self.present += 1;
        if self.present as usize <= self.spec.workers {
            return Some(request);
        }
        self.queue.push_back(request);
        None
    }

    /// Ends a request that arrived at `position`, and returns its hint and the worker's next.
    pub(super) fn finish(
        &mut self,
        now: Instant,
        position: u32,
        spent: f64,
    ) -> (Option<LoadHint>, Option<T>) {
        self.present -= 1;
        self.monitor.on_sample(now, position, spent);
        (self.monitor.hint(spent, self.present), self.queue.pop_front())
    }

    /// The expected time of one more request, to one who sees everything.
    pub(super) fn expected(&self, on_the_way: u32, slowness: f64) -> f64 {
        let position = f64::from(self.present + on_the_way + 1);
        self.spec.distance
            + self.spec.service * slowness * (position / self.spec.workers as f64).max(1.0)
    }
}
