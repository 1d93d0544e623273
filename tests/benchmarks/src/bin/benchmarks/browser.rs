//! A real browser's open tab at an HTTPS site: how soon it leaves a replica in trouble, and how long
//! its first page takes.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fareway_rig::browsed::{
    BARE_PORT, BrowsedSite, Browser, Fault, OWN_HOST, PROXY, SITE, address,
};
use fareway_rig::network::HUB;
use fareway_rig::raw::Wire;
use fareway_rig::rivals::Rival;
use fareway_rig::{Authority, Port, Program, ms, stored_root};
use fareway_simulator::arguments::{option, text_option};
use serde_json::json;
use tempfile::TempDir;
use tokio::time::sleep;

use crate::report::{in_turns, median, rounds, table};

const FAULTS: [(&str, Fault); 4] = [
    ("its web server is killed", Fault::WebServerKilled),
    ("it is frozen", Fault::Frozen),
    ("its packets are dropped", Fault::PacketsDropped),
    ("it is drained", Fault::Drained),
];
/// HAProxy's port for orders.
const ORDERS: &str = "127.0.0.1:9999";
/// How long a client agent has been up when the browser starts.
const HEAD_START: Duration = Duration::from_secs(2);
/// How long prices get to settle, and how long shares are then counted.
const SETTLING: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq)]
enum Way {
    NoAgent,
    Https,
    Decrypted,
    Http,
    HaProxy,
}

struct Bench {
    site: BrowsedSite,
    /// Signs HAProxy's certificate.
    authority: Authority,
    _haproxy: Rival,
}

impl Bench {
    async fn start() -> Self {
        let site = BrowsedSite::start().await;
        let authority = Authority::default();
        let server = |host| format!("  server s{host} {}\n", address(host, BARE_PORT));
        // It prefers the near replica, as the client agent does.
        let sections = format!(
            "global\n  stats socket {ORDERS} level admin\n\
             listen site\n  bind {} ssl crt {} alpn h2,http/1.1\n  mode http\n  balance first\n  \
             http-request set-header X-Forwarded-Proto https\n  retries 3\n  \
             retry-on all-retryable-errors\n  option redispatch 1\n  option httpchk GET /readme.html\n  \
             default-server check inter 1s fall 2 rise 1 on-marked-down shutdown-sessions\n{}",
            address(HUB, 443),
            authority.issue(&[SITE]).display(),
            [1, 2, 3].map(server).concat()
        );
        let haproxy = Rival::haproxy(&sections, vec![Port::at(address(HUB, 443))]).await;
        Self { site, authority, _haproxy: haproxy }
    }

    /// Where the root of the latest agent that decrypts is.
    fn agents_root(&self) -> PathBuf {
        self.authority.file().with_file_name("agent.pem")
    }

    async fn new_agent(&self, way: Way) -> Program {
        let home = Arc::new(TempDir::new().unwrap());
        let flag = if way == Way::Decrypted { "--decrypt" } else { "--tls-site" };
        let proxy = self.site.proxy(home, &format!("{flag} {SITE}")).await;
        if way == Way::Decrypted {
            std::fs::write(self.agents_root(), stored_root(proxy.home.path()).await).unwrap();
        }
        sleep(HEAD_START).await;
        proxy
    }

    /// A tab that loads this many pages `at_once`.
    fn open(&self, way: Way, at_once: u32) -> Browser {
        let scheme = if way == Way::Http { "http" } else { "https" };
        let url = format!("{scheme}://{SITE}/?tab={at_once}");
        let (root, host) = match way {
            Way::HaProxy => (self.authority.file(), HUB),
            Way::Decrypted => (self.agents_root(), OWN_HOST),
            _ => (self.site.root.clone(), OWN_HOST),
        };
        let script = (!matches!(way, Way::NoAgent | Way::HaProxy))
            .then(|| format!("http://{PROXY}/proxy.pac"));
        if text_option("browser").is_some_and(|name| name == "firefox") {
            let proxy =
                script.map(|url| json!({"Proxy": {"Mode": "autoConfig", "AutoConfigURL": url}}));
            let policy = json!({"policies": proxy.unwrap_or(json!({}))});
            return Browser::firefox(&url, policy, &root, address(host, 0));
        }
        let proxy = script
            .map(|url| json!({"ProxySettings": {"ProxyMode": "pac_script", "ProxyPacUrl": url}}));
        Browser::chromium(&url, proxy.unwrap_or(json!({})), &root, address(host, 0))
    }

    /// The seconds until a page comes from another replica, and the pages that fail meanwhile.
    async fn leave(&mut self, way: Way, fault: Fault, round: u64) -> [f64; 2] {
        let limit = Duration::from_secs(option("seconds", 10));
        let _proxy = self.new_agent(way).await;
        let browser = self.open(way, 1);
        let host = browser.load_more(8).await.host.expect("the tab is well");
        // Each round meets the health checks at another point in their period.
        sleep(ms(round * 370 % 1000)).await;
        let is_haproxys = way == Way::HaProxy && fault == Fault::Drained;
        let (before, start) = (browser.pages().len(), Instant::now());
        if is_haproxys {
            set_state(host, "drain").await
        } else {
            self.site.cause(fault, host).await
        }
        let has_left = || {
            browser.pages()[before..].iter().any(|page| page.host.is_some_and(|now| now != host))
        };
        while !has_left() && start.elapsed() < limit {
            sleep(ms(10)).await;
        }
        let seconds = if has_left() { start.elapsed().as_secs_f64() } else { f64::INFINITY };
        let failures = browser.pages()[before..].iter().filter(|page| page.host.is_none()).count();
        if is_haproxys {
            set_state(host, "ready").await
        } else {
            self.site.repair(fault, host).await
        }
        [seconds, failures as f64]
    }

    /// Milliseconds, with no agent, with a new one, and with the same after it has carried pages.
    async fn first_pages(&self) -> [f64; 3] {
        let first_page = async |way| {
            let browser = self.open(way, 1);
            browser.load_more(10).await;
            browser.pages()[0].millis as f64
        };
        let _proxy = self.new_agent(Way::Https).await;
        [first_page(Way::NoAgent).await, first_page(Way::Https).await, first_page(Way::Https).await]
    }
}

async fn set_state(host: usize, state: &str) {
    let mut wire = Wire::connect(ORDERS.parse().unwrap()).await;
    wire.send(format!("set server site/s{host} state {state}\n")).await;
    assert_eq!(wire.rest().await.0, b"\n");
}

async fn faults<const N: usize>(bench: &mut Bench, ways: [Way; N], columns: &str) {
    table(
        "Seconds for an open tab to leave its replica: median, longest, and the most pages that failed",
        &format!("fault | {columns}"),
    );
    for (name, fault) in FAULTS {
        let mut results = ways.map(|_| Vec::new());
        for round in 0..rounds() {
            for (way, results) in ways.iter().zip(&mut results) {
                // With no agent there is no chance to average out.
                if *way != Way::NoAgent || round == 0 {
                    results.push(bench.leave(*way, fault, round).await);
                }
            }
        }
        let cell = |results: Vec<[f64; 2]>| {
            let most = |n: usize| results.iter().map(|result| result[n]).fold(0.0, f64::max);
            match median(results.iter().map(|[seconds, _]| *seconds)) {
                f64::INFINITY => format!("over {}", option("seconds", 10)),
                seconds => format!("{seconds:.1}, {:.1}, {} failed", most(0), most(1)),
            }
        };
        println!("| {name} | {} |", results.map(cell).join(" | "));
    }
}

pub(crate) async fn run() {
    let mut bench = Bench::start().await;
    let columns = "no agent | client agent, HTTPS | client agent, HTTP | one central HAProxy";
    faults(&mut bench, [Way::NoAgent, Way::Https, Way::Http, Way::HaProxy], columns).await;

    let mut times = Vec::new();
    for _ in 0..2 * rounds() + 1 {
        times.push(bench.first_pages().await);
    }
    table("A new browser's first page, in ms", "no agent | a new client agent | a warmed one");
    let [alone, new, warmed] = [0, 1, 2].map(|n| median(times.iter().map(|times| times[n])));
    println!("| {alone:.0} | {new:.0} | {warmed:.0} |");
}

/// The same site through an agent that decrypts.
pub(crate) async fn decrypting() {
    let mut bench = Bench::start().await;
    faults(&mut bench, [Way::Decrypted], "decrypted").await;

    let ways = [Way::Https, Way::Decrypted];
    let times = in_turns(ways.len(), async |index, _| {
        let _proxy = bench.new_agent(ways[index]).await;
        let browser = bench.open(ways[index], 1);
        browser.load_more(30).await;
        let near = browser.pages().split_off(5).into_iter().filter(|page| page.host == Some(1));
        [median(near.map(|page| page.millis as f64))]
    })
    .await;
    table("A page from the near replica, in ms", "through a tunnel | decrypted");
    println!("| {:.1} | {:.1} |", times[0][0], times[1][0]);

    bench.site.set_targets([20, 50, 30]).await;
    let _proxy = bench.new_agent(Way::Decrypted).await;
    let browser = bench.open(Way::Decrypted, 6);
    sleep(SETTLING).await;
    let settled = browser.pages().len();
    sleep(SETTLING).await;
    let pages = browser.pages().split_off(settled);
    let share =
        |host| pages.iter().filter(|page| page.host == Some(host)).count() * 100 / pages.len();
    table("One browser, with targets of 20/50/30", "pages | shares");
    println!("| {} | {} |", pages.len(), [1, 2, 3].map(|host| share(host).to_string()).join("/"));
}
