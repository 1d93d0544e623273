//! What each class of requests usually costs, in a table of bounded size.
//!
//! Costs are seconds on a typical server with nothing else to do. They are kept as logarithms,
//! since real ones span orders of magnitude and a plain mean would follow the rare slow request.

use super::Class;
use super::level::BOUND;
use super::long::LongClasses;

/// The most classes kept. Each takes 28 bytes.
const CAPACITY: usize = 96;
/// How many sweeps a much-used class survives while rare ones compete for its place.
const MAX_CREDIT: u8 = 8;
/// How many samples a class's logarithm and spread remember. Its mean remembers more, since it
/// hangs on rare slow requests.
const MEMORY: f32 = 64.0;
const MEAN_MEMORY: f32 = 512.0;
/// The variance of the logarithm before any is measured, and how many samples that guess is worth.
const FIRST_VARIANCE: f32 = 0.5;
const FIRST_VARIANCE_WEIGHT: f32 = 1.0;
/// A class is settled after this many samples.
const SETTLED: f32 = 8.0;
/// Added to the variance for a request of no known class.
const UNKNOWN_CLASS_VARIANCE: f32 = 1.0;
/// Seconds that a request is taken to cost while none has been timed.
const FIRST_GUESS: f32 = 0.1;
/// The cost of one class.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Cost {
    /// The mean and the variance of the logarithm.
    pub(crate) log: f32,
    pub(crate) variance: f32,
    /// The plain mean, in seconds.
    pub(crate) mean: f32,
    samples: f32,
    /// Whether it is among the [`LongClasses`].
    pub(crate) is_long: bool,
}

impl Default for Cost {
    fn default() -> Self {
        Self::guess(FIRST_GUESS)
    }
}

impl Cost {
    /// A cost that the first sample will replace.
    fn guess(mean: f32) -> Self {
        Self { log: mean.ln(), variance: FIRST_VARIANCE, mean, samples: 0.0, is_long: false }
    }

    /// Adds a sample that is worth `weight` of one. If the cost `is_held`, only its spread is
    /// learned.
    fn add(&mut self, log: f32, weight: f32, is_held: bool) {
        if !self.is_known() {
            return *self = Self { log, mean: log.exp(), samples: weight, ..*self };
        }
        self.samples = (self.samples + weight).min(MEAN_MEMORY);
        let deviation = log - self.log;
        let memory = self.samples.min(MEMORY);
        self.variance += (deviation.powi(2) * (1.0 - weight / memory) - self.variance) * weight
            / (memory + FIRST_VARIANCE_WEIGHT);
        self.mean += (log.exp() - self.mean) * weight / self.samples;
        if !is_held {
            self.log += deviation * weight / memory;
        }
    }

    /// Adds a request of a class that has this cost.
    fn mix(&mut self, cost: &Self) {
        self.samples = (self.samples + 1.0).min(MEAN_MEMORY);
        let deviation = cost.log - self.log;
        self.log += deviation / self.samples;
        self.mean += (cost.mean - self.mean) / self.samples;
        let variance = cost.variance + deviation * (cost.log - self.log);
        self.variance += (variance - self.variance) / self.samples;
    }

    pub(crate) fn is_known(&self) -> bool {
        self.samples > 0.0
    }
}

#[derive(Clone, Debug)]
struct Entry {
    key: u32,
    credit: u8,
    cost: Cost,
}

/// The costs of one site's requests.
#[derive(Clone, Debug, Default)]
pub(crate) struct Costs {
    entries: Vec<Entry>,
    /// The entry that is next considered for replacement.
    hand: usize,
    /// Of all requests, and of those that are not long.
    all: Cost,
    short: Cost,
    pub(crate) long: LongClasses,
    last_shape: u32,
}

impl Costs {
    /// The cost of `class`, or of its parent if it is rare.
    pub(crate) fn known(&self, class: Class) -> Option<Cost> {
        let known = |key| self.find(key).filter(|cost| cost.samples > 1.0 || cost.is_long);
        known(class.shape).or_else(|| known(class.parent))
    }

    /// Whether no request of this very shape has been timed.
    pub(crate) fn is_novel(&self, class: Class) -> bool {
        self.find(class.shape).is_none_or(|cost| !cost.is_known())
    }

    /// The known cost of `class`, or else that of any request.
    pub(crate) fn of(&self, class: Class) -> Cost {
        self.known(class).unwrap_or(Cost {
            variance: self.short.variance + UNKNOWN_CLASS_VARIANCE,
            ..self.short
        })
    }

    /// The cost of a request of any class, with the long ones or without them.
    pub(crate) fn overall(&self, with_long: bool) -> Cost {
        if with_long { self.all } else { self.short }
    }

    /// The cost of a request of any class that holds a slot.
    pub(crate) fn at_work(&self) -> Cost {
        self.overall(self.long.do_work())
    }

    /// Whether a request of this cost only waits, and holds no slot.
    pub(crate) fn is_waiting(&self, cost: &Cost) -> bool {
        cost.is_long && !self.long.do_work()
    }

    /// Records a request whose cost had the logarithm `log`, as far as one can tell: `weight` runs
    /// from 1 for a clear sample down toward 0. A server agent may have told whether it `waits`.
    pub(crate) fn add(&mut self, class: Class, log: f32, weight: f32, waits: Option<bool>) {
        let log = log.clamp(-BOUND, BOUND);
        // Times are explained as well by more expensive requests as by slower servers. If all costs could
        // drift together, servers that have not been timed of late would drift with them. So a
        // settled class stays put when it comes twice in a row, as the commonest mostly does.
        let is_repeat = std::mem::replace(&mut self.last_shape, class.shape) == class.shape;
        let parent = Some(class.parent).filter(|&parent| parent != class.shape);
        for key in [class.shape].into_iter().chain(parent) {
            let Some(index) = self.place(key) else { continue };
            let cost = &mut self.entries[index].cost;
            cost.add(log, weight, is_repeat && cost.samples >= SETTLED);
            let is_long = waits.unwrap_or_else(|| self.long.includes(cost.log.exp(), cost.is_long));
            // The mixture of short requests has counted it so far, and must start again.
            if is_long && !cost.is_long && cost.samples > weight {
                self.short.samples = 0.0;
            }
            cost.is_long = is_long;
        }
        // Every request counts alike toward the mixture, for what its class is known to cost.
        let cost = self.known(class).unwrap_or(Cost::guess(log.exp()));
        self.long.on_request(cost.log.exp(), cost.is_long);
        self.all.mix(&cost);
        if !cost.is_long {
            self.short.mix(&cost);
        }
    }

    /// Records that a long request of `class` is still in progress, and has `cost` this much by now.
    /// An idle stream may never end, and so never teach its class otherwise.
    pub(crate) fn on_lasting(&mut self, class: Class, cost: f32) {
        let Some(index) = self.place(class.shape) else { return };
        let usual = &mut self.entries[index].cost;
        if !usual.is_known() && (!usual.is_long || cost > usual.mean) {
            *usual = Cost { is_long: true, ..Cost::guess(cost) };
        }
        self.long.on_lasting(usual.log.exp(), !usual.is_known());
    }

    fn find(&self, key: u32) -> Option<Cost> {
        self.entries.iter().find(|entry| entry.key == key).map(|entry| entry.cost)
    }

    /// The place of a class that is in use, which earns it a credit.
    fn place(&mut self, key: u32) -> Option<usize> {
        let index = self.entries.iter().position(|entry| entry.key == key);
        let index = index.or_else(|| self.admit(key))?;
        let credit = &mut self.entries[index].credit;
        *credit = (*credit + 1).min(MAX_CREDIT);
        Some(index)
    }

    /// Finds a new class a place. In a full table each newcomer takes one credit from an entry,
    /// and the place of one that has none, so a flood of rare classes cannot push out the common.
    fn admit(&mut self, key: u32) -> Option<usize> {
        let entry = Entry { key, credit: 0, cost: Cost::default() };
        if self.entries.len() < CAPACITY {
            self.entries.push(entry);
            return Some(self.entries.len() - 1);
        }
        self.hand = (self.hand + 1) % CAPACITY;
        let old = &mut self.entries[self.hand];
        old.credit = old.credit.saturating_sub(1);
        (old.credit == 0).then(|| {
            *old = entry;
            self.hand
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn add(costs: &mut Costs, path: &str, seconds: f32) {
        costs.long.calibrate(1.0);
        costs.add(Class::of("GET", path), seconds.ln(), 1.0, None);
    }

    fn millis(costs: &Costs, path: &str) -> f32 {
        (costs.of(Class::of("GET", path)).mean * 1e3).round()
    }

    #[test]
    fn a_new_shape_costs_what_its_parent_does() {
        let mut costs = Costs::default();
        for name in ["a", "b", "c"] {
            add(&mut costs, &format!("/static/{name}.css"), 0.003);
            add(&mut costs, &format!("/reports/{name}"), 0.8);
        }
        assert_eq!((millis(&costs, "/static/new.css"), millis(&costs, "/reports/new")), (3., 800.));
    }

    #[test]
    fn a_flood_of_shapes_takes_no_more_room_and_spares_the_common_classes() {
        let mut costs = Costs::default();
        for number in 0..50_000u32 {
            let word: String = number.to_string().bytes().map(|b| char::from(b + 49)).collect();
            add(&mut costs, &format!("/{word}/{word}"), 0.01);
            if number % 20 == 0 {
                add(&mut costs, "/report", 0.8);
            }
        }
        assert_eq!((costs.entries.len(), millis(&costs, "/report")), (CAPACITY, 800.0));
    }

    #[test]
    fn a_settled_class_that_comes_alone_leaves_a_change_to_the_servers_slowness() {
        let mut costs = Costs::default();
        (0..20).for_each(|_| add(&mut costs, "/page", 0.01));
        (0..100).for_each(|_| add(&mut costs, "/page", 0.1));
        assert_eq!(costs.of(Class::of("GET", "/page")).log, 0.01f32.ln());
    }

    #[test]
    fn a_request_is_long_only_beside_quick_ones() {
        let mut costs = Costs::default();
        let is_long = |costs: &Costs| costs.of(Class::of("GET", "/poll")).is_long;
        (0..5).for_each(|_| add(&mut costs, "/poll", 8.0));
        assert!(!is_long(&costs));
        (0..5).for_each(|_| add(&mut costs, "/page", 0.02));
        add(&mut costs, "/poll", 8.0);
        assert!(is_long(&costs));
    }
}
