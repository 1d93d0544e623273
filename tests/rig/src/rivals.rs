//! The balancers that people would pick instead, each as one process, tuned as its manual advises:
//! kept upstream connections, retries, health checks, no log and no cache.

use std::fs;
use std::net::SocketAddr;
use std::process::Command;

use serde_json::json;
use tempfile::TempDir;

use crate::{Nginx, Port, Process};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    HaProxy,
    Nginx,
    Squid,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::HaProxy, Self::Nginx, Self::Squid];

    pub fn name(self) -> &'static str {
        match self {
            Self::HaProxy => "HAProxy",
            Self::Nginx => "nginx",
            Self::Squid => "Squid",
        }
    }
}

pub struct Rival {
    pub process: Process,
    /// One for each balancer. They share the process and nothing else.
    pub ports: Vec<Port>,
    _directory: TempDir,
}

fn lines<T>(items: &[T], line: impl Fn(usize, &T) -> String) -> String {
    items.iter().enumerate().map(|(index, item)| line(index, item) + "\n").collect()
}

impl Rival {
    /// `count` independent balancers over `servers`: by least connections, or for Squid, which
    /// has no such method, by round robin.
    pub async fn balancing(kind: Kind, count: usize, servers: &[SocketAddr]) -> Self {
        let ports: Vec<Port> = (0..count).map(|_| Port::reserve()).collect();
        match kind {
            Kind::HaProxy => {
                let servers = lines(servers, |n, address| {
                    format!("  server s{n} {address} check inter 1s fall 2")
                });
                let tuning = "mode http\n  balance leastconn\n  http-reuse always\n  option forwardfor\n  retries 3\n  \
                              retry-on all-retryable-errors\n  option redispatch 1\n  option httpchk GET /health";
                let sections = lines(&ports, |n, port| {
                    format!("listen b{n}\n  bind {}\n  {tuning}\n{servers}", port.address)
                });
                Self::haproxy(&sections, ports).await
            }
            Kind::Nginx => {
                let servers = lines(servers, |_, address| format!("server {address};"));
                let balancer = |n, port: &Port| {
                    format!(
                        "upstream b{n} {{ least_conn; {servers} keepalive 256; keepalive_requests 100000000; }}
                         server {{ listen {} backlog=4096; location / {{ proxy_pass http://b{n}; }} }}",
                        port.address
                    )
                };
                let tuning = "proxy_http_version 1.1; proxy_set_header Connection ''; proxy_set_header X-Forwarded-For $remote_addr;
                     proxy_next_upstream error timeout http_502 http_503; proxy_max_temp_file_size 0;
                     proxy_buffer_size 64k; proxy_buffers 4 64k; proxy_busy_buffers_size 128k;";
                let (process, directory) =
                    Nginx::start_with(&(lines(&ports, balancer) + tuning), "", "")
                        .await
                        .into_parts();
                Self { process, ports, _directory: directory }
            }
            Kind::Squid => {
                let listeners =
                    lines(&ports, |_, port| format!("http_port {} accel", port.address));
                let peer = |n, address: &SocketAddr| {
                    format!(
                        "cache_peer 127.0.0.1 parent {} 0 no-query no-digest no-netdb-exchange originserver round-robin name=s{n}",
                        address.port()
                    )
                };
                Self::squid(&(listeners + &lines(servers, peer) + "retry_on_error on\n"), ports)
                    .await
            }
        }
    }

    /// `count` independent Envoy clusters over `servers`, by least request.
    pub async fn envoy(count: usize, servers: &[SocketAddr]) -> Self {
        Self::envoy_speaking("http_protocol_options", count, servers).await
    }

    /// The same, to servers of HTTP/2.
    pub async fn envoy_for_grpc(count: usize, servers: &[SocketAddr]) -> Self {
        Self::envoy_speaking("http2_protocol_options", count, servers).await
    }

    async fn envoy_speaking(protocol: &str, count: usize, servers: &[SocketAddr]) -> Self {
        let ports: Vec<Port> = (0..count).map(|_| Port::reserve()).collect();
        let socket = |address: &SocketAddr| json!({"socket_address": {"address": address.ip(), "port_value": address.port()}});
        let types = "type.googleapis.com/envoy.extensions.filters";
        let listener = |(n, port): (usize, &Port)| {
            let retries =
                json!({"retry_on": "connect-failure,reset,gateway-error", "num_retries": 3});
            let route =
                json!({"cluster": format!("b{n}"), "timeout": "0s", "retry_policy": retries});
            let routes = [json!({"match": {"prefix": "/"}, "route": route})];
            let router = json!({"@type": format!("{types}.http.router.v3.Router")});
            let manager = json!({
                "@type": format!("{types}.network.http_connection_manager.v3.HttpConnectionManager"),
                "stat_prefix": "b",
                "route_config": {"virtual_hosts": [{"name": "b", "domains": ["*"], "routes": routes}]},
                "http_filters": [{"name": "router", "typed_config": router}],
            });
            json!({
                "address": socket(&port.address),
                "enable_reuse_port": false,
                "filter_chains": [{"filters": [{"name": "http", "typed_config": manager}]}],
            })
        };
        let endpoints: Vec<_> = servers
            .iter()
            .map(|address| json!({"endpoint": {"address": socket(address)}}))
            .collect();
        let cluster = |n| {
            json!({
                "name": format!("b{n}"),
                "lb_policy": "LEAST_REQUEST",
                protocol: {},
                "load_assignment": {"cluster_name": "b", "endpoints": [{"lb_endpoints": endpoints}]},
            })
        };
        let configuration = json!({"static_resources": {
            "listeners": ports.iter().enumerate().map(listener).collect::<Vec<_>>(),
            "clusters": (0..count).map(cluster).collect::<Vec<_>>(),
        }});
        Self::envoy_with(&configuration.to_string(), ports).await
    }

    /// Envoy with this configuration, in YAML or JSON, which listens on `ports`.
    pub async fn envoy_with(configuration: &str, ports: Vec<Port>) -> Self {
        let mut envoy = Command::new("envoy");
        envoy.args(["--concurrency", "1", "--disable-hot-restart", "--log-level", "error", "-c"]);
        Self::start(&mut envoy, configuration, ports).await
    }

    /// A tunnel to `server`: by CONNECT for Squid, and as plain TCP, spliced, for HAProxy.
    pub async fn tunnelling(kind: Kind, server: SocketAddr) -> Self {
        let port = Port::reserve();
        match kind {
            Kind::Squid => Self::squid(&format!("http_port {}\n", port.address), vec![port]).await,
            _ => Self::haproxy(
                &format!(
                    "listen t\n  bind {}\n  mode tcp\n  option splice-auto\n  server s {server}\n",
                    port.address
                ),
                vec![port],
            )
            .await,
        }
    }

    /// HAProxy with these proxy sections, which listen on `ports`.
    pub async fn haproxy(sections: &str, ports: Vec<Port>) -> Self {
        let configuration = format!(
            "global\n  nbthread 1\n  maxconn 4000\n  tune.bufsize 65536\n\
             defaults\n  timeout connect 5s\n  timeout client 2m\n  timeout server 2m\n{sections}"
        );
        Self::start(Command::new("haproxy").args(["-db", "-f"]), &configuration, ports).await
    }

    async fn squid(rules: &str, ports: Vec<Port>) -> Self {
        let configuration = format!(
            "{rules}http_access allow all\ncache deny all\ncache_mem 0\naccess_log none\ncache_log /dev/null\n\
             pid_filename none\npinger_enable off\nnetdb_filename none\nvisible_hostname squid.test\n\
             dns_nameservers 127.0.0.1\nread_ahead_gap 256 KB\n"
        );
        // The service name keeps its shared memory apart from any other Squid's.
        let name = format!("fareway{}", ports[0].address.port());
        Self::start(Command::new("squid").args(["-N", "-n", &name, "-f"]), &configuration, ports)
            .await
    }

    /// `command` is given the path of the configuration as its last argument.
    async fn start(command: &mut Command, configuration: &str, ports: Vec<Port>) -> Self {
        let directory = TempDir::new().unwrap();
        // Only Envoy minds the ending.
        let file = directory.path().join("rival.yaml");
        fs::write(&file, configuration).unwrap();
        let process = Process::spawn(command.arg(&file));
        for port in &ports {
            port.is_open().await;
        }
        Self { process, ports, _directory: directory }
    }
}
