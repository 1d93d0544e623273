//! A traffic spike at an origin behind a real bottleneck, and on loopback.

use std::time::Duration;

use fareway_rig::load::{Tally, open_loop};
use fareway_rig::network::{HUB, Network};
use fareway_rig::{
    Answer, Client, Port, Program, Replica, Service, client_agent, manager, ms, page, token_flag,
};
use fareway_simulator::arguments::option;
use futures_util::future::{Either, join_all};
use rustix::process::Signal;
use tempfile::NamedTempFile;

use crate::report::{in_turns, table};

/// The paper's rule: a rate is carried if at most 10% of a minute's requests take over 7 s.
const TIMEOUT: Duration = Duration::from_secs(7);
const MAX_LATE: f64 = 0.1;
const PROXIES: usize = 20;

/// Ten files of 6 kB on average.
fn files() -> Service {
    Service::default().answering(|request| {
        page(200, vec![b'x'; 5100 + 200 * request.uri().path()[1..].parse().unwrap_or(0)])
    })
}

async fn in_time(answer: impl Future<Output = Answer>) -> Answer {
    tokio::time::timeout(TIMEOUT, answer).await.unwrap_or_default()
}

/// The highest of `rates` that is carried, trying them in turn with no pause, and whether all were.
async fn highest(rates: &[f64], offer: impl AsyncFn(f64, Duration) -> Tally) -> (f64, bool) {
    let mut carried = 0.0;
    for &rate in rates {
        if offer(rate, Duration::from_secs(option("seconds", 60)))
            .await
            .fraction(|sample| sample.status != 200)
            > MAX_LATE
        {
            return (carried, false);
        }
        carried = rate;
    }
    (carried, true)
}

/// A registry, two members with bandwidth to lend, and twenty client agents, in a network of
/// their own. Hosts 1 to 3 are left for origins.
struct Community {
    rescuers: Vec<Replica>,
    proxies: Vec<(Program, Client)>,
    /// The flags that make an origin a member.
    joining: String,
    _registry: (Program, NamedTempFile),
    network: Network,
}

impl Community {
    async fn start() -> Self {
        let network = Network::new(5);
        let hub = Network::address(HUB);
        let (file, token) = token_flag("token-file", "a-token-of-sufficient-length");
        let registry =
            Program::start("pricing-manager", &format!("--listen {hub}:7882 {token}")).await;
        let member = format!("--community {} {token} --bandwidth-cap", registry.url());
        let mut rescuers = Vec::new();
        for host in [4, 5] {
            let flags = format!("{member} 50MB/s");
            rescuers.push(network.replica(host, Service::default(), &flags).await);
        }
        let proxies = join_all((0..PROXIES).map(async |_| {
            let proxy = client_agent("").await;
            let client = Client::of(&proxy);
            (proxy, client)
        }));
        // HTTP can use about 80% of the 100 kB/s link.
        let proxies = proxies.await;
        let joining = format!("{member} 80kB/s");
        Self { rescuers, proxies, joining, _registry: (registry, file), network }
    }

    async fn origin(&self, host: usize, flags: &str) -> Replica {
        self.network
            .run(host, "tc qdisc add dev eth0 root tbf rate 800kbit burst 4kb latency 300ms");
        self.network.replica(host, files(), flags).await
    }

    async fn spike(&self, host: usize, has_agents: bool, rate: f64, length: Duration) -> Tally {
        open_loop(rate, length, 1, |n| {
            let url = format!("{}/{}", Network::url(host), n % 10);
            in_time(if has_agents {
                Either::Left(self.proxies[n / 10 % PROXIES].1.fetch(&url))
            } else {
                Either::Right(Client::follow(url))
            })
        })
        .await
    }

    /// Signals the rescuer that has sent the most.
    fn signal_busiest(&self, signal: Signal) {
        let busiest = usize::from(self.network.bytes_sent(5) > self.network.bytes_sent(4));
        self.rescuers[busiest].agent.signal(signal);
    }
}

fn clients(has_agents: bool) -> &'static str {
    if has_agents { "with client agents" } else { "plain" }
}

pub(crate) async fn run() {
    on_loopback().await;
    let community = Community::start().await;
    let mut origins = Vec::new();
    for (host, flags) in (1..).zip(["", &community.joining, &community.joining]) {
        origins.push(community.origin(host, flags).await);
    }
    let spike = |host, has_agents| {
        let community = &community;
        async move |rate, length| community.spike(host, has_agents, rate, length).await
    };
    let (alone, redirected, direct) = tokio::join!(
        highest(&[14.0, 15.0, 16.0, 17.0, 18.0, 20.0], spike(1, false)),
        highest(&[60.0, 140.0, 165.0, 180.0, 200.0, 220.0], spike(2, false)),
        highest(&[200.0, 800.0, 1200.0, 1600.0], spike(3, true)),
    );
    table(
        "An origin behind a 100 kB/s link",
        "clients | requests a second carried | to the origin alone",
    );
    for (name, (rate, all)) in
        [("plain, no rescue", alone), (clients(false), redirected), (clients(true), direct)]
    {
        println!(
            "| {name} | {rate}{} | {:.1} |",
            if all { ", the most offered" } else { "" },
            rate / alone.0
        );
    }
}

/// Traffic spikes that come all at once, and then lose a rescuer. `--rows=2` runs only the plain ones.
pub(crate) async fn shocks() {
    const HALF: Duration = Duration::from_secs(15);
    table(
        "A traffic spike from nothing for 30 s, with the busiest rescuer failing after 15 s",
        "clients | requests a second | the rescuer is | lost before that | lost after it | the last loss",
    );
    let killed = ("killed", Signal::KILL);
    let frozen = ("frozen", Signal::STOP);
    let rows = [
        (false, 170.0, killed),
        (false, 170.0, frozen),
        (true, 200.0, killed),
        (true, 400.0, killed),
        (true, 800.0, killed),
    ];
    for (has_agents, rate, (fate, signal)) in rows.into_iter().take(option("rows", 5) as usize) {
        let measure = async |_, _| {
            let community = Community::start().await;
            let origin = community.origin(1, &community.joining).await;
            origin.agent.logs("registered with the community").await;
            let kill = async {
                tokio::time::sleep(HALF).await;
                community.signal_busiest(signal);
            };
            let (tally, ()) = tokio::join!(community.spike(1, has_agents, rate, 2 * HALF), kill);
            let lost = |seconds| tally.during(seconds).fraction(|sample| sample.status != 200);
            let last = tally.failures().iter().map(|sample| sample.due).max().unwrap_or_default();
            let half = HALF.as_secs_f64();
            [100.0 * lost(0.0..half), 100.0 * lost(half..2.0 * half), last.as_secs_f64()]
        };
        let [before, after, last] = in_turns(1, measure).await[0];
        let last = if last > 0.0 { format!("at {last:.1} s") } else { "none".into() };
        println!(
            "| {} | {rate} | {fate} | {before:.1}% | {after:.1}% | {last} |",
            clients(has_agents)
        );
    }
}

async fn on_loopback() {
    let registry = manager("").await;
    let member = async |service, cap| {
        Replica::start(
            Port::reserve(),
            service,
            &format!("--community {} --bandwidth-cap {cap}", registry.url()),
        )
        .await
    };
    let _rescuer = member(Service::default(), "5MB/s").await;
    let origin = member(files(), "100kB/s").await;
    let output = async {
        let mut totals = Vec::new();
        for _ in 0..20 {
            tokio::time::sleep(ms(1000)).await;
            totals.push(origin.agent.status().await["bytes_sent"].as_u64().unwrap());
        }
        totals[3..].windows(2).map(|pair| pair[1] - pair[0]).max().unwrap()
    };
    let spike = open_loop(170.0, ms(20_000), 1, |n| {
        in_time(Client::follow(format!("{}/{}", origin.url(), n % 10)))
    });
    let (tally, most) = tokio::join!(spike, output);
    let served = |seconds| tally.during(seconds).fraction(|sample| sample.status == 200) * 100.0;
    table(
        "On loopback: 170 requests a second at a 100 kB/s cap",
        "served in the first four seconds | served from the fifth | the origin's busiest second from the fifth",
    );
    println!("| {:.1}% | {:.1}% | {} kB |", served(0.0..4.0), served(4.0..20.0), most / 1000);
}
