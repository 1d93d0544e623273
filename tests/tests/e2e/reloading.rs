//! A new configuration on SIGHUP, and a new binary on SIGUSR2, under load.

use std::fs;
use std::sync::Arc;

use fareway_rig::load::Traffic;
use fareway_rig::raw::Wire;
use fareway_rig::{Client, Origin, Port, Program, Replica, Service, ms, until};
use futures_util::future::join_all;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::SITE;

async fn configured(name: &'static str, configuration: &str) -> Program {
    let home = Arc::new(TempDir::new().unwrap());
    fs::write(home.path().join("own.toml"), configuration).unwrap();
    let admin = if name == "server-agent" { "--admin 127.0.0.1:0" } else { "" };
    Program::start_in(home, name, &format!("--config own.toml --listen 127.0.0.1:0 {admin}")).await
}

async fn reload(program: &Program, configuration: &str, outcome: &str) {
    let before = program.log().matches(outcome).count();
    fs::write(program.home.path().join("own.toml"), configuration).unwrap();
    program.signal(Signal::HUP);
    until(outcome, async || program.log().matches(outcome).count() > before).await;
}

/// Moves a program from one origin to another, by way of a bad file.
async fn follows_its_file(name: &'static str, target: &str, setting: fn(String) -> String) {
    let origins = join_all((0..2).map(|_| Origin::start(Service::delayed(5)))).await;
    let program = configured(name, &setting(origins[0].url())).await;
    let mut traffic = Traffic::start(&vec![Client::of(&program); 4], target, ms(5));
    let mut kept = Wire::connect(program.address).await;
    assert_eq!(traffic.next(20).await.share(&origins[0]), 1.0);

    let new = setting(origins[1].url());
    reload(&program, &format!("{new}\nthreads = 0"), "stays in force").await;
    assert!(program.log().contains("own.toml, line 2"), "{}", program.log());
    assert_eq!(traffic.next(20).await.share(&origins[0]), 1.0);

    reload(&program, &format!("{new}\nthreads = 3"), "reloaded").await;
    assert!(program.log().contains("threads has changed, but needs a restart"));
    assert_eq!(program.log().matches("needs a restart").count(), 1);
    until("traffic has moved", async || traffic.next(20).await.share(&origins[1]) == 1.0).await;
    traffic.stop().await.assert_no_failure();
    kept.send(format!("GET {target} HTTP/1.1\r\nHost: site.test\r\n\r\n")).await;
    assert!(kept.head().await.starts_with("HTTP/1.1 200"));
}

#[tokio::test]
async fn the_client_agent_reloads_its_sites() {
    follows_its_file("client-agent", SITE, |url| format!("site = ['site.test={url}']")).await;
}

#[tokio::test]
async fn the_server_agent_reloads_its_backend() {
    follows_its_file("server-agent", "/", |url| format!("backend = '{url}'")).await;
}

#[tokio::test]
async fn the_manager_reloads_its_targets() {
    let ports = [Port::reserve(), Port::reserve()];
    let urls = [ports[0].url(), ports[1].url()];
    let targets = |first| format!("target = ['{}={first}', '{}=1']", urls[0], urls[1]);
    let manager = configured("pricing-manager", &targets(1)).await;
    let _pool = join_all(ports.map(|p| Replica::join(p, Service::default(), &manager, ""))).await;
    until("both are members", async || manager.replica(&urls[0]).await["target"] == 0.5).await;
    reload(&manager, &targets(3), "reloaded").await;
    until("the target is new", async || manager.replica(&urls[0]).await["target"] == 0.75).await;
}

/// Stops an agent that is no child of ours, but the successor of one.
pub(crate) struct Successor(Pid);

impl Drop for Successor {
    fn drop(&mut self) {
        let _ = kill_process(self.0, Signal::KILL);
    }
}

pub(crate) async fn upgrade(agent: &Program) -> Successor {
    agent.signal(Signal::USR2);
    agent.logs(r#""successor":"#).await;
    let id = |line| serde_json::from_str::<serde_json::Value>(line).ok()?["successor"].as_i64();
    let id = agent.log().lines().find_map(id).unwrap();
    Successor(Pid::from_raw(id as i32).unwrap())
}

#[tokio::test]
async fn a_server_agent_is_replaced_under_load_and_stays_if_its_successor_cannot_start() {
    let origins = join_all((0..2).map(|_| Origin::start(Service::delayed(10)))).await;
    let mut agent = configured("server-agent", &format!("backend = '{}'", origins[0].url())).await;
    let clients = [Client::of(&agent), Client::of(&agent).without_keep_alive()];
    let mut traffic = Traffic::start(&[&clients[..]; 8].concat(), "/", ms(5));
    let file = agent.home.path().join("own.toml");

    fs::write(&file, "backend = 'nonsense://'").unwrap();
    agent.signal(Signal::USR2);
    agent.logs("carries on").await;
    assert_eq!(traffic.next(100).await.share(&origins[0]), 1.0);

    fs::write(&file, format!("backend = '{}'", origins[1].url())).unwrap();
    let _successor = upgrade(&agent).await;
    assert!(agent.exit().await.success());
    assert!(traffic.next(200).await.share(&origins[1]) > 0.9);
    assert_eq!(Client::direct(agent.admin).get("/healthz").await.status, 200);
    traffic.stop().await.assert_no_failure();
}
