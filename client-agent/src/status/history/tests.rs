use std::task::{Context, Waker};

use fareway_routing::ReplicaStatus;
use fareway_support::status::page::{COLOURS, SAMPLES};

use super::*;
use crate::site::{Source, Tuning};
use crate::status::{ReplicaView, SiteView};

const WAIT: Duration = Duration::from_millis(10);

fn site() -> Arc<Site> {
    let tuning = Tuning::default();
    Site::new("http://site.test".parse().unwrap(), Source::Learned, tuning)
}

/// A site whose replicas have had this many `requests` so far.
fn view(requests: &[u64]) -> SiteView {
    let replica = |(index, requests): (usize, &u64)| ReplicaView {
        answers: Default::default(),
        url: format!("http://r{index}.test").parse().unwrap(),
        rescuer: false,
        status: ReplicaStatus {
            probability: 0.0,
            price: 1.0,
            time_ms: Some(5.0),
            ejected: None,
            in_flight: 0,
            requests: *requests,
        },
        set_aside: None,
        tunnels: None,
    };
    SiteView {
        replicas: requests.iter().enumerate().map(replica).collect(),
        ..crate::status::view(&site())
    }
}

fn used(is_first: bool) -> Used {
    Used { requests: 4, waited: 4 * WAIT, failovers: 0, is_first }
}

fn shares(timeline: &Timeline, place: usize) -> String {
    format!("{:?}", timeline.series[place].points.values(|point| point.share))
}

#[test]
fn shares_are_those_of_each_period_and_idle_periods_are_gaps() {
    let start = Instant::now();
    let mut timeline = Timeline::new(start, used(true), &view(&[3, 1]));
    timeline.add(start + PERIOD, used(false), &view(&[3, 5]));
    timeline.add(start + 3 * PERIOD, used(false), &view(&[5, 7]));
    assert_eq!(shares(&timeline, 0), "[0.75, 0.0, NaN, 0.5]");
    assert_eq!(format!("{:?}", timeline.samples.values(|s| s.wait)), "[0.01, 0.01, NaN, 0.01]");
    timeline.add(start + 10 * SAMPLES as u32 * PERIOD, used(false), &view(&[9, 7]));
    assert_eq!(shares(&timeline, 0), "[1.0]");
}

#[test]
fn requests_from_before_a_site_was_followed_are_in_no_period() {
    let start = Instant::now();
    let mut timeline = Timeline::new(start, used(false), &view(&[1000, 0]));
    timeline.add(start + PERIOD, used(false), &view(&[1001, 3]));
    assert_eq!([shares(&timeline, 0), shares(&timeline, 1)], ["[0.75]", "[0.25]"]);
}

#[test]
fn of_many_replicas_the_busiest_have_lines_and_the_latest_changes_are_kept() {
    let start = Instant::now();
    let mut requests = [1; 1000];
    let mut timeline = Timeline::new(start, used(true), &view(&requests));
    requests[500] = 50;
    let mut site = view(&requests);
    site.replicas[..100].iter_mut().for_each(|replica| replica.set_aside = Some("is odd".into()));
    timeline.add(start + PERIOD, used(false), &site);
    assert_eq!(timeline.series.len(), COLOURS);
    assert!(timeline.series.iter().any(|series| series.url == site.replicas[500].url));
    site.replicas[7].set_aside = None;
    timeline.add(start + 2 * PERIOD, used(false), &site);
    let changes: Vec<_> = timeline.changes.iter().map(|c| c.set_aside.is_some()).collect();
    assert_eq!(changes, [false, true, true, true, true, true]);
    assert_eq!(timeline.changes[0].url, site.replicas[7].url);
}

#[tokio::test(start_paused = true)]
async fn a_busy_site_wins_a_place_among_thousands_and_the_rest_leave_nothing_behind() {
    let recorder = Recorder::default();
    let used = UsedSites::default();
    let sites: Vec<_> = (0..5000).map(|_| site()).collect();
    let busy = site();
    let traffic = async {
        // The first round fills every place, and the queue, before the busy site is heard of.
        sites.iter().for_each(|site| used.count(site, WAIT, false));
        for _ in 0..3 {
            used.count(&busy, WAIT, false);
        }
        sleep(PERIOD + WAIT).await;
        for some in sites.chunks(50) {
            some.iter().for_each(|site| used.count(site, WAIT, false));
            used.count(&busy, 3 * WAIT, true);
        }
        sleep(PERIOD + WAIT).await;
    };
    tokio::select! {
        () = recorder.run(&used) => {}
        () = traffic => {}
    }
    let timeline = recorder.timeline(&busy).unwrap();
    assert_eq!(timeline.samples.values(|sample| sample.wait), [0.03]);
    assert_eq!(timeline.failovers, 100);
    assert_eq!(recorder.0.lock().len(), MAX_FOLLOWED);
    assert!(sites.iter().all(|site| Arc::strong_count(site) == 1));
}

/// Outside a runtime, setting a timer would panic.
#[test]
fn an_idle_agent_sets_no_timer() {
    let recorder = Recorder::default();
    let used = UsedSites::default();
    let run = std::pin::pin!(recorder.run(&used));
    assert!(run.poll(&mut Context::from_waker(Waker::noop())).is_pending());
}

#[test]
fn a_replica_that_leaves_the_list_is_told_of_once_whether_or_not_it_was_seen_to_fail() {
    let start = Instant::now();
    let mut site = view(&[1, 1, 1]);
    site.replicas[1].set_aside = Some("is odd".into());
    let mut timeline = Timeline::new(start, used(true), &site);
    for period in 1..3 {
        timeline.add(start + PERIOD * period, used(false), &view(&[2]));
    }
    let told = |change: &timeline::Change| {
        format!("{} {}", change.url, change.set_aside.as_ref().unwrap())
    };
    assert_eq!(
        Vec::from_iter(timeline.changes.iter().map(told)),
        ["http://r2.test/ is no longer on the site's list", "http://r1.test/ is odd"]
    );
}
