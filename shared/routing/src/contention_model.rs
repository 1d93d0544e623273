//! The ways in which a server may slow as it is given more to do at once.

/// What an ending that a queue would not allow counts against that queue.
const OUT_OF_ORDER: f32 = 3.0;

/// What becomes of requests past a server's slots.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Discipline {
    /// They wait for a worker.
    Queue,
    /// All run at once and share the processors.
    Share,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct ContentionModel {
    pub(crate) discipline: Discipline,
    /// Infinite for a server with no limit.
    pub(crate) slots: f32,
    /// Whether long requests hold slots. If not, they are long polls or idle streams.
    pub(crate) counts_long: bool,
}

/// How many requests overlapped one: each without the long ones, and then with them.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Counts {
    /// These include the request itself.
    pub(crate) at_start: [f32; 2],
    pub(crate) on_average: [f32; 2],
    /// Those that came before it and were still there when it ended.
    pub(crate) overtaken: [f32; 2],
}

impl Counts {
    pub(crate) const ALONE: Self =
        Self { at_start: [1.0; 2], on_average: [1.0; 2], overtaken: [0.0; 2] };
}

/// The requests that were in progress at the same time as one.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Overlap {
    pub(crate) counts: Counts,
    /// The typical cost of those requests over this one's, without the long ones and with them.
    pub(crate) relative_cost: [f32; 2],
    /// Whether costs differ enough for requests to overtake each other, if they can.
    pub(crate) costs_vary: bool,
    pub(crate) is_long: bool,
}

impl ContentionModel {
    /// Requests share this many `slots`, which may be infinite.
    pub(crate) fn sharing(slots: f32, counts_long: bool) -> Self {
        Self { discipline: Discipline::Share, slots, counts_long }
    }

    /// The time lost among `count` requests, as a part of an unhindered request's.
    pub(crate) fn excess(&self, count: f32) -> f32 {
        (count - self.slots).max(0.0) / self.slots
    }

    /// The logarithm of how much likelier the order of ending is under this model than by chance.
    /// Behind a long queue for c workers, a request overtakes fewer than c others.
    pub(crate) fn order_evidence(&self, overlap: &Overlap) -> f32 {
        let counted = usize::from(self.counts_long);
        let fullness = overlap.counts.at_start[counted] / self.slots;
        if overlap.is_long && !self.counts_long {
            return 0.0;
        }
        let Counts { overtaken, .. } = overlap.counts;
        let passed_long_ones = overtaken[1] >= self.slots && overtaken[0] < self.slots;
        if self.discipline == Discipline::Queue && self.counts_long && passed_long_ones {
            return -OUT_OF_ORDER;
        }
        let is_telling =
            self.discipline == Discipline::Queue && overlap.costs_vary && fullness >= 2.0;
        match is_telling {
            true if overtaken[counted] < self.slots => fullness.ln(),
            true => -OUT_OF_ORDER,
            false => 0.0,
        }
    }

    /// By what factor the overlap slowed a request.
    pub(crate) fn stretch(&self, overlap: &Overlap) -> f32 {
        let counted = usize::from(self.counts_long);
        1.0 + match self.discipline {
            _ if overlap.is_long && !self.counts_long => 0.0,
            Discipline::Queue => {
                self.excess(overlap.counts.at_start[counted]) * overlap.relative_cost[counted]
            }
            Discipline::Share => self.excess(overlap.counts.on_average[counted]),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_that_overtakes_more_than_there_are_workers_has_met_no_queue() {
        let evidence = |discipline, overtaken| {
            let counts =
                Counts { at_start: [12.0; 2], on_average: [12.0; 2], overtaken: [overtaken; 2] };
            let overlap =
                Overlap { counts, relative_cost: [1.0; 2], costs_vary: true, is_long: false };
            ContentionModel { discipline, slots: 4.0, counts_long: false }.order_evidence(&overlap)
        };
        assert!(evidence(Discipline::Queue, 3.0) > 1.0 && evidence(Discipline::Queue, 4.0) < -1.0);
        assert_eq!(evidence(Discipline::Share, 4.0), 0.0);
    }
}
