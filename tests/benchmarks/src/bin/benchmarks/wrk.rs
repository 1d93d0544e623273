//! wrk on one core against a proxy on the other, with nginx as the origin.

use std::io::Write;
use std::net::SocketAddr;
use std::process::Command;
use std::time::Duration;

use fareway_rig::{Nginx, Port, Process};
use fareway_simulator::arguments::option;
use rustix::process::Signal;
use tempfile::NamedTempFile;
use tokio::time::sleep;

pub(crate) const PROXY_CORE: usize = 0;
pub(crate) const LOAD_CORE: usize = 1;
const CONNECTIONS: usize = 64;
/// How long each load runs at a time, and how long its requests then get to end.
const TURN: Duration = Duration::from_millis(200);
const PAUSE: Duration = Duration::from_millis(30);

/// One nginx that listens as three servers. Any path that ends in `big` is a megabyte, and any
/// other a 4,253-byte page. It answers a client agent with the headers that a server agent would.
pub(crate) struct Origins {
    _nginx: Nginx,
    ports: [Port; 3],
}

impl Origins {
    pub(crate) async fn start() -> Self {
        let ports = [(); 3].map(|()| Port::reserve());
        let for_agents = [
            ("date", "Mon, 01 Jan 2024 00:00:00 GMT"),
            ("discount", "1.0"),
            ("load", "spent=200, service=200, busy=3, usual=3"),
        ];
        let maps = for_agents.map(|(name, value)| {
            format!("map $http_replica_date ${name} {{ '' ''; default '{value}'; }}")
        });
        let headers = for_agents.map(|(name, _)| format!("add_header Replica-{name} ${name};"));
        let listeners =
            ports.each_ref().map(|port| format!("listen {} backlog=4096;", port.address));
        let server = format!(
            "{} {} sendfile on; tcp_nopush on; open_file_cache max=9;
             location / {{ try_files /page =404; }} location ~ big$ {{ try_files /big =404; }}",
            listeners.concat(),
            headers.concat()
        );
        let nginx = Nginx::start_with(&maps.concat(), "", &server).await;
        nginx.put("page", [b'x'; 4253]);
        nginx.put("big", vec![b'x'; 1_000_000]);
        nginx.process.pin_to(LOAD_CORE).await;
        Self { _nginx: nginx, ports }
    }

    pub(crate) fn addresses(&self) -> [SocketAddr; 3] {
        self.ports.each_ref().map(|port| port.address)
    }

    pub(crate) fn urls(&self) -> [String; 3] {
        self.ports.each_ref().map(Port::url)
    }
}

/// Requests for a proxy, as a Lua `script` makes them.
pub(crate) struct Load<'a> {
    pub(crate) proxy: &'a Process,
    pub(crate) address: SocketAddr,
    pub(crate) script: String,
}

struct Wrk {
    process: Process,
    _script: NamedTempFile,
}

impl Wrk {
    fn start(address: SocketAddr, connections: usize, script: &str) -> Self {
        let mut file = NamedTempFile::new().unwrap();
        let summary = "function done(s, latency) local e = s.errors
            io.stderr:write(string.format('RESULT %d %d %d END\\n',
                s.requests, e.connect + e.read + e.write + e.status, latency:percentile(50))) end";
        writeln!(file, "{script}\n{summary}").unwrap();
        // It is stopped long before this duration, which only bounds one that is left behind.
        let arguments = format!(
            "-c {LOAD_CORE} wrk -t1 -c{connections} -d10m -s {} http://{address}",
            file.path().display()
        );
        let process = Process::spawn(Command::new("taskset").args(arguments.split(' ')));
        Self { process, _script: file }
    }

    /// The number of requests, and their median latency in µs.
    async fn finish(self) -> [f64; 2] {
        self.process.signal(Signal::CONT);
        // Its main thread must be the one to take the next signal, and so must be asleep again.
        sleep(PAUSE).await;
        self.process.signal(Signal::INT);
        self.process.logs("END").await;
        let log = self.process.log();
        let figures: Vec<f64> = log.split_whitespace().flat_map(str::parse).collect();
        let [.., requests, errors, latency] = figures[..] else { panic!("wrk said {log}") };
        assert_eq!(errors, 0.0, "requests failed");
        [requests, latency]
    }
}

fn duration() -> Duration {
    Duration::from_secs(option("seconds", 3))
}

/// The median latency at one connection, in µs.
pub(crate) async fn latency(address: SocketAddr, script: &str) -> f64 {
    let wrk = Wrk::start(address, 1, script);
    sleep(duration()).await;
    wrk.finish().await[1]
}

/// Each proxy's CPU time for each request, in µs. A shared machine's speed drifts by half within
/// seconds, so the loads take short turns: all but one wrk are stopped at any time.
pub(crate) async fn cpu_for_each(loads: &[Load<'_>]) -> Vec<f64> {
    let mut running = Vec::new();
    let mut spent = Vec::new();
    for load in loads {
        let before = load.proxy.cpu_time();
        let wrk = Wrk::start(load.address, CONNECTIONS, &load.script);
        spent.push(turn_of(&wrk, load, before).await);
        running.push(wrk);
    }
    for _ in 1..duration().as_millis() / TURN.as_millis() {
        for ((wrk, load), spent) in running.iter().zip(loads).zip(&mut spent) {
            let before = load.proxy.cpu_time();
            wrk.process.signal(Signal::CONT);
            *spent += turn_of(wrk, load, before).await;
        }
    }
    let mut costs = Vec::new();
    for ((wrk, load), spent) in running.into_iter().zip(loads).zip(spent) {
        let before = load.proxy.cpu_time();
        let [requests, _] = wrk.finish().await;
        costs.push((spent + load.proxy.cpu_time() - before).as_secs_f64() * 1e6 / requests);
    }
    costs
}

/// Lets `wrk` run for a turn, and returns the proxy's CPU time since `before`.
async fn turn_of(wrk: &Wrk, load: &Load<'_>, before: Duration) -> Duration {
    sleep(TURN).await;
    wrk.process.signal(Signal::STOP);
    sleep(PAUSE).await;
    load.proxy.cpu_time() - before
}
