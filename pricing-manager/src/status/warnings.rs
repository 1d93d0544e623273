//! What an operator should know of single replicas: those that are expected and absent, those
//! whose agents seem to have been given the wrong flags, and those that stay over their targets.

use std::collections::{BTreeMap, BTreeSet};

use fareway_formats::address::BaseUrl;
use fareway_formats::units::show_time;
use serde::Serialize;

use super::WORRYING_SILENCE;
use crate::state::State;
use crate::state::pool::{Absence, Pool};

const UNHEARD: &str = "has a target, but no agent has reported with that --advertise; \
    `server-agent status` there says why";
const CLAIMED_TWICE: &str = "is the --advertise of more than one agent; give each its own";

#[derive(Serialize)]
pub(crate) struct Warning {
    pub(crate) url: BaseUrl,
    /// This reads after its URL.
    pub(crate) cause: String,
}

/// At most one for each replica. One that is drained is not missed.
pub(super) fn find(state: &State) -> Vec<Warning> {
    let goals = &state.goals;
    let targeted: BTreeSet<_> = goals.targets.keys().chain(goals.orders.targets.keys()).collect();
    let mut causes: BTreeMap<_, _> =
        targeted.iter().map(|url| (*url, UNHEARD.to_owned())).collect();
    for (url, (absence, ago)) in state.pools.values().flat_map(|pool| &pool.absent) {
        let ago = show_time(ago.as_secs_f64());
        let cause = match absence {
            Absence::Left => format!("left {ago} ago: its agent stopped, or its backend is down"),
            Absence::FellSilent => format!("has not reported for {ago}"),
            Absence::LacksCertificate => {
                "is not listed: its certificate has expired, or it has none yet".into()
            }
            Absence::NeverServed => "has not joined: its backend is down".into(),
        };
        causes.insert(url, cause);
    }
    for url in
        state.pools.values().flat_map(|pool| pool.members.keys()).chain(&goals.orders.drained)
    {
        causes.remove(url);
    }
    let heard = || state.pools.iter().filter(|(_, pool)| is_heard(pool));
    let has_several_sites = heard().count() > 1;
    for (site, pool) in heard() {
        let is_alone = has_several_sites && pool.members.len() == 1 && pool.absent.is_empty();
        for (url, member) in &pool.members {
            if member.is_claimed_twice() {
                causes.insert(url, CLAIMED_TWICE.into());
            } else if is_alone && targeted.contains(url) {
                let cause = format!("has a target, but is alone in {site}; check its --site");
                causes.insert(url, cause);
            } else if let Some(target) = member.target.filter(|_| member.is_stuck()) {
                let [share, target] = [member.share, target].map(|part| part * 100.0);
                let cause = format!(
                    "has {share:.0}% of the load against a target of {target:.0}%, and the load \
                     does not follow: its clients may have no agent, or be sticky, or be few"
                );
                causes.insert(url, cause);
            }
        }
    }
    causes.into_iter().map(|(url, cause)| Warning { url: url.clone(), cause }).collect()
}

/// The sites but those whose every replica now serves another, as after a `--site` is corrected.
pub(super) fn sites_to_show(state: &State) -> impl Iterator<Item = (&String, &Pool)> {
    let heard = state.pools.values().filter(|pool| is_heard(pool));
    let serving: BTreeSet<_> = heard.flat_map(|pool| pool.members.keys()).collect();
    state.pools.iter().filter(move |(_, pool)| {
        let listed = &pool.list.replicas;
        is_heard(pool) || listed.is_empty() || listed.iter().any(|one| !serving.contains(&one.url))
    })
}

fn is_heard(pool: &Pool) -> bool {
    !pool.members.is_empty() && pool.silence.as_secs_f64() <= WORRYING_SILENCE
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, Instant};

    use fareway_formats::wire::ListDate;
    use fareway_support::control::Report;

    use super::*;
    use crate::state::pool::{Goals, tests};

    fn url(host: &str) -> BaseUrl {
        format!("http://{host}").parse().unwrap()
    }

    fn targeting(hosts: &[&str]) -> State {
        let targets = hosts.iter().map(|host| (url(host), 1.0)).collect();
        State::new(Goals { targets, ..tests::goals() })
    }

    fn report(site: &str, host: &str) -> Report {
        Report::new(site.into(), url(host))
    }

    /// The warnings after this many seconds, with these reports four times in each.
    fn after(state: &mut State, seconds: u32, reports: &[Report]) -> Vec<String> {
        for _ in 0..4 * seconds {
            for report in reports {
                state.on_report(report.clone(), ListDate(1), Instant::now()).unwrap();
            }
            state.on_tick(Duration::from_millis(250), ListDate(1));
        }
        find(state).into_iter().map(|one| format!("{} {}", one.url, one.cause)).collect()
    }

    #[test]
    fn a_replica_is_missed_for_a_while_after_it_goes_and_for_as_long_as_it_has_a_target() {
        let state = &mut targeting(&["a", "typo"]);
        state.goals.orders.drained.insert(url("drained"));
        let [a, b, c, drained] = ["a", "b", "c", "drained"].map(|host| report("site", host));
        let typo = "http://typo/ has a target, but no agent has reported with that --advertise; \
            `server-agent status` there says why";
        assert_eq!(after(state, 1, &[a.clone(), b.clone(), c.clone(), drained]), [typo]);
        let left = "http://b/ left 20 s ago: its agent stopped, or its backend is down";
        let silent = "http://c/ has not reported for 20 s";
        let down = Report { serving: false, ..b.clone() };
        assert_eq!(after(state, 20, &[a.clone(), down]), [left, silent, typo]);
        assert_eq!(after(state, 1, &[a.clone(), b, c]), [typo]);
        assert_eq!(after(state, 700, &[a]), [typo]);
    }

    #[test]
    fn an_agent_whose_backend_was_never_up_is_not_taken_for_one_that_is_unheard() {
        let down = Report { serving: false, ..report("site", "a") };
        let warnings = after(&mut targeting(&["a"]), 5, &[down]);
        assert_eq!(warnings, ["http://a/ has not joined: its backend is down"]);
    }

    #[test]
    fn two_agents_with_one_address_are_told_from_one_that_restarts() {
        let state = &mut targeting(&[]);
        let [one, two] = [1, 2].map(|id| Report { agent: Some(id), ..report("site", "a") });
        assert!(after(state, 9, std::slice::from_ref(&one)).is_empty());
        state.on_report(two.clone(), ListDate(1), Instant::now()).unwrap();
        assert!(find(state).is_empty(), "at the first report after a restart");
        let twice = ["http://a/ is the --advertise of more than one agent; give each its own"];
        assert_eq!(after(state, 3, &[one.clone(), two.clone()]), twice);
        assert_eq!(after(state, 3, &[one.clone(), one.clone(), two]), twice);
        assert!(after(state, 9, &[one]).is_empty());
    }

    #[test]
    fn a_misspelled_site_is_pointed_out_and_is_dropped_from_view_once_corrected() {
        let state = &mut targeting(&["b"]);
        assert!(after(state, 9, &[report("stie", "b")]).is_empty());
        let warnings = after(state, 9, &[report("site", "a"), report("stie", "b")]);
        assert_eq!(warnings, ["http://b/ has a target, but is alone in stie; check its --site"]);
        let shown =
            |state: &State| Vec::from_iter(sites_to_show(state).map(|(site, _)| site.clone()));
        after(state, 9, &[report("site", "a")]);
        assert_eq!(shown(state), ["site", "stie"], "a silent replica has not moved");
        assert!(after(state, 9, &[report("site", "a"), report("site", "b")]).is_empty());
        assert_eq!(shown(state), ["site"]);
    }
}
