//! How long each class of request has waited for the head of its answer, and so from when a
//! server's silence is abnormal.
//!
//! It assumes no distribution: a wait is abnormal if it is well beyond nearly all recent ones.

use super::Class;

/// How many waits of a class are kept, and from how many on the longest is taken for chance.
const MEMORY: usize = 32;
const SETTLED: u32 = 8;
const MAX_CLASSES: usize = 32;
/// A wait is abnormal past `MARGIN + FEW_MARGIN / samples` times the longest. A healthy server with
/// exponential times passes that about once in a hundred requests.
const MARGIN: f64 = 1.5;
const FEW_MARGIN: f64 = 14.0;
/// Seconds of silence that are abnormal before anything has been answered: for any request, and
/// for one that should take no work.
pub(crate) const FIRST_LIMIT: f64 = 2.3;
pub(crate) const FIRST_QUICK_LIMIT: f64 = 0.3;
/// A class that is new after this many answers gets half of that, and later ones less.
const FIRST_LIMIT_ANSWERS: f64 = 4.0;

#[derive(Clone, Debug, Default)]
struct Recent {
    millis: [u16; MEMORY],
    samples: u32,
    /// Seconds.
    longest: f32,
}

impl Recent {
    fn add(&mut self, seconds: f64) {
        self.millis[self.samples as usize % MEMORY] = (seconds * 1e3).ceil() as u16;
        self.samples = self.samples.checked_add(1).unwrap_or(MEMORY as u32);
        let top_two = |(first, second): (u16, u16), &next: &u16| {
            (first.max(next), second.max(first.min(next)))
        };
        let (first, second) = self.millis.iter().fold((0, 0), top_two);
        self.longest = f32::from(if self.samples < SETTLED { first } else { second }) / 1e3;
    }

    fn limit(&self) -> f64 {
        let samples = f64::from(self.samples.clamp(1, MEMORY as u32));
        f64::from(self.longest) * (MARGIN + FEW_MARGIN / samples)
    }
}

/// The waits at one server, or at all of a site's.
#[derive(Clone, Debug, Default)]
pub(crate) struct Waits {
    all: Recent,
    /// By shape. Each use moves one forward, and a new class takes the last place.
    classes: Vec<(u32, Recent)>,
}

impl Waits {
    pub(crate) fn add(&mut self, class: Class, seconds: f64) {
        let known = self.classes.iter().position(|(shape, _)| *shape == class.shape);
        let index = known.unwrap_or_else(|| {
            self.classes.truncate(MAX_CLASSES - 1);
            self.classes.reserve_exact(1);
            self.classes.push((class.shape, Recent::default()));
            self.classes.len() - 1
        });
        self.classes[index].1.add(seconds);
        self.classes.swap(index, index.saturating_sub(1));
        self.all.add(seconds);
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.all.samples == 0
    }

    /// The seconds past which a wait is abnormal. `first` is that before anything is known.
    pub(crate) fn limit(&self, class: Class, first: f64) -> f64 {
        let faded = || first / (1.0 + f64::from(self.all.samples) / FIRST_LIMIT_ANSWERS);
        self.of(class).map_or_else(|| self.all.limit().max(faded()), Recent::limit)
    }

    /// The same at one replica. Until that has answered several of the class, its `site` stands in.
    pub(crate) fn limit_within(&self, site: &Self, class: Class, first: f64) -> f64 {
        match self.of(class) {
            Some(own) if own.samples >= SETTLED => own.limit(),
            own => {
                let least = own.map_or(0.0, |own| MARGIN * f64::from(own.longest));
                site.limit(class, first).max(least)
            }
        }
    }

    fn of(&self, class: Class) -> Option<&Recent> {
        self.classes.iter().find(|(shape, _)| *shape == class.shape).map(|(_, recent)| recent)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_class_or_one_slow_answer_leaves_a_quick_class_quick() {
        let [quick, slow] = ["/", "/report"].map(|path| Class::of("GET", path));
        let mut waits = Waits::default();
        assert_eq!(waits.limit(quick, FIRST_LIMIT), FIRST_LIMIT);
        waits.add(quick, 2.0);
        for _ in 0..10 {
            waits.add(quick, 0.01);
            waits.add(slow, 1.0);
        }
        assert!(waits.limit(quick, FIRST_LIMIT) < 0.05 && waits.limit(slow, FIRST_LIMIT) > 2.0);
    }

    #[test]
    fn a_near_replica_is_not_judged_by_a_far_ones_waits() {
        let class = Class::default();
        let (mut site, mut near) = (Waits::default(), Waits::default());
        (0..20).for_each(|_| site.add(class, 0.4));
        assert!(near.limit_within(&site, class, FIRST_LIMIT) > 0.6);
        (0..SETTLED).for_each(|_| near.add(class, 0.02));
        assert!(near.limit_within(&site, class, FIRST_LIMIT) < 0.1);
    }
}
