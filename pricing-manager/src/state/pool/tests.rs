use fareway_support::control::Volume;

use super::*;

const PATIENCE: Duration = Duration::from_secs(2);
const NOW: ListDate = ListDate(1000);

fn report(host: &str) -> Report {
    Report::new("site".into(), format!("http://{host}").parse().unwrap())
}

fn hosts(pool: &Pool) -> Vec<&str> {
    pool.list.replicas.iter().map(|listed| listed.url.origin().host()).collect()
}

/// Lets `seconds` pass, with reports from `heard` only.
fn run(pool: &mut Pool, seconds: u32, heard: &[Report]) {
    for _ in 0..seconds * 4 {
        heard.iter().for_each(|report| pool.on_report(report.clone(), NOW, PATIENCE).unwrap());
        pool.on_tick("site", Duration::from_millis(250), NOW, PATIENCE);
    }
}

pub(crate) fn goals() -> Goals {
    let targets = BTreeMap::new();
    let interval = Duration::from_secs(1);
    Goals {
        balance: Some(Balance::Shares),
        targets,
        orders: Default::default(),
        ceiling: None,
        in_bytes: false,
        theta: 0.5,
        tolerance: Some(Duration::ZERO),
        interval,
    }
}

#[test]
fn members_leave_by_saying_so_or_by_silence_and_each_change_moves_the_date() {
    let mut pool = Pool::default();
    run(&mut pool, 1, &[report("a"), report("b"), report("c")]);
    assert_eq!((hosts(&pool), pool.list.date), (vec!["a", "b", "c"], ListDate(1002)));
    run(&mut pool, 1, &[report("a"), Report { serving: false, ..report("b") }]);
    assert_eq!(hosts(&pool), ["a", "c"]);
    run(&mut pool, 2, &[report("a")]);
    assert_eq!((hosts(&pool), pool.list.date), (vec!["a"], ListDate(1004)));
    run(&mut pool, 1, &[Report { serving: false, ..report("a") }]);
    assert_eq!(hosts(&pool), ["a"], "the list is never emptied");
}

#[test]
fn an_estimated_capacity_may_be_used_in_full_unless_the_operator_or_a_balancer_needs_less() {
    let estimated = Report { utilisation: 0.9, known_utilisation: Some(0.0), ..report("a") };
    let is_over =
        |ceiling, report: &Report| Goals { ceiling, ..goals() }.over_ceiling(report) > 1.0;
    assert!(!is_over(None, &estimated));
    assert!(is_over(Some(0.8), &estimated));
    for report in [
        Report { utilisation: 1.1, ..estimated.clone() },
        Report { known_utilisation: Some(0.9), ..estimated.clone() },
        Report { known_utilisation: None, ..estimated.clone() },
        Report { plain_follows: true, ..estimated.clone() },
    ] {
        assert!(is_over(None, &report), "{report:?}");
    }
}

#[test]
fn a_manager_that_hears_nobody_drops_nobody() {
    let mut pool = Pool::default();
    run(&mut pool, 1, &[report("a"), report("b")]);
    run(&mut pool, 600, &[]);
    pool.on_report(report("a"), NOW, PATIENCE).unwrap();
    pool.on_tick("site", Duration::from_millis(250), NOW, PATIENCE);
    assert_eq!(hosts(&pool), ["a", "b"]);
}

#[test]
fn a_manager_with_no_store_gathers_the_pool_before_it_publishes() {
    let veteran = |host| Report { list_date: ListDate(5000), price: 3.0, ..report(host) };
    let mut pool = Pool::default();
    run(&mut pool, 1, &[veteran("a")]);
    let assignment = pool.assignment(&veteran("a"), &goals(), PATIENCE);
    assert!(assignment.list.is_none() && (assignment.price - 3.0).abs() < 1e-9);
    run(&mut pool, 2, &[veteran("a"), veteran("b")]);
    assert_eq!((hosts(&pool), pool.list.date), (vec!["a", "b"], ListDate(5001)));
}

#[test]
fn prices_follow_the_chosen_unit_and_hold_still_on_few_requests() {
    let price_of_a = |in_bytes, requests| {
        let load = |host, requests, bytes| Report {
            seconds: 0.25,
            routed: Volume { requests, bytes },
            ..report(host)
        };
        let mut pool = Pool::default();
        run(&mut pool, 1, &[load("a", 3 * requests, 100), load("b", requests, 300)]);
        pool.step(&Goals { in_bytes, ..goals() });
        pool.members.values().next().unwrap().price.value()
    };
    // The step is θ′ of the log ratio over k, which is expected to be 7.6 before any evidence.
    let step = (1.0 - (-1f64).exp()) * 3f64.ln() / 2.0 / 7.6;
    assert!((price_of_a(false, 1000) - step.exp()).abs() < 1e-3);
    assert!((price_of_a(true, 1000) - (-step).exp()).abs() < 1e-3);
    assert_eq!(price_of_a(false, 1), 1.0);
}

fn busy(host: &str, price: f64) -> Report {
    let routed = Volume { requests: 1000, bytes: 0 };
    Report { seconds: 0.25, routed, price, list_date: NOW, ..report(host) }
}

#[track_caller]
fn assert_prices(pool: &Pool, expected: &[f64]) {
    let prices: Vec<f64> = pool.members.values().map(|member| member.price.value()).collect();
    assert!(prices.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-9), "{prices:?}");
}

#[test]
fn a_late_report_moves_no_price() {
    let reports = [busy("a", 4.0), busy("b", 1.0), busy("c", 0.25)];
    let mut pool = Pool::default();
    for heard in [3, 2, 3, 1, 3] {
        run(&mut pool, 1, &reports[..heard]);
        pool.step(&goals());
        assert_prices(&pool, &[4.0, 1.0, 0.25]);
    }
}

#[test]
fn stored_prices_are_not_mixed_with_those_that_agents_reached_alone() {
    let stored = [("a", 2.0), ("b", 0.5)].map(|(host, w)| (report(host).url, Member::new(w)));
    let list = ReplicaList { date: NOW, ..ReplicaList::default() };
    let mut pool = Pool::restored(list, stored.into());
    let reports = [busy("a", 4.0), busy("b", 1.0)];
    let one_round_nearer_the_mean = [4.0, 1.0].map(|w| w * (-0.05f64).exp());
    for (heard, expected) in [(1, [4.0, 0.5]), (2, one_round_nearer_the_mean)] {
        run(&mut pool, 1, &reports[..heard]);
        pool.step(&goals());
        assert_prices(&pool, &expected);
    }
}

/// The tolerance that the first of `reports` is told, after a round in which they were heard.
fn told(pool: &mut Pool, goals: &Goals, reports: &[Report]) -> f64 {
    run(pool, 1, reports);
    pool.step(goals);
    pool.assignment(&reports[0], goals, PATIENCE).tolerance
}

#[test]
fn clients_get_a_tolerance_only_while_there_are_targets_and_every_agent_can_tell_it() {
    let shares = Goals { tolerance: None, ..goals() };
    let new = [report("a"), report("b")];
    let mut pool = Pool::default();
    assert_eq!(told(&mut pool, &Goals { balance: None, ..shares.clone() }, &new), 0.0);
    assert_eq!(told(&mut pool, &shares, &new), 0.3);
    let one_old = [report("a"), Report { tolerance: None, ..report("b") }];
    assert_eq!(told(&mut pool, &shares, &one_old), 0.0);
    let fixed = Goals { tolerance: Some(Duration::from_secs(2)), ..goals() };
    assert_eq!(told(&mut pool, &fixed, &new), 2.0);
    assert_eq!(told(&mut pool, &Goals { balance: None, ..fixed }, &new), 0.0);
}

#[test]
fn a_new_manager_keeps_the_tolerance_that_agents_hold() {
    let goals = Goals { tolerance: None, ..goals() };
    let veteran = [Report { tolerance: Some(0.7), ..report("a") }];
    let mut pool =
        Pool::restored(ReplicaList::default(), [(report("a").url, Member::new(1.0))].into());
    pool.step(&goals);
    assert_eq!(pool.assignment(&veteran[0], &goals, PATIENCE).tolerance, 0.7);
    assert_eq!(told(&mut pool, &goals, &veteran), 0.7);
}
