//! One manager with a thousand reporting agents. Each is a task here that speaks the real protocol
//! on a connection of its own, since that many processes would not fit on a small machine.

use std::time::Duration;

use fareway_proxy::{Connector, Upstreams};
use fareway_rig::{Etcd, Program, manager, until};
use fareway_simulator::arguments::option;
use fareway_support::control::{Caller, Report, Token};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use crate::report::table;

const AGENTS: u32 = 1000;
const WARM_UP: Duration = Duration::from_secs(8);

/// The milliseconds that each of its reports took after the warm-up; infinite for a failure.
async fn agent(number: u32, manager: String, start: Instant, length: Duration) -> Vec<f64> {
    let upstreams = Upstreams::new(Connector::default());
    let mut caller = Caller::new(manager.parse().unwrap(), Token::default(), upstreams);
    let url = format!("http://r{number}.site.test").parse().unwrap();
    let mut report = Report::new("site.test".into(), url);
    let mut times = Vec::new();
    sleep(Duration::from_millis(number.into())).await;
    while start.elapsed() < WARM_UP + length {
        let sent = Instant::now();
        let reply = caller.call(&report).await;
        let time = if reply.is_ok() { sent.elapsed().as_secs_f64() * 1e3 } else { f64::INFINITY };
        times.extend((sent - start > WARM_UP).then_some(time));
        report.seconds = reply.as_ref().map_or(1.0, |reply| reply.report_in);
        if let Ok(reply) = reply {
            report.list_date = reply.list.map_or(report.list_date, |list| list.date);
            report.price = reply.price;
        }
        let rate = f64::from(100 + number) / report.price;
        report.routed.requests = (rate * report.seconds) as u64;
        report.capacity = Some(1000.0);
        sleep(Duration::from_secs_f64(report.seconds)).await;
    }
    times
}

async fn measure(store: &str, manager: Program) {
    until("it leads", async || manager.status().await["role"] == "leader").await;
    let start = Instant::now();
    let length = Duration::from_secs(option("seconds", 20));
    let agents: JoinSet<_> = (0..AGENTS).map(|n| agent(n, manager.url(), start, length)).collect();
    sleep(WARM_UP).await;
    let before = manager.cpu_time();
    sleep(length).await;
    let cpu = 100.0 * (manager.cpu_time() - before).div_duration_f64(length);
    let memory = manager.resident_megabytes();
    let members = manager.replicas().await.len();
    let mut times = agents.join_all().await.concat();
    times.sort_by(f64::total_cmp);
    println!(
        "| {store} | {members} | {:.0} | {cpu:.1} | {memory:.0} | {:.0} | {} |",
        times.len() as f64 / length.as_secs_f64(),
        times[times.len() * 99 / 100],
        times.iter().filter(|time| time.is_infinite()).count()
    );
}

pub(crate) async fn run() {
    table(
        "One manager, with 1,000 agents in one pool",
        "store | members | reports a second | % of a core | MB | p99 ms | failed",
    );
    measure("file", manager("--balance capacity").await).await;
    let etcd = Etcd::start().await;
    measure("etcd", manager(&format!("--balance capacity {}", etcd.flags())).await).await;
}
