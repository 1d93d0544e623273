//! Hosts of our own in network namespaces, joined by a bridge and to nothing else. Needs root.
//!
//! The calling thread moves into the hub, so all that it then starts is cut off from any real
//! network. It moves back, and the namespaces are deleted, when the network is dropped.

use std::fs::File;
use std::net::Ipv4Addr;
use std::os::fd::AsFd;
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use crate::{Origin, Program, Service};

/// The host that holds the bridge, where clients are.
pub const HUB: usize = 0;
/// The port of each host's server agent.
pub const PORT: u16 = 8080;

pub struct Network {
    names: Vec<String>,
    outside: File,
}

fn ip(arguments: &str) -> String {
    let output = Command::new("ip").args(arguments.split(' ')).output().expect("ip is installed");
    assert!(output.status.success(), "ip {arguments}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

impl Network {
    /// A hub, and hosts numbered from 1 whose device is `eth0`.
    pub fn new(hosts: usize) -> Self {
        static MADE: AtomicUsize = AtomicUsize::new(0);
        let name = |_| format!("fareway-{}-{}", std::process::id(), MADE.fetch_add(1, Relaxed));
        let network = Self {
            names: (0..=hosts).map(name).collect(),
            outside: File::open("/proc/thread-self/ns/net").unwrap(),
        };
        let hub = &network.names[HUB];
        for (host, name) in network.names.iter().enumerate() {
            ip(&format!("netns add {name}"));
            if host == HUB {
                ip(&format!("-n {hub} link add eth0 type bridge"));
            } else {
                ip(&format!("-n {hub} link add port{host} type veth peer name eth0 netns {name}"));
                ip(&format!("-n {hub} link set port{host} master eth0 up"));
            }
            ip(&format!("-n {name} address add {}/24 dev eth0", Self::address(host)));
            ip(&format!("-n {name} link set eth0 up"));
            ip(&format!("-n {name} link set lo up"));
        }
        network.enter(HUB);
        // All clients share the hub's address, whose ports would otherwise run out in seconds.
        std::fs::write("/proc/sys/net/ipv4/tcp_max_tw_buckets", "1000").unwrap();
        network
    }

    /// From a range that is set aside for documentation, and is routed nowhere.
    pub fn address(host: usize) -> Ipv4Addr {
        Ipv4Addr::new(192, 0, 2, 100 + host as u8)
    }

    /// The address of the host's server agent, with no final slash.
    pub fn url(host: usize) -> String {
        format!("http://{}:{PORT}", Self::address(host))
    }

    pub fn enter(&self, host: usize) {
        let namespace = File::open(format!("/run/netns/{}", self.names[host])).unwrap();
        move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
    }

    /// Runs a command on a host, and returns its output. Arguments are split at spaces.
    pub fn run(&self, host: usize, command: &str) -> String {
        ip(&format!("netns exec {} {command}", self.names[host]))
    }

    pub fn bytes_sent(&self, host: usize) -> u64 {
        self.run(host, "cat /sys/class/net/eth0/statistics/tx_bytes").trim().parse().unwrap()
    }

    /// Starts a web server on a host, and a server agent before it. Nothing else may open a socket
    /// on this thread meanwhile.
    pub async fn replica(&self, host: usize, service: Service, arguments: &str) -> crate::Replica {
        self.enter(host);
        let origin = Origin::start(service).await;
        let url = Self::url(host);
        let admin = Self::address(host);
        let own =
            format!("--listen 0.0.0.0:{PORT} --advertise {url} --admin {admin}:7881 --threads 1");
        let agent = Program::start(
            "server-agent",
            &format!("{own} --backend {} {arguments}", origin.url()),
        )
        .await;
        self.enter(HUB);
        crate::Replica { origin, agent }
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        let _ = move_into_link_name_space(self.outside.as_fd(), Some(LinkNameSpaceType::Network));
        for name in &self.names {
            let _ = Command::new("ip").args(["netns", "delete", name]).status();
        }
    }
}
