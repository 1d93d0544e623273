use super::*;
use crate::{Doubt, Liveness};

/// Three replicas that are taken in order, and one request to them, in virtual time.
struct Site {
    start: Instant,
    now: Instant,
    /// Each attempt's replica, and what it offered.
    sent: Vec<(usize, MayHandBack)>,
    liveness: [Liveness; 3],
    /// Whether the first replica answers probes, and whether it has an agent.
    is_alive: bool,
    has_agent: bool,
    probes: usize,
    budgets: Budgets,
}

impl Replicas for Site {
    type Replica = usize;
    type Attempt = usize;

    fn replica(attempt: &usize) -> &usize {
        attempt
    }

    fn timing(_: &usize) -> Timing {
        Timing { suspect_after: Duration::ZERO, late_after: Duration::from_millis(30) }
    }

    fn start(&mut self, _: Instant, target: Target<'_, usize>) -> Option<usize> {
        let last = self.sent.last()?.0;
        let replica = (1..=3).map(|step| (last + step) % 3).find(|r| (target.allows)(r))?;
        self.sent.push((replica, (target.offer)(&replica)));
        Some(replica)
    }

    fn is_live(&self, _: &usize) -> bool {
        true
    }

    fn has_live(&self, allows: &dyn Fn(&usize) -> bool) -> bool {
        (0..3).any(|replica| allows(&replica))
    }

    fn has_room_elsewhere(&self, _: Instant, attempt: &usize) -> bool {
        *attempt == 0
    }

    fn are_others_behind(&self, _: Instant, _: &usize) -> bool {
        false
    }

    fn is_silence_proof(&self, _: &usize) -> bool {
        self.has_agent
    }

    fn check(&mut self, now: Instant, replica: &usize, since: Instant, quiet: Duration) -> Finding {
        let finding = self.liveness[*replica].check(now, Doubt { quiet, ..Doubt::least(since) });
        if matches!(finding, Finding::Probe(_)) {
            self.probes += 1;
            if self.is_alive || *replica > 0 {
                self.liveness[*replica].on_heard(now);
            }
        }
        finding
    }

    fn spend(&mut self, spend: fn(&mut Budgets) -> bool) -> bool {
        spend(&mut self.budgets)
    }
}

impl Site {
    fn asked(hedging: Hedging, is_alive: bool) -> (Self, Dispatch<Self>) {
        let now = Instant::now();
        let site = Self {
            start: now,
            now,
            sent: vec![(0, MayHandBack::IfBusy)],
            liveness: Default::default(),
            is_alive,
            has_agent: false,
            probes: 0,
            budgets: Budgets::new(0.1, 0.2),
        };
        (site, Dispatch::new(now, 0, hedging))
    }

    /// Runs on to this many milliseconds from the start, and returns the number of attempts.
    fn until(&mut self, dispatch: &mut Dispatch<Self>, millis: u64) -> usize {
        let end = self.start + Duration::from_millis(millis);
        while let Some(deadline) =
            dispatch.deadline().filter(|at| *at <= end && !dispatch.is_done())
        {
            dispatch.on_deadline(deadline, self);
        }
        self.now = end;
        self.sent.len()
    }

    /// Returns whether the answer is kept, and whether the request is done.
    fn end(
        &mut self,
        dispatch: &mut Dispatch<Self>,
        number: usize,
        verdict: Verdict,
    ) -> (bool, bool) {
        (dispatch.on_verdict(self.now, number, verdict, self), dispatch.is_done())
    }
}

#[test]
fn a_request_that_is_merely_slow_is_sent_once_and_draws_few_probes() {
    let (mut site, mut dispatch) = Site::asked(Hedging::IfDead, true);
    assert_eq!(site.until(&mut dispatch, 60_000), 1);
    assert!((5..20).contains(&site.probes), "{}", site.probes);
}

#[test]
fn each_policy_copies_when_it_says() {
    let pinned = Hedging::IfDeadAfter(Duration::from_secs(5));
    for (hedging, not_before, by) in
        [(Hedging::IfLate, 29, 30), (Hedging::IfDead, 699, 700), (pinned, 4999, 5400)]
    {
        let (mut site, mut dispatch) = Site::asked(hedging, false);
        let attempts = [not_before, by, 60_000].map(|at| site.until(&mut dispatch, at));
        assert_eq!(attempts, [1, 2, 2], "{hedging:?}");
    }
    let (mut site, mut dispatch) = Site::asked(Hedging::Never, false);
    assert_eq!(site.until(&mut dispatch, 60_000), 1);
}

#[test]
fn the_budget_bounds_both_kinds_of_copy() {
    for (hedging, is_alive, share, most) in [
        (Hedging::IfLate, true, 0.02, 10),
        (Hedging::IfDead, false, 0.02, 30),
        (Hedging::IfDead, false, 0.0, 0),
    ] {
        let mut budgets = Budgets::new(share, 0.2);
        let copies = (0..100).filter(|_| {
            let (mut site, mut dispatch) = Site::asked(hedging, is_alive);
            site.budgets = budgets;
            let attempts = site.until(&mut dispatch, 2000);
            budgets = site.budgets;
            attempts > 1
        });
        assert_eq!(copies.count(), most, "{hedging:?} at {share}");
    }
}

#[test]
fn a_copys_refusal_waits_for_the_original_which_may_have_used_up_the_link() {
    for refusal in [Verdict::ClientError, Verdict::Missing] {
        let (mut site, mut dispatch) = Site::asked(Hedging::IfDead, false);
        site.until(&mut dispatch, 800);
        assert_eq!(site.end(&mut dispatch, 1, refusal), (true, false));
        site.until(&mut dispatch, 3000);
        assert_eq!(site.end(&mut dispatch, 0, Verdict::Good), (true, true));
    }
}

#[test]
fn that_wait_is_bounded_and_is_not_made_for_a_dead_agent() {
    for (has_agent, is_done_at_once) in [(false, false), (true, true)] {
        let (mut site, mut dispatch) = Site::asked(Hedging::IfDead, false);
        site.has_agent = has_agent;
        site.until(&mut dispatch, 800);
        assert_eq!(site.end(&mut dispatch, 1, Verdict::ClientError), (true, is_done_at_once));
        site.until(&mut dispatch, 5799);
        assert_eq!(dispatch.is_done(), is_done_at_once);
        site.until(&mut dispatch, 5800);
        assert!(dispatch.is_done());
    }
}

#[test]
fn a_request_that_everyone_hands_back_is_served_in_the_end() {
    let (mut site, mut dispatch) = Site::asked(Hedging::Never, true);
    (0..3).for_each(|number| assert!(!site.end(&mut dispatch, number, Verdict::HandedBack).1));
    assert_eq!(
        site.sent[1..],
        [(1, MayHandBack::IfBusy), (2, MayHandBack::IfBusy), (0, MayHandBack::None)]
    );
    assert_eq!(site.end(&mut dispatch, 3, Verdict::Good), (true, true));
}

#[test]
fn the_client_hears_the_most_that_any_server_said() {
    let (mut site, mut dispatch) = Site::asked(Hedging::IfDead, true);
    let verdicts = [Verdict::Unsent, Verdict::Failed, Verdict::Unsent];
    let outcomes = [0, 1, 2].map(|number| site.end(&mut dispatch, number, verdicts[number]));
    assert_eq!(outcomes, [(true, false), (true, false), (false, true)]);
}

#[test]
fn a_missing_file_never_beats_an_attempt_whose_replica_is_alive() {
    let (mut site, mut dispatch) = Site::asked(Hedging::IfLate, true);
    site.until(&mut dispatch, 100);
    (1..3).for_each(|number| assert!(!site.end(&mut dispatch, number, Verdict::Missing).1));
    site.until(&mut dispatch, 60_000);
    assert!(!dispatch.is_done());
    assert_eq!(site.end(&mut dispatch, 0, Verdict::Good), (true, true));
}

#[test]
fn an_error_from_every_other_replica_does_not_wait_for_a_dead_agent() {
    let (mut site, mut dispatch) = Site::asked(Hedging::IfDead, false);
    site.has_agent = true;
    site.until(&mut dispatch, 800);
    assert!(!site.end(&mut dispatch, 1, Verdict::Failed).1);
    assert!(site.end(&mut dispatch, 2, Verdict::Failed).1);
}

#[test]
fn a_routine_search_asks_few_and_does_not_wait_for_a_slow_one() {
    let search = |mirrors, first| {
        let (mut site, dispatch) = Site::asked(Hedging::IfDead, true);
        let extent = Extent::Some { mirrors, wait: Duration::from_millis(400) };
        let mut dispatch = dispatch.searching(extent, None);
        site.until(&mut dispatch, 10);
        site.end(&mut dispatch, 0, first);
        (site, dispatch)
    };
    let (mut site, mut dispatch) = search(2, Verdict::Missing);
    assert!(site.end(&mut dispatch, 1, Verdict::Missing).1 && site.sent.len() == 2);

    let (mut site, mut dispatch) = search(3, Verdict::Missing);
    site.end(&mut dispatch, 1, Verdict::Missing);
    assert!(site.until(&mut dispatch, 209) == 3 && !dispatch.is_done());
    site.until(&mut dispatch, 210);
    assert!(dispatch.is_done());

    // A wrong answer says nothing of whether the file exists.
    let (mut site, mut dispatch) = search(2, Verdict::Wrong);
    assert!(site.until(&mut dispatch, 2000) == 3 && !dispatch.is_done());
}
