//! The server agent's processor time over TLS, and its latency at fixed rates, under h2load.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use fareway_rig::rivals::Rival;
use fareway_rig::{Authority, DelayLine, Nginx, Port, Process, Program, mirrors, ms, run};

use crate::builds;
use crate::report::{in_turns, median, rounds, table};
use crate::wrk::{LOAD_CORE, Origins, PROXY_CORE};

const RIVALS: [&str; 3] = ["nginx", "HAProxy", "Envoy"];
/// Each load's name, its path and h2load's options.
const LOADS: [(&str, &str, &str); 3] = [
    ("HTTP/2 over TLS", "/page", "-D 300ms -c 8 -m 8"),
    ("a new TLS connection", "/page", "-n 400 -c 8 --h1 -H connection:close"),
    (
        "gRPC over TLS",
        "/call",
        "-D 300ms -c 8 -m 8 -d message -H content-type:application/grpc -H te:trailers",
    ),
];
/// Requests a second, of HTTP/1 over TLS.
const RATES: [u32; 2] = [2000, 10_000];
const FIXED_CLIENTS: u32 = 50;

/// A proxy for pages and one for calls. They may be one process.
type Contender<'a> = [(&'a Process, SocketAddr); 2];

pub(crate) async fn run_all() {
    let (origins, authority, home) =
        (Origins::start().await, Authority::default(), tempfile::tempdir().unwrap());
    let answer = "default_type application/grpc; add_trailer grpc-status 0; return 200 answer;";
    let service = Nginx::start_with("", "http2", answer).await;
    service.process.pin_to(LOAD_CORE).await;
    fs::write(home.path().join("message"), b"\0\0\0\0\x05hello").unwrap();
    let (certificate, backends) =
        (authority.issue(&["127.0.0.1"]), [origins.addresses()[0], service.port.address]);
    let nginx = nginx(&certificate, backends).await;
    let others = [haproxy(&certificate, backends).await, envoy(&certificate, backends).await];
    let mut agents: Vec<(String, [Program; 2])> = Vec::new();
    for build in builds::all() {
        let start = async |backend| {
            build
                .start(
                    "server-agent",
                    &format!("--backend http://{backend} --tls-cert {}", certificate.display()),
                )
                .await
        };
        agents.push((
            format!("server agent{}", build.label),
            [start(backends[0]).await, start(backends[1]).await],
        ));
    }
    let mut contenders: Vec<Contender> = vec![[(&nginx.process, nginx.port.address); 2]];
    contenders.extend(others.iter().map(|rival| [(&rival.process, rival.ports[0].address); 2]));
    contenders.extend(
        agents.iter().map(|(_, pair)| pair.each_ref().map(|agent| (&agent.process, agent.address))),
    );
    for (process, _) in contenders.iter().flatten() {
        process.pin_to(PROXY_CORE).await;
    }

    let mut cells = vec![Vec::new(); contenders.len()];
    for load in LOADS {
        cells
            .iter_mut()
            .zip(costs(&contenders, load, home.path()).await)
            .for_each(|(row, cell)| row.push(cell));
    }
    for rate in RATES {
        cells
            .iter_mut()
            .zip(tails(&contenders, rate, home.path()).await)
            .for_each(|(row, cell)| row.push(cell));
    }
    let columns = [
        LOADS.map(|load| load.0.to_owned()).join(" | "),
        RATES.map(|rate| format!("p99 at {rate}/s")).join(" | "),
    ];
    table(
        "CPU for each request in µs, with its ratio to the best rival; and latency in µs",
        &format!("proxy | {}", columns.join(" | ")),
    );
    let names = RIVALS.into_iter().chain(agents.iter().map(|(name, _)| name.as_str()));
    names.zip(cells).for_each(|(name, cells)| println!("| {name} | {} |", cells.join(" | ")));
}

/// A large download through a client agent, from a mirror 100 ms away that speaks either version.
pub(crate) async fn far_download() {
    let authority = Authority::default();
    let tls = format!(
        "ssl_certificate {0}; ssl_certificate_key {0};",
        authority.issue(&["127.0.0.1"]).display()
    );
    let versions = [("HTTP/1.1", "ssl"), ("HTTP/2", "ssl http2")];
    let seconds = async |n: usize, _| {
        let nginx = Nginx::start_with("", versions[n].1, &tls).await;
        nginx.put("a.iso", vec![0; 200_000_000]);
        let line = DelayLine::start(nginx.port.address, ms(100));
        let trust = format!("--ca-file {}", authority.file().display());
        let proxy = mirrors([format!("https://{}", line.port.address)], &trust).await;
        let (url, start) = (format!("{}/site.test/a.iso", proxy.url()), Instant::now());
        assert_eq!(run(Command::new("curl").args(["-fso", "/dev/null", &url])).await.0, 0);
        [start.elapsed().as_secs_f64()]
    };
    let results = in_turns(versions.len(), seconds).await;
    table("200 MB from a mirror 100 ms away", "it speaks | seconds");
    versions
        .iter()
        .zip(results)
        .for_each(|((name, _), [seconds])| println!("| {name} | {seconds:.2} |"));
}

/// The µs that each good request took, or `None` if over one in a hundred was not good.
async fn h2load(address: SocketAddr, path: &str, options: &str, home: &Path) -> Option<Vec<f64>> {
    let log = home.join("requests");
    drop(fs::remove_file(&log));
    // Given a choice, the proxies take different key exchanges, whose costs differ severalfold.
    let common = "--log-file requests --groups X25519";
    let line = format!("-c {LOAD_CORE} h2load {common} {options} https://{address}{path}");
    let (code, output) = run(Command::new("taskset").args(line.split(' ')).current_dir(home)).await;
    assert_eq!(code, 0, "{output}");
    let log = fs::read_to_string(log).unwrap();
    let good: Vec<f64> =
        log.lines().filter_map(|line| line.split_once("\t200\t")?.1.parse().ok()).collect();
    (good.len() * 100 > log.lines().count() * 99).then_some(good)
}

/// Short turns put the machine's drift on all alike.
async fn costs(
    contenders: &[Contender<'_>],
    (_, path, options): (&str, &str, &str),
    home: &Path,
) -> Vec<String> {
    let mut all = Vec::new();
    for _ in 0..4 * rounds() {
        let mut round = Vec::new();
        for contender in contenders {
            let (process, address) = contender[usize::from(path == "/call")];
            let before = process.cpu_time();
            let good = h2load(address, path, options, home).await;
            let requests = good.map_or(0.0, |good| good.len() as f64);
            round.push((process.cpu_time() - before).as_secs_f64() * 1e6 / requests);
        }
        all.push(round);
    }
    let best = |round: &[f64]| round[..RIVALS.len()].iter().copied().fold(f64::INFINITY, f64::min);
    let cell = |n: usize| match median(all.iter().map(|round| round[n])) {
        cpu if cpu.is_finite() => {
            format!("{cpu:.1} ({:.2})", median(all.iter().map(|round| round[n] / best(round))))
        }
        _ => "fails".to_owned(),
    };
    (0..contenders.len()).map(cell).collect()
}

async fn tails(contenders: &[Contender<'_>], rate: u32, home: &Path) -> Vec<String> {
    let options =
        format!("--h1 -c {FIXED_CLIENTS} --rps {} --warm-up-time 300ms -D 1", rate / FIXED_CLIENTS);
    let p99 = async |n: usize, _| {
        let mut times =
            h2load(contenders[n][0].1, "/page", &options, home).await.expect("requests failed");
        times.sort_by(f64::total_cmp);
        [times[times.len() * 99 / 100]]
    };
    in_turns(contenders.len(), p99).await.iter().map(|[p99]| format!("{p99:.0}")).collect()
}

async fn nginx(certificate: &Path, [pages, calls]: [SocketAddr; 2]) -> Nginx {
    let upstreams = [("pages", pages), ("calls", calls)].map(|(name, server)| {
        format!(
            "upstream {name} {{ server {server}; keepalive 256; keepalive_requests 100000000; }}"
        )
    });
    let server = format!(
        "ssl_certificate {0}; ssl_certificate_key {0}; ssl_protocols TLSv1.2 TLSv1.3;
         proxy_http_version 1.1; proxy_set_header Connection ''; proxy_set_header X-Forwarded-For $remote_addr;
         location / {{ proxy_pass http://pages; }} location /call {{ grpc_pass grpc://calls; }}",
        certificate.display()
    );
    Nginx::start_with(&upstreams.concat(), "ssl http2", &server).await
}

async fn haproxy(certificate: &Path, [pages, calls]: [SocketAddr; 2]) -> Rival {
    let port = Port::reserve();
    let sections = format!(
        "  mode http\n  http-reuse always\n  option forwardfor\n\
         listen pages\n  bind {} ssl crt {} alpn h2,http/1.1\n  use_backend calls if {{ path /call }}\n  server s {pages}\n\
         backend calls\n  server s {calls} proto h2\n",
        port.address,
        certificate.display()
    );
    Rival::haproxy(&sections, vec![port]).await
}

async fn envoy(certificate: &Path, [pages, calls]: [SocketAddr; 2]) -> Rival {
    let port = Port::reserve();
    let socket = |address: SocketAddr| {
        format!("{{socket_address: {{address: 127.0.0.1, port_value: {}}}}}", address.port())
    };
    let hosts = |name, server| {
        format!(
            "name: {name}, load_assignment: {{cluster_name: {name}, endpoints: [{{lb_endpoints: [{{endpoint: {{address: {}}}}}]}}]}}",
            socket(server)
        )
    };
    let (types, file) = ("type.googleapis.com/envoy.extensions", certificate.display());
    let configuration = format!(
        r#"
static_resources:
  listeners:
  - address: {}
    enable_reuse_port: false
    filter_chains:
    - transport_socket:
        name: tls
        typed_config:
          "@type": {types}.transport_sockets.tls.v3.DownstreamTlsContext
          common_tls_context:
            alpn_protocols: [h2, http/1.1]
            tls_certificates: [{{certificate_chain: {{filename: {file}}}, private_key: {{filename: {file}}}}}]
      filters:
      - name: http
        typed_config:
          "@type": {types}.filters.network.http_connection_manager.v3.HttpConnectionManager
          stat_prefix: b
          generate_request_id: false
          route_config:
            virtual_hosts:
            - name: b
              domains: ["*"]
              routes:
              - {{match: {{path: /call}}, route: {{cluster: calls}}}}
              - {{match: {{prefix: /}}, route: {{cluster: pages}}}}
          http_filters: [{{name: router, typed_config: {{"@type": {types}.filters.http.router.v3.Router}}}}]
  clusters:
  - {{{}}}
  - {{{}, http2_protocol_options: {{}}}}
"#,
        socket(port.address),
        hosts("pages", pages),
        hosts("calls", calls)
    );
    Rival::envoy_with(&configuration, vec![port]).await
}
