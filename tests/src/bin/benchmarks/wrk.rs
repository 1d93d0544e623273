//! wrk on one core against a proxy on the other, with nginx as the origin.

use std::io::Write;
use std::net::SocketAddr;
use std::process::Command;

use fareway_tests::{Nginx, Port, Process, option, run};

pub(crate) const PROXY_CORE: usize = 0;
pub(crate) const LOAD_CORE: usize = 1;

/// One nginx that listens as three servers. Any path that ends in `big` is a megabyte, and any
/// other a 4,253-byte page. It answers a client agent with the fields that a server agent would.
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
        let fields = for_agents.map(|(name, _)| format!("add_header Replica-{name} ${name};"));
        let listeners =
            ports.each_ref().map(|port| format!("listen {} backlog=4096;", port.address));
        let server = format!(
            "{} {} sendfile on; tcp_nopush on; open_file_cache max=9;
             location / {{ try_files /page =404; }} location ~ big$ {{ try_files /big =404; }}",
            listeners.concat(),
            fields.concat()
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

/// Runs wrk with a Lua `script`. Returns the proxy's CPU time for each request and the median
/// latency, both in µs.
pub(crate) async fn drive(
    proxy: Option<&Process>,
    address: SocketAddr,
    connections: usize,
    script: &str,
) -> [f64; 2] {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    let summary = "function done(s, latency) local e = s.errors
        print('RESULT', s.requests, e.connect + e.read + e.write + e.status, latency:percentile(50)) end";
    writeln!(file, "{script}\n{summary}").unwrap();
    let arguments = format!(
        "-c {LOAD_CORE} wrk -t1 -c{connections} -d{}s -s {} http://{address}",
        option("seconds", 3),
        file.path().display()
    );
    let cpu = || proxy.map(Process::cpu_time).unwrap_or_default();
    let before = cpu();
    let (_, output) = run(Command::new("taskset").args(arguments.split(' '))).await;
    let figures: Vec<f64> = output
        .split("RESULT")
        .nth(1)
        .expect(&output)
        .split_whitespace()
        .flat_map(str::parse)
        .collect();
    assert_eq!(figures[1], 0.0, "requests failed:\n{output}");
    [(cpu() - before).as_secs_f64() * 1e6 / figures[0], figures[2]]
}
