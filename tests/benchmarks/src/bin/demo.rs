//! `cargo demo`: the real programs on this machine, with prices, a failure, a traffic spike and HTTPS.

use std::time::Duration;

use fareway_rig::load::{Traffic, open_loop};
use fareway_rig::versions::{SIZES, VersionedSite};
use fareway_rig::{Client, Port, Program, Replica, Service, TlsSite, client_agent, manager, ms};
use fareway_support::signals::Signals;
use tokio::time::sleep;

/// Each replica's name, delay in milliseconds and target in percent.
const REPLICAS: [(&str, u64, u32); 3] = [("fast", 5, 20), ("middling", 20, 30), ("slow", 80, 50)];
const USERS: usize = 40;
const TABS: usize = 12;
/// How long the programs stay up afterwards for a person at a terminal.
const OPEN_HOUSE: Duration = Duration::from_secs(600);

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let mut signals = Signals::listen().expect("signals can be caught");
    // Whichever way this ends, dropping the demo stops its programs and removes their files.
    tokio::select! {
        () = demo() => {}
        () = signals.stop() => {}
    }
    println!("\nEverything is stopped and cleaned up.");
}

async fn demo() {
    println!("Starting a manager, three replicas and a client agent...");
    let ports = REPLICAS.map(|_| Port::reserve());
    let target = |(port, (.., percent)): (&Port, (&str, u64, u32))| {
        format!("--target {}={percent} ", port.url())
    };
    let manager = manager(&format!(
        "--interval 500ms {}",
        ports.iter().zip(REPLICAS).map(target).collect::<String>()
    ))
    .await;
    let mut replicas = Vec::new();
    for (port, (name, delay, _)) in ports.into_iter().zip(REPLICAS) {
        let greeting = format!("Hello from the {name} replica.\n");
        let service =
            Service::delayed(delay).answering(move |_| fareway_rig::page(200, greeting.clone()));
        replicas.push(Replica::join(port, service, &manager, "").await);
    }
    replicas[0].lists(REPLICAS.len()).await;
    let proxy = client_agent("").await;
    let site = format!("{}/", replicas[0].url());
    println!("The proxy is {}. Clients know only {site}, the fast replica.", proxy.url());

    println!(
        "\n1. Left alone, clients would all go to the fast replica. Prices move them to the targets.\n"
    );
    let heading =
        |(name, delay, percent)| format!("{:>26}", format!("{name} {delay} ms, aim {percent}%"));
    println!("      {}{:>8}", REPLICAS.map(heading).concat(), "failed");
    let mut traffic = Traffic::start(&vec![Client::of(&proxy); USERS], &site, ms(50));
    show(1..=10, &mut traffic, &replicas, &manager).await;

    println!("\n2. The fast replica, the only address that the users know, is killed.\n");
    replicas[0].agent.kill();
    show(11..=15, &mut traffic, &replicas, &manager).await;
    let tally = traffic.stop().await;
    println!("\n{} requests, {} failed.", tally.0.len(), tally.failures().len());
    tally.assert_no_failure();

    lighten().await;
    move_tabs().await;

    println!("\nTry it, or set a browser's HTTP proxy to {}:", proxy.address);
    println!("  curl --noproxy '' --proxy {} {site}", proxy.url());
    if std::io::IsTerminal::is_terminal(&std::io::stdin()) {
        println!("Status pages: {}/ (client agent), {}/ (manager)", proxy.url(), manager.url());
        println!("Press Ctrl-C to stop; otherwise the demo stops in ten minutes.");
        sleep(OPEN_HOUSE).await;
    } else {
        println!("(At a terminal, the programs stay up for that.)");
    }
}

/// Prints each replica's share and price, once a second.
async fn show(
    seconds: std::ops::RangeInclusive<u32>,
    traffic: &mut Traffic,
    replicas: &[Replica],
    manager: &Program,
) {
    for second in seconds {
        sleep(ms(1000)).await;
        let tally = traffic.take();
        let mut row = format!("{second:>4} s");
        for replica in replicas {
            let price = manager.replica(&replica.url()).await["discount"].as_f64();
            let price = price.map_or("gone  ".into(), |price| format!("w={price:<4.2}"));
            row += &format!(
                "{:>26}",
                format!("{:>3.0}%  {price}", tally.share(&replica.origin) * 100.0)
            );
        }
        println!("{row}{:>8}", tally.failures().len());
    }
}

async fn lighten() {
    println!(
        "\n3. Another site has a page in 40, 10 and 1 kB versions and a 1 MB/s link. A traffic spike comes and goes.\n"
    );
    println!(
        "{:>12}{:>12}{:>8}{:>8}{:>8}{:>8}",
        "requests/s", "output", "40 kB", "10 kB", "1 kB", "failed"
    );
    let site =
        VersionedSite::start(Port::reserve(), Service::default(), "--bandwidth-cap 1MB/s").await;
    for (second, rate) in
        (0..).zip([8.0, 8.0, 200.0, 200.0, 200.0, 200.0, 8.0, 8.0, 8.0, 8.0, 8.0, 8.0])
    {
        let tally = open_loop(rate, ms(1000), second, |_| site.fetch()).await;
        let mix = SIZES
            .map(|size| format!("{:>7.0}%", tally.fraction(|sample| sample.bytes == size) * 100.0));
        let output = format!("{} kB/s", tally.bytes() / 1000);
        println!("{:>12}{output:>12}{}{:>8}", tally.0.len(), mix.concat(), tally.failures().len());
    }
}

async fn move_tabs() {
    println!(
        "\n4. An HTTPS site has {TABS} open tabs, and nothing is decrypted. The busiest replica is drained.\n"
    );
    let site = TlsSite::managed(&[0, 0, 0], "").await;
    let proxy = site.proxy("").await;
    let tabs = site.tabs(&[&proxy], TABS).await;
    let spread = site.spread(&tabs);
    let busiest = (0..spread.len()).max_by_key(|index| spread[*index]).expect("there are replicas");
    println!("{:>6}{:>24}{:>8}", "", "tabs at each replica", "failed");
    site.order(&format!("drain {}", site.urls[busiest])).await;
    for second in 0..5 {
        let spread = if second == 0 { spread.clone() } else { site.spread(&tabs) };
        let counts = String::from_iter(spread.iter().map(|count| format!("{count:>8}")));
        println!("{second:>4} s{counts}{:>8}", tabs.failures().len());
        sleep(ms(1000)).await;
    }
}
