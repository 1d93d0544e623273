//! The requests in progress at one server, from when each is sent until its body ends.

use std::collections::VecDeque;
use std::time::Instant;

use super::contention_model::{ContentionModel, Counts};
use super::costs::Costs;
use super::{Class, seconds_since};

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
    sent: Instant,
    /// Its class's mean cost in seconds.
    cost: f32,
    /// Whether no request of its very shape has been timed.
    is_novel: bool,
}

impl Entry {
    fn age(&self, now: Instant) -> f32 {
        seconds_since(self.sent, now) as f32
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
            sent: now,
            cost: cost.mean,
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

    /// Removes a request, and returns how many overlapped it.
    pub(crate) fn end(&mut self, now: Instant, pending: &Pending) -> Counts {
        self.advance(now);
        let [short, long] = [&self.short, &self.long]
            .map(|list| list.partition_point(|entry| entry.id < pending.id));
        let overtaken = [short as f32, (short + long) as f32];
        let is_short = position(&self.short, pending).is_some();
        let list = if is_short { &mut self.short } else { &mut self.long };
        position(list, pending).and_then(|at| list.remove(at));
        let seconds = seconds_since(pending.sent, now);
        let at_start = pending.others.map(|others| others as f32 + 1.0);
        let on_average = |kind: usize| match (self.area[kind] - pending.area[kind]) / seconds {
            mean if mean.is_finite() => mean.max(1.0) as f32,
            _ => at_start[kind],
        };
        Counts { at_start, on_average: [0, 1].map(on_average), overtaken }
    }

    /// The cost that a new request would wait behind for one of the model's slots, leaving out
    /// `except`. `None` if there are too many requests to go through.
    pub(crate) fn backlog(
        &self,
        contention_model: ContentionModel,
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
            costs[count] = entry.cost;
            count += 1;
        }
        // The most expensive requests will each keep one slot busy, and the new one goes round them.
        let costs = &mut costs[..count];
        costs.sort_unstable_by(f32::total_cmp);
        Some(
            costs[..(count + 1).saturating_sub(slots)].iter().sum::<f32>() / contention_model.slots,
        )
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
