//! The replicas that an operator would expect to see, and that are not members.

use std::collections::BTreeMap;

use fareway_shared::address::BaseUrl;
use fareway_shared::units::show_time;
use serde::Serialize;

use crate::state::State;
use crate::state::pool::Departure;

#[derive(Serialize)]
pub(crate) struct Missing {
    pub(crate) url: BaseUrl,
    /// This reads after its URL.
    pub(crate) cause: String,
}

/// Those that have lately gone or have a target, unless they are drained.
pub(super) fn find(state: &State) -> Vec<Missing> {
    let goals = &state.goals;
    let mut causes = BTreeMap::new();
    for url in goals.targets.keys().chain(goals.orders.targets.keys()) {
        causes.insert(url, "has a target, but no serving agent has that --advertise".to_owned());
    }
    for (url, (departure, ago)) in state.pools.values().flat_map(|pool| &pool.departed) {
        let ago = show_time(ago.as_secs_f64());
        let cause = match departure {
            Departure::Left => format!("left {ago} ago: its agent stopped, or its backend is down"),
            Departure::FellSilent => format!("has not reported for {ago}"),
        };
        causes.insert(url, cause);
    }
    for url in
        state.pools.values().flat_map(|pool| pool.members.keys()).chain(&goals.orders.drained)
    {
        causes.remove(url);
    }
    causes.into_iter().map(|(url, cause)| Missing { url: url.clone(), cause }).collect()
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use fareway_shared::control::Report;
    use fareway_shared::fields::ListDate;

    use super::*;
    use crate::state::pool::{Goals, Pool, tests};

    #[test]
    fn a_replica_is_missed_for_a_while_after_it_goes_and_for_as_long_as_it_has_a_target() {
        let url = |host| format!("http://{host}").parse::<BaseUrl>().unwrap();
        let targets = [(url("a"), 1.0), (url("typo"), 1.0)].into();
        let mut state = State::new(Goals { targets, ..tests::goals() });
        state.goals.orders.drained.insert(url("drained"));
        let mut after = |seconds: u32, reports: &[(&'static str, bool)]| {
            let pool: &mut Pool = state.pools.entry("site".into()).or_default();
            let timeout = Duration::from_secs(4);
            for _ in 0..seconds {
                for &(host, serving) in reports {
                    let report = Report { serving, ..Report::new("site".into(), url(host)) };
                    pool.on_report(report, ListDate(1), timeout).unwrap();
                }
                pool.on_tick("site", Duration::from_secs(1), ListDate(1), timeout);
            }
            let lines = find(&state).into_iter().map(|gone| format!("{} {}", gone.url, gone.cause));
            lines.collect::<Vec<_>>()
        };
        let typo = "http://typo/ has a target, but no serving agent has that --advertise";
        assert_eq!(after(1, &["a", "b", "c", "drained"].map(|host| (host, true))), [typo]);
        let left = "http://b/ left 20 s ago: its agent stopped, or its backend is down";
        let silent = "http://c/ has not reported for 21 s";
        assert_eq!(after(20, &[("a", true), ("b", false)]), [left, silent, typo]);
        assert_eq!(after(1, &[("a", true), ("b", true), ("c", true)]), [typo]);
        assert_eq!(after(700, &[("a", true)]), [typo]);
    }
}
