//! The requests in progress at one server, from when each is sent until its body ends.

use std::collections::VecDeque;
use std::time::Instant;

use super::contention_model::{ContentionModel, Counts};
use super::costs::Costs;
use super::{Class, seconds_since};

/// A request that has outlasted its class is expected to go on for this part of its overrun.
const OVERRUN: f32 = 0.5;
/// How fast a class's mean stops foretelling one request's time, as its variance grows.
const IRREGULARITY: f32 = 2.0;
/// The least part of its cost that a request in progress is taken to have left.
const MIN_REMAINING: f32 = 0.1;
/// Past this many requests their costs average out, and counting them does as well as adding up.
const MAX_ADDED_UP: usize = 48;

/// A request in progress. It must be given back, or it counts for ever.
#[derive(Clone, Copy, Debug)]
pub struct Pending {
    pub(crate) id: u64,
    pub(crate) class: Class,
    pub(crate) sent: Instant,
    /// The others in flight when it was sent, without the long ones and with them.
    others: [u32; 2],
    /// The request-seconds until then, likewise.
    area: [f64; 2],
}

#[derive(Clone, Copy, Debug)]
struct Entry {
    id: u64,
    class: Class,
    /// About when it got a slot.
    begun: Instant,
    /// Its class's mean cost in seconds, and how far that foretells it, from 0 to 1.
    cost: f32,
    regularity: f32,
    /// Whether no request of its very shape has been timed.
    is_novel: bool,
}

impl Entry {
    /// The seconds since it got a slot.
    fn age(&self, now: Instant) -> f32 {
        seconds_since(self.begun, now) as f32
    }

    /// The cost that it has yet to run up, on a server that takes `slowness` times the usual.
    fn remaining(&self, now: Instant, slowness: f32) -> f32 {
        let done = self.age(now) / slowness;
        let if_misjudged = OVERRUN * (done - self.cost);
        (self.cost - self.regularity * done).max(self.cost * MIN_REMAINING).max(if_misjudged)
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct InFlight {
    /// Each in order of sending.
    short: VecDeque<Entry>,
    long: VecDeque<Entry>,
    next_id: u64,
    /// Requests with lower ids have been looked at for their age.
    aged: u64,
    /// Request-seconds so far, without the long requests and with them, and as of when.
    area: [f64; 2],
    counted: Option<Instant>,
}

impl InFlight {
    pub(crate) fn count(&self, with_long: bool) -> u32 {
        (self.short.len() + if with_long { self.long.len() } else { 0 }) as u32
    }

    /// How many are in progress besides `pending`.
    pub(crate) fn count_others(&self, pending: &Pending, with_long: bool) -> u32 {
        let has = |list| position(list, pending).is_some();
        self.count(with_long) - u32::from(has(&self.short) || with_long && has(&self.long))
    }

    pub(crate) fn start(&mut self, now: Instant, class: Class, costs: &Costs) -> Pending {
        self.advance(now);
        let others = [self.count(false), self.count(true)];
        let pending = Pending { id: self.next_id, class, sent: now, others, area: self.area };
        self.next_id += 1;
        let cost = costs.of(class);
        let entry = Entry {
            id: pending.id,
            class,
            begun: now,
            cost: cost.mean,
            regularity: (-IRREGULARITY * cost.variance).exp(),
            is_novel: costs.is_novel(class),
        };
        if cost.is_long { &mut self.long } else { &mut self.short }.push_back(entry);
        pending
    }

    /// A novel request counts as long once it has lasted this many seconds, if it was sent before the
    /// one with the id `overtaken_by`. Returns the class and the age of the next such.
    pub(crate) fn find_long_one(
        &mut self,
        now: Instant,
        seconds: f32,
        overtaken_by: u64,
    ) -> Option<(Class, f32)> {
        let mut index = self.short.partition_point(|entry| entry.id < self.aged);
        while let Some(&entry) = self.short.get(index)
            && entry.id < overtaken_by
            && entry.age(now) >= seconds
        {
            self.aged = entry.id + 1;
            if entry.is_novel {
                self.advance(now);
                let is_alike = |other: &Entry| other.is_novel && other.class == entry.class;
                self.long.extend(self.short.iter().copied().filter(is_alike));
                self.long.make_contiguous().sort_unstable_by_key(|entry| entry.id);
                self.short.retain(|other| !is_alike(other));
                return Some((entry.class, entry.age(now)));
            }
            index += 1;
        }
        None
    }

    /// The class and the age of the oldest long request.
    pub(crate) fn oldest_long(&self, now: Instant) -> Option<(Class, f32)> {
        self.long.front().map(|entry| (entry.class, entry.age(now)))
    }

    /// Removes a request, and returns how many overlapped it. Under a `queue`, the first that
    /// waited is taken to begin now, and so the seconds that this one waited are known too.
    pub(crate) fn end(
        &mut self,
        now: Instant,
        pending: &Pending,
        queue: Option<ContentionModel>,
    ) -> (Counts, Option<f64>) {
        self.advance(now);
        let [short, long] = [&self.short, &self.long]
            .map(|list| list.partition_point(|entry| entry.id < pending.id));
        let overtaken = [short as f32, (short + long) as f32];
        let is_short = position(&self.short, pending).is_some();
        let list = if is_short { &mut self.short } else { &mut self.long };
        let entry = position(list, pending).and_then(|at| list.remove(at));
        let mut queued = None;
        if let Some((contention_model, entry)) =
            queue.filter(|contention_model| is_short || contention_model.counts_long).zip(entry)
            && overtaken[usize::from(contention_model.counts_long)] < contention_model.slots
        {
            queued = Some(seconds_since(pending.sent, entry.begun));
            if let Some(next) =
                self.nth(contention_model.slots as usize - 1, contention_model.counts_long)
            {
                next.begun = now;
            }
        }
        let seconds = seconds_since(pending.sent, now);
        let at_start = pending.others.map(|others| others as f32 + 1.0);
        let on_average = |kind: usize| match (self.area[kind] - pending.area[kind]) / seconds {
            mean if mean.is_finite() => mean.max(1.0) as f32,
            _ => at_start[kind],
        };
        (Counts { at_start, on_average: [0, 1].map(on_average), overtaken }, queued)
    }

    /// The cost that a new request would wait behind for one of the model's slots, leaving out
    /// `except`. `None` if there are too many requests to go through.
    pub(crate) fn backlog(
        &self,
        now: Instant,
        contention_model: ContentionModel,
        slowness: f32,
        except: Option<&Pending>,
    ) -> Option<f32> {
        let slots = contention_model.slots as usize;
        match self.count(contention_model.counts_long) as usize {
            count if count < slots => return Some(0.0),
            count if count > MAX_ADDED_UP => return None,
            _ => {}
        }
        let long = self.long.iter().take_while(|_| contention_model.counts_long);
        let entries = long.chain(&self.short).filter(|e| except.is_none_or(|own| own.id != e.id));
        let mut costs = [0.0; MAX_ADDED_UP];
        let mut count = 0;
        for entry in entries {
            costs[count] = if count < slots { entry.remaining(now, slowness) } else { entry.cost };
            count += 1;
        }
        // The most expensive requests will each keep one slot busy, and the new one goes round them.
        let costs = &mut costs[..count];
        costs.sort_unstable_by(f32::total_cmp);
        Some(
            costs[..(count + 1).saturating_sub(slots)].iter().sum::<f32>() / contention_model.slots,
        )
    }

    /// The request that has `n` others before it.
    fn nth(&mut self, n: usize, with_long: bool) -> Option<&mut Entry> {
        let mut short = 0;
        let mut long = 0;
        let longs = if with_long { self.long.len() } else { 0 };
        if longs == 0 || n >= self.short.len() + longs {
            return self.short.get_mut(n);
        }
        loop {
            let is_long = long < longs
                && self.short.get(short).is_none_or(|entry| entry.id > self.long[long].id);
            if short + long == n {
                return if is_long { self.long.get_mut(long) } else { self.short.get_mut(short) };
            }
            *(if is_long { &mut long } else { &mut short }) += 1;
        }
    }

    fn advance(&mut self, now: Instant) {
        let seconds = self.counted.map_or(0.0, |counted| seconds_since(counted, now));
        self.counted = self.counted.max(Some(now));
        self.area[0] += f64::from(self.count(false)) * seconds;
        self.area[1] += f64::from(self.count(true)) * seconds;
    }
}

fn position(list: &VecDeque<Entry>, pending: &Pending) -> Option<usize> {
    list.binary_search_by_key(&pending.id, |entry| entry.id).ok()
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::contention_model::Discipline;

    const ONE_WORKER: ContentionModel =
        ContentionModel { discipline: Discipline::Queue, slots: 1.0, counts_long: false };

    /// Two requests that always take 100 ms, sent at one instant.
    fn two(now: Instant) -> (InFlight, [Pending; 2]) {
        let mut costs = Costs::default();
        (0..100).for_each(|_| costs.add(Class::default(), 0.1f32.ln(), 1.0, Some(false)));
        let mut in_flight = InFlight::default();
        let both = [(); 2].map(|()| in_flight.start(now, Class::default(), &costs));
        (in_flight, both)
    }

    #[test]
    fn a_request_has_queued_until_the_one_before_it_ends() {
        let start = Instant::now();
        let (mut in_flight, both) = two(start);
        let mut waited = |place: usize, millis| {
            in_flight.end(start + Duration::from_millis(millis), &both[place], Some(ONE_WORKER)).1
        };
        assert_eq!([waited(0, 700), waited(1, 800)], [Some(0.0), Some(0.7)]);
    }

    #[test]
    fn the_backlog_falls_as_work_is_done_and_rises_as_a_request_overruns() {
        let start = Instant::now();
        let (in_flight, _) = two(start);
        let backlog = |millis| {
            let now = start + Duration::from_millis(millis);
            (in_flight.backlog(now, ONE_WORKER, 1.0, None).unwrap() * 100.0).round()
        };
        assert_eq!([0, 60, 1100].map(backlog), [20.0, 14.0, 60.0]);
    }
}
