//! Many open HTTPS connections: how soon their shares follow a change of targets, and what that costs
//! in handshakes.

use std::time::{Duration, Instant};

use fareway_rig::{PATIENCE, Program, Tabs, TlsSite, ms};
use fareway_simulator::arguments::option;
use futures_util::future::join_all;
use tokio::time::sleep;

use crate::report::{in_turns, table};

const TARGETS: [[u32; 3]; 2] = [[50, 20, 30], [20, 50, 30]];
const POINTS: f64 = 8.0;

/// The seconds until shares last came within [`POINTS`] of `targets`, watched for `span`, and the
/// handshakes until then and after.
async fn follow(
    site: &TlsSite,
    proxies: &[Program],
    tabs: &Tabs,
    targets: [u32; 3],
    span: Duration,
) -> [f64; 3] {
    let (start, before) = (Instant::now(), handshakes(proxies).await);
    site.set_targets(&targets).await;
    let mut settled = None;
    while start.elapsed() < span || settled.is_none() && start.elapsed() < PATIENCE {
        let spread = site.spread(tabs);
        let all = spread.iter().sum::<usize>() as f64;
        let is_near = |(count, target): (usize, u32)| {
            (100.0 * count as f64 / all - f64::from(target)).abs() <= POINTS
        };
        if !spread.into_iter().zip(targets).all(is_near) {
            settled = None;
        } else if settled.is_none() {
            settled = Some((start.elapsed().as_secs_f64(), handshakes(proxies).await));
        }
        sleep(ms(50)).await;
    }
    let in_all = handshakes(proxies).await;
    let (seconds, by_then) = settled.unwrap_or((f64::INFINITY, in_all));
    assert_eq!(tabs.failures(), [""; 0]);
    [seconds, by_then - before, in_all - by_then]
}

/// The tunnels that the client agents have begun, including those that they drew again.
async fn handshakes(proxies: &[Program]) -> f64 {
    let replicas = join_all(proxies.iter().map(Program::replicas)).await;
    replicas.iter().flatten().filter_map(|replica| replica["requests"].as_f64()).sum()
}

pub(crate) async fn run() {
    let span = Duration::from_secs(option("seconds", 20));
    let counts = [10, 30];
    let results = in_turns(counts.len(), async |index, _| {
        let site = TlsSite::managed(&[0, 120, 120], "").await;
        let proxies = join_all((0..10).map(|_| site.proxy(""))).await;
        let tabs = site.tabs(&Vec::from_iter(&proxies), counts[index]).await;
        let [a, b, c] = follow(&site, &proxies, &tabs, TARGETS[0], span).await;
        let [d, e, f] = follow(&site, &proxies, &tabs, TARGETS[1], span).await;
        [a, b, c, d, e, f]
    })
    .await;
    table(
        &format!("Open tabs follow a change of targets, watched for {span:?}"),
        "tabs | shares | seconds to within 8 points | handshakes until then | handshakes after",
    );
    for (count, results) in counts.iter().zip(results) {
        for (change, figures) in
            ["100/0/0 to 50/20/30", "50/20/30 to 20/50/30"].iter().zip(results.chunks(3))
        {
            println!(
                "| {count} | {change} | {:.1} | {} | {} |",
                figures[0], figures[1], figures[2]
            );
        }
    }
}
