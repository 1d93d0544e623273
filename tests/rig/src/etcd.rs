//! A real etcd cluster, on loopback.

use std::process::Command;

use tempfile::TempDir;

use crate::{Client, Port, Process, until};

pub struct Etcd {
    pub members: Vec<Process>,
    /// Each member's ports, for clients and for peers.
    ports: Vec<[Port; 2]>,
    directory: TempDir,
}

impl Etcd {
    /// Starts three members, and waits for their quorum.
    pub async fn start() -> Self {
        let ports = (0..3).map(|_| [Port::reserve(), Port::reserve()]).collect();
        let mut etcd = Self { members: Vec::new(), ports, directory: TempDir::new().unwrap() };
        etcd.members = (0..3).map(|member| etcd.spawn(member)).collect();
        let client = Client::direct(etcd.ports[0][0].address);
        until("etcd has a quorum", async || client.get("/health").await.status == 200).await;
        etcd
    }

    /// Starts a killed member again, with its data.
    pub fn revive(&mut self, member: usize) {
        self.members[member] = self.spawn(member);
    }

    /// The address at which the first member takes clients.
    pub fn url(&self) -> String {
        self.ports[0][0].url()
    }

    /// The same for each member.
    pub fn urls(&self) -> Vec<String> {
        self.ports.iter().map(|[client, _]| client.url()).collect()
    }

    /// What points a manager to this cluster.
    pub fn flags(&self) -> String {
        self.ports.iter().map(|[client, _]| format!("--etcd {} ", client.url())).collect()
    }

    fn spawn(&self, member: usize) -> Process {
        let entry = |(n, [_, peer]): (usize, &[Port; 2])| format!("m{n}={}", peer.url());
        let cluster = self.ports.iter().enumerate().map(entry).collect::<Vec<_>>().join(",");
        let [client, peer] = self.ports[member].each_ref().map(Port::url);
        let arguments = format!(
            "--name m{member} --initial-cluster {cluster} \
             --listen-client-urls {client} --advertise-client-urls {client} \
             --listen-peer-urls {peer} --initial-advertise-peer-urls {peer}"
        );
        Process::spawn(Command::new("etcd").args(arguments.split(' ')).current_dir(&self.directory))
    }
}
