//! A flash crowd at an origin behind a real bottleneck, and on loopback.

use std::time::Duration;

use fareway_tests::load::{Tally, open_loop};
use fareway_tests::network::{HUB, Network};
use fareway_tests::{
    Answer, Client, Port, Program, Replica, Service, client_agent, manager, ms, option, page,
    token_flag,
};
use futures_util::future::join_all;

use crate::report::table;

/// The paper's rule: a rate is carried if at most 10% of a minute's requests take over 7 s.
const TIMEOUT: Duration = Duration::from_secs(7);
const MOST_LATE: f64 = 0.1;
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
            > MOST_LATE
        {
            return (carried, false);
        }
        carried = rate;
    }
    (carried, true)
}

pub(crate) async fn run() {
    on_loopback().await;
    let (network, (_file, token), hub) = (
        Network::new(5),
        token_flag("token-file", "a-token-of-sufficient-length"),
        Network::address(HUB),
    );
    let registry = Program::start("pricing-manager", &format!("--listen {hub}:7882 {token}")).await;
    let community = format!("--community {} {token}", registry.url());
    let mut replicas = Vec::new();
    for host in [4, 5] {
        replicas.push(
            network
                .replica(host, Service::default(), &format!("{community} --bandwidth-cap 50MB/s"))
                .await,
        );
    }
    // HTTP can use about 80% of the 100 kB/s link.
    for (host, arguments) in (1..).zip([
        String::new(),
        format!("{community} --bandwidth-cap 80kB/s"),
        format!("{community} --bandwidth-cap 80kB/s"),
    ]) {
        network.run(host, "tc qdisc add dev eth0 root tbf rate 800kbit burst 4kb latency 300ms");
        replicas.push(network.replica(host, files(), &arguments).await);
    }
    let proxies = join_all((0..PROXIES).map(|_| client_agent(""))).await;
    let clients: Vec<Client> = proxies.iter().map(Client::of).collect();
    let url = |host, number: usize| format!("{}/{}", Network::url(host), number % 10);
    let plain = |host| {
        async move |rate, length| {
            open_loop(rate, length, 1, |n| in_time(Client::follow(url(host, n)))).await
        }
    };
    let routed = async |rate, length| {
        open_loop(rate, length, 1, |n| in_time(clients[n / 10 % PROXIES].fetch(&url(3, n)))).await
    };
    let (alone, redirected, direct) = tokio::join!(
        highest(&[14.0, 15.0, 16.0, 17.0, 18.0, 20.0], plain(1)),
        highest(&[60.0, 140.0, 165.0, 180.0, 200.0, 220.0], plain(2)),
        highest(&[200.0, 800.0, 1200.0, 1600.0], routed),
    );
    table(
        "An origin behind a 100 kB/s link",
        "clients | requests a second carried | to the origin alone",
    );
    for (name, (rate, all)) in
        [("plain, no rescue", alone), ("plain", redirected), ("with client agents", direct)]
    {
        println!(
            "| {name} | {rate}{} | {:.1} |",
            if all { ", the most offered" } else { "" },
            rate / alone.0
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
    let crowd = open_loop(170.0, ms(20_000), 1, |n| {
        in_time(Client::follow(format!("{}/{}", origin.url(), n % 10)))
    });
    let (tally, most) = tokio::join!(crowd, output);
    let served = |seconds| tally.during(seconds).fraction(|sample| sample.status == 200) * 100.0;
    table(
        "On loopback: 170 requests a second at a 100 kB/s cap",
        "served in the first four seconds | served from the fifth | the origin's busiest second from the fifth",
    );
    println!("| {:.1}% | {:.1}% | {} kB |", served(0.0..4.0), served(4.0..20.0), most / 1000);
}
