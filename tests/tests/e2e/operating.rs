//! What an operator does to a running program, and what its surroundings do to it.

use std::fs;
use std::process::{Child, Command, Stdio};

use fareway_rig::load::closed_loop;
use fareway_rig::raw::{self, Scripted, Wire};
use fareway_rig::{
    Client, Origin, Port, Program, Replica, Service, client_agent, command, manager, page, run,
    until,
};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::reloading::upgrade;

/// A child whose output nobody reads.
struct Unread(Child);

impl Unread {
    fn spawn(command: &mut Command) -> Self {
        Self(command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap())
    }
}

impl Drop for Unread {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[tokio::test]
async fn logs_that_nobody_reads_block_nothing_and_their_lost_lines_are_counted() {
    let (origin, home) = (Origin::start(Service::default()).await, TempDir::new().unwrap());
    assert_eq!(run(Command::new("mkfifo").arg(home.path().join("pipe"))).await.0, 0);
    let long = format!("{}/{}", origin.url(), "x".repeat(30_000));
    let (port, admin) = (Port::reserve(), Port::reserve());
    let server = format!("--backend {} --admin {} --access-log", origin.url(), admin.address);
    for (program, arguments, status) in [
        ("client-agent", "--log-level debug".to_owned(), &port),
        ("server-agent", format!("{server} -"), &admin),
        ("server-agent", format!("{server} pipe"), &admin),
    ] {
        let arguments = format!("--listen {} {arguments}", port.address);
        let mut child = Unread::spawn(&mut command(program, &arguments, home.path()));
        status.is_open().await;
        closed_loop(&Client::direct(port.address), &long, 200, 2).await.assert_no_failure();
        let metrics = Client::direct(status.address).get("/metrics").await.text();
        let dropped =
            metrics.lines().find_map(|l| l.strip_prefix("fareway_dropped_log_lines_total "));
        assert!(dropped.is_some_and(|count| count != "0"), "{arguments}: {dropped:?}");
        kill_process(Pid::from_child(&child.0), Signal::TERM).unwrap();
        until("it has stopped", async || child.0.try_wait().unwrap().is_some()).await;
        assert!(child.0.wait().unwrap().success());
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_service_manager_with_an_abstract_socket_is_told_ready() {
    use std::os::linux::net::SocketAddrExt;
    use std::os::unix::net::{SocketAddr, UnixDatagram};

    let (port, home) = (Port::reserve(), TempDir::new().unwrap());
    let name = format!("fareway-{}", port.address.port());
    let socket = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    socket.set_read_timeout(Some(fareway_rig::PATIENCE)).unwrap();
    let arguments = format!("--listen 127.0.0.1:0 --admin 127.0.0.1:0 --backend {}", port.url());
    let mut agent = command("server-agent", &arguments, home.path());
    let _agent = Unread::spawn(agent.env("NOTIFY_SOCKET", format!("@{name}")));
    let mut message = [0; 64];
    let length = socket.recv(&mut message).unwrap();
    assert!(message[..length].ends_with(b"READY=1"));
}

#[tokio::test]
async fn a_backend_that_is_down_stays_so_through_a_reload_and_an_upgrade() {
    let failing = Service::default().answering(|_| page(503, ""));
    let arguments = "--health-path /health --health-rise 1000";
    let mut replica = Replica::start(Port::reserve(), failing, arguments).await;
    // From here on, only what the agent remembers keeps the backend down.
    replica.origin.change(|service| *service = Service::default());
    let health = async |agent: &Program| Client::direct(agent.admin).get("/healthz").await.status;
    replica.agent.signal(Signal::HUP);
    replica.agent.logs("reloaded").await;
    let checks = replica.origin.requests();
    until("it has been checked again", async || replica.origin.requests() > checks + 1).await;
    assert_eq!(health(&replica.agent).await, 503);
    let _successor = upgrade(&replica.agent).await;
    replica.agent.exit().await;
    assert_eq!(health(&replica.agent).await, 503);
}

#[tokio::test]
async fn a_client_agent_that_stops_finishes_its_requests_in_tunnels_too() {
    let origin = Origin::start(Service::delayed(5000)).await;
    let stop = async |is_tunnel| {
        let mut proxy = client_agent("").await;
        let (mut wire, target) = match is_tunnel {
            true => (Wire::tunnel(proxy.address, origin.address()).await.0, "/".to_owned()),
            false => (Wire::connect(proxy.address).await, origin.url()),
        };
        wire.send(format!("GET {target} HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n")).await;
        until("both have arrived", async || origin.requests() == 2).await;
        proxy.signal(Signal::TERM);
        assert_eq!(wire.message().await.1, b"hello\n");
        drop(wire);
        assert!(proxy.exit().await.success());
    };
    tokio::join!(stop(false), stop(true));
}

#[tokio::test]
async fn a_names_final_dot_reaches_a_parent_proxy() {
    let parent = Scripted::start(raw::echo_heads).await;
    let proxy = client_agent(&format!("--parent-proxy {}", parent.url())).await;
    for url in ["http://api.test./a", "http://api.test/a", "http://api.test.:81/a"] {
        let head = Client::of(&proxy).get(url).await.text();
        assert!(head.starts_with(&format!("GET {url} ")), "{head}");
    }
}

#[tokio::test]
async fn an_order_that_cannot_be_stored_is_refused_and_changes_nothing() {
    let manager = manager("--state-dir state").await;
    let join = || Replica::join(Port::reserve(), Service::default(), &manager, "");
    let pool = [join().await, join().await];
    pool[0].lists(2).await;
    // Nobody can replace a directory with a file, not even root.
    let file = manager.home.path().join("state/pools.json");
    until("the file has given way", async || {
        fs::remove_file(&file).is_ok() && fs::create_dir(&file).is_ok()
    })
    .await;
    let drain = format!("drain {} --manager {}", pool[1].url(), manager.url());
    let (code, output) = run(&mut command("pricing-manager", &drain, manager.home.path())).await;
    assert!(code == 1 && output.contains("nothing has changed"), "{output}");
    let undrain = format!("un{drain}");
    let (_, output) = run(&mut command("pricing-manager", &undrain, manager.home.path())).await;
    assert!(output.contains("is not drained"), "{output}");

    fs::remove_dir(&file).unwrap();
    manager.order(&format!("drain {}", pool[1].url())).await;
    assert!(fs::read_to_string(&file).unwrap().contains(r#""drained":["http"#));
    pool[0].lists(1).await;
}
