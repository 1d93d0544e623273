//! The programs with real clients and servers from Debian, and Envoy. A missing program fails the test.

mod acme;
mod browser;
mod certificates;
mod community;
mod curl;
mod dns;
mod downloads;
mod envoy;
mod etcd;
mod etcd_access;
mod grpc;
mod haproxy;
mod https;
mod kubernetes;
mod lookup;
mod manual;
mod monitoring;
mod packages;
mod packets;
mod probes;
mod recipes;
mod services;
mod sites;
mod spikes;
mod status;
mod systemd;
mod terminators;
mod trust;

use std::process::Command;

use fareway_rig::{Client, Nginx, Program, server_agent, until};
use rustix::process::Signal;

/// nginx behind a server agent.
struct Server {
    nginx: Nginx,
    agent: Program,
}

impl Server {
    async fn start(directives: &str, arguments: &str) -> Self {
        let nginx = Nginx::start(directives).await;
        Self { agent: server_agent(&format!("--backend {} {arguments}", nginx.url())).await, nginx }
    }
}

/// Stops `agent`, while `client` posts to the balancer before it.
async fn loses_no_post_while_stopping(agent: &mut Program, client: &Client) {
    agent.signal(Signal::TERM);
    let mut after_exit = 0;
    until("the agent has gone, and more has been posted", async || {
        assert_eq!(client.send("POST", "/", &[], "order").await.status, 200);
        after_exit += u32::from(agent.has_exited());
        after_exit == 20
    })
    .await;
}

/// The block of code in a page of the manual that holds `mark`.
fn printed(page: &str, mark: &str) -> String {
    let block = page.split("```").skip(1).step_by(2).find(|block| block.contains(mark));
    block.expect("the manual has the block").split_once('\n').unwrap().1.to_owned()
}

/// Runs a program that must succeed, with no proxy but those in its arguments, and returns what
/// it printed. Arguments are split at spaces.
async fn succeed(directory: &std::path::Path, line: &str) -> String {
    let mut words = line.split_whitespace();
    let mut command = Command::new(words.next().unwrap());
    command.args(words).current_dir(directory).env_clear().env("HOME", directory);
    let (code, output) =
        fareway_rig::run(command.env("PATH", std::env::var_os("PATH").unwrap())).await;
    assert_eq!(code, 0, "{line}\n{output}");
    output
}
