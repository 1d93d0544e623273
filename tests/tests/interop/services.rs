//! The client agent between real clients and real services.

use std::path::{Path, PathBuf};
use std::process::Command;

use fareway_rig::load::Traffic;
use fareway_rig::{
    Authority, Etcd, Nginx, Origin, Port, Process, Replica, Service, Sidecar, ms, run,
    server_agent, until,
};
use futures_util::future::join_all;
use rustix::process::Signal;
use tempfile::TempDir;

use crate::succeed;

fn apps() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/interop/apps")
}

fn python(arguments: &str) -> Process {
    let mut python = Command::new("/usr/bin/python3");
    Process::spawn(python.arg("-B").args(arguments.split(' ')).env_clear().current_dir(apps()))
}

#[tokio::test]
async fn one_grpcio_channel_loses_no_call_to_a_rolling_restart() {
    for has_agents in [false, true] {
        let ports = [(); 3].map(|()| Port::reserve());
        let serve = |port: &Port| python(&format!("calls.py serve {}", port.address));
        let mut servers = ports.each_ref().map(serve);
        join_all(ports.iter().map(Port::is_open)).await;
        let agent = async |port: &Port| server_agent(&format!("--backend {}", port.url())).await;
        let mut agents = join_all(ports.iter().filter(|_| has_agents).map(agent)).await;
        let urls = (0..3).map(|n| agents.get(n).map_or(ports[n].url(), |agent| agent.url()));
        let sidecar = Sidecar::start(urls, "-k 1").await;
        let mut caller = python(&format!("calls.py load {}", sidecar.proxy.address));
        for (n, port) in ports.iter().enumerate() {
            let name = format!("{}\n", port.address);
            caller.logs(&name).await;
            if let Some(agent) = agents.get_mut(n) {
                agent.stop().await;
            }
            servers[n].stop().await;
            servers[n] = serve(port);
            port.is_open().await;
            let before = caller.log().len();
            if let Some(agent) = agents.get_mut(n) {
                agent.restart("").await;
            }
            until("it is called again", async || {
                caller.has_exited() || caller.log()[before..].contains(&name)
            })
            .await;
        }
        assert!(!caller.has_exited() && caller.stop().await.success());
    }
}

#[tokio::test]
async fn etcdctl_uses_three_members_through_one_port_and_outlives_each() {
    let (mut etcd, home) = (Etcd::start().await, TempDir::new().unwrap());
    let items = etcd.urls().into_iter().chain(["+health-path=/health".into()]);
    let sidecar = Sidecar::start(items, "-k 0").await;
    let etcdctl = format!("etcdctl --command-timeout 30s --endpoints {}", sidecar.port.address);
    succeed(home.path(), &format!("{etcdctl} put colour blue")).await;
    for (member, url) in etcd.urls().iter().enumerate() {
        etcd.members[member].stop().await;
        for _ in 0..4 {
            let value =
                succeed(home.path(), &format!("{etcdctl} get --consistency s colour")).await;
            assert_eq!(value, "colour\nblue\n");
        }
        etcd.revive(member);
        let calls = async || sidecar.proxy.replica(url).await["requests"].as_u64();
        let before = calls().await;
        until("the member is used again", async || {
            succeed(home.path(), &format!("{etcdctl} get --consistency s colour")).await;
            calls().await > before && sidecar.proxy.replica(url).await["set_aside"].is_null()
        })
        .await;
    }
}

#[tokio::test]
async fn boto3s_signatures_hold_through_the_proxy_and_the_port() {
    let data = TempDir::new().unwrap();
    std::fs::create_dir(data.path().join("files")).unwrap();
    let ports = [Port::reserve(), Port::reserve()];
    let _servers = ports.each_ref().map(|port| {
        let line =
            format!("serve s3 --auth-key key,secret --dir-cache-time 0 --addr {} .", port.address);
        let mut rclone = Command::new("rclone");
        Process::spawn(rclone.args(line.split(' ')).env("HOME", data.path()).current_dir(&data))
    });
    join_all(ports.iter().map(Port::is_open)).await;
    let sidecar = Sidecar::start(ports.iter().map(Port::url), "-k 0").await;
    assert!(
        (400..500).contains(&sidecar.client().get("/files").await.status),
        "nothing is unsigned"
    );
    for way in [sidecar.port.url(), format!("http://site.test {}", sidecar.proxy.url())] {
        succeed(&apps(), &format!("/usr/bin/python3 -B objects.py {way}")).await;
    }
    assert!(sidecar.proxy.replicas().await.iter().all(|one| one["requests"].as_u64() > Some(3)));
}

#[tokio::test]
async fn nodes_fetch_is_routed_by_request_through_its_tunnel() {
    let origins = join_all((0..2).map(|_| Origin::start(Service::default()))).await;
    let sidecar = Sidecar::start(origins.iter().map(Origin::url), "-k 0").await;
    let script = format!(
        "const dispatcher = new (require('undici').ProxyAgent)('{}');
         (async () => {{
           for (let n = 0; n < 40; n++) {{
             const answer = await fetch('http://site.test/', {{dispatcher, method: 'POST', body: 'x'}});
             process.stdout.write(await answer.text());
           }}
         }})()",
        sidecar.proxy.url()
    );
    assert_eq!(run(Command::new("node").args(["-e", &script])).await, (0, "hello\n".repeat(40)));
    assert!(origins.iter().all(|origin| origin.requests() > 3));
}

#[tokio::test]
async fn a_rolling_restart_of_the_agents_before_nginx_loses_no_request() {
    let servers = join_all((0..3).map(|_| Nginx::start("return 200;"))).await;
    let agent = async |nginx: &Nginx| server_agent(&format!("--backend {}", nginx.url())).await;
    let mut agents = join_all(servers.iter().map(agent)).await;
    let sidecar = Sidecar::start(agents.iter().map(|agent| agent.url()), "-k 1").await;
    let mut traffic = Traffic::start(&vec![sidecar.client(); 4], "/", ms(5));
    for (agent, nginx) in agents.iter_mut().zip(&servers) {
        let is_used = async |traffic: &mut Traffic| {
            let name = nginx.port.address.to_string();
            assert_eq!(sidecar.client().send("POST", "/", &[], "order").await.status, 200);
            traffic.take().0.iter().any(|sample| sample.origin == name)
        };
        until("it is used", async || is_used(&mut traffic).await).await;
        agent.signal(Signal::TERM);
        until("it has stopped", async || !is_used(&mut traffic).await && agent.has_exited()).await;
        agent.restart("").await;
        until("it is used again", async || is_used(&mut traffic).await).await;
    }
    traffic.stop().await.assert_no_failure();
}

#[tokio::test]
async fn with_mutual_tls_a_peer_passes_curl_on_under_curls_name() {
    let authority = Authority::default();
    let ports = [Port::reserve(), Port::reserve()];
    let urls = ports.each_ref().map(|port| format!("https://{}", port.address));
    let (own, root) = (authority.issue(&["127.0.0.1"]), authority.file());
    let common =
        format!("--tls-cert {} --client-ca {1} --ca-file {1}", own.display(), root.display());
    let mut replicas = Vec::new();
    for ((port, url), more) in ports.into_iter().zip(&urls).zip(["--max-load 0", ""]) {
        let pool = format!("--replica {} --replica {} --advertise {url}", urls[0], urls[1]);
        let flags = format!("{common} {pool} --plain-clients forward {more}");
        replicas.push(Replica::start(port, Service::default(), &flags).await);
    }
    let client = authority.issue(&["shop.test"]);
    let line = format!("-fs --cacert {} --cert {} {}", root.display(), client.display(), urls[0]);
    until("a request is passed on", async || {
        let (code, output) =
            run(Command::new("curl").arg("--noproxy").arg("*").args(line.split(' '))).await;
        assert_eq!(code, 0, "{output}");
        replicas[1].origin.requests() > 0
    })
    .await;
    let seen = replicas[1].origin.last();
    assert_eq!(seen.headers().get_all("x-forwarded-client-cert").iter().count(), 1);
    assert!(
        seen.headers()["x-forwarded-client-cert"].to_str().unwrap().ends_with(";DNS=shop.test")
    );
}
