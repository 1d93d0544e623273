use fareway_formats::wire::ListDate;
use fareway_support::control::{Assignment, Report, Volume};

use super::*;
use crate::state::pool::{Balance, tests};

const QUARTER: Duration = Duration::from_millis(250);

/// A pool whose targets are 20, 50 and 30.
struct Site {
    pool: Pool,
    goals: Goals,
}

/// The report of a replica that has had `requests` through tunnels in a quarter of a second.
fn report(index: usize, requests: u64, is_held: bool) -> Report {
    Report {
        seconds: QUARTER.as_secs_f64(),
        plain: Volume { requests, bytes: 0 },
        held: if is_held { requests } else { 0 },
        wants_prices: true,
        plain_follows: true,
        ..Report::new("site".into(), format!("https://r{index}").parse().unwrap())
    }
}

fn reports(loads: [u64; 3], is_held: bool) -> [Report; 3] {
    std::array::from_fn(|index| report(index, loads[index], is_held))
}

impl Site {
    fn new() -> Self {
        let urls = reports([0; 3], false).map(|report| report.url);
        let targets = urls.into_iter().zip([20.0, 50.0, 30.0]).collect();
        Self { pool: Pool::default(), goals: Goals { targets, ..tests::goals() } }
    }

    fn take(&mut self, report: &Report) {
        self.pool.on_report(report.clone(), ListDate(1), 8 * QUARTER).unwrap();
    }

    /// What each is told after `seconds` of these reports.
    fn after(&mut self, seconds: u32, reports: &[Report; 3]) -> [Assignment; 3] {
        for _ in 0..seconds {
            (0..4).flat_map(|_| reports).for_each(|report| self.take(report));
            self.pool.step(&self.goals);
        }
        reports.each_ref().map(|report| self.pool.assignment(report, &self.goals, QUARTER))
    }

    fn stuck(&self) -> Vec<bool> {
        self.pool.members.values().map(Member::is_stuck).collect()
    }
}

fn percent_shed(told: &[Assignment; 3]) -> [Option<f64>; 3] {
    told.each_ref().map(|told| told.excess.map(|excess| (excess.part * 100.0).round()))
}

#[test]
fn held_load_is_shed_where_it_is_over_its_target_and_no_price_moves() {
    let mut site = Site::new();
    let told = site.after(3, &reports([25, 10, 15], true));
    assert_eq!(percent_shed(&told), [Some(60.0), None, None]);
    let factors = site.pool.members.keys().map(|url| (told[1].tunnel_factors[url] * 10.0).round());
    assert_eq!(Vec::from_iter(factors), [40.0, 5.0, 10.0]);
    assert_eq!(site.stuck(), [false; 3]);

    let told = site.after(60, &reports([25, 10, 15], true));
    assert_eq!(told.map(|told| told.price), [1.0; 3]);
    assert_eq!(site.stuck(), [true, false, false]);
}

#[test]
fn load_from_before_connections_moved_is_not_shed_twice() {
    let mut site = Site::new();
    site.after(20, &reports([25, 10, 15], true));
    site.take(&Report { has_retired: true, ..report(0, 20, true) });
    for seconds in [0, 1, 5] {
        assert_eq!(percent_shed(&site.after(seconds, &reports([10, 25, 15], true))), [None; 3]);
    }
    assert_eq!(site.stuck(), [false; 3]);
}

#[test]
fn a_share_that_chance_explains_moves_nothing() {
    assert_eq!(percent_shed(&Site::new().after(2, &reports([1, 1, 1], true))), [None; 3]);
}

#[test]
fn prices_hold_when_brief_connections_do_not_follow_them() {
    let mut site = Site::new();
    let early = site.after(30, &reports([25, 10, 15], false));
    let late = site.after(300, &reports([25, 10, 15], false));
    assert_eq!(percent_shed(&late), [None; 3]);
    assert!(early[0].price > 2.0 && early[1].price < 0.5, "they must be tried: {early:?}");
    assert!(late.iter().all(|told| (0.16..6.01).contains(&told.price)), "{late:?}");
    assert_eq!(site.stuck(), [true, false, false]);
}

#[test]
fn a_ceiling_moves_connections_only_while_another_replica_has_room() {
    for (others, shed) in [(0.2, Some(33.0)), (0.8, None)] {
        let mut site = Site::new();
        site.goals.balance = Some(Balance::Ceiling);
        let mut reports = reports([25, 10, 15], true).map(|r| Report { utilisation: others, ..r });
        reports[0].utilisation = 1.2;
        assert_eq!(percent_shed(&site.after(3, &reports)), [shed, None, None]);
    }
}
