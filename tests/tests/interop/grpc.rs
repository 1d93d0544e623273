//! gRPC between real clients and servers.

use std::path::Path;
use std::process::Command;

use fareway_rig::{Authority, Etcd, Port, Process, mirrors, server_agent, until};

use crate::succeed;

#[tokio::test]
async fn every_kind_of_call_works_between_grpcio_and_grpcio() {
    let apps = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/interop/apps");
    let port = Port::reserve();
    let arguments = ["-B", "calls.py", "serve", &port.address.to_string()];
    let _server =
        Process::spawn(Command::new("/usr/bin/python3").args(arguments).current_dir(&apps));
    port.is_open().await;
    let agent = server_agent(&format!("--backend {}", port.url())).await;
    let proxy = mirrors([agent.url()], "").await;
    for program in [&agent, &proxy] {
        succeed(&apps, &format!("/usr/bin/python3 -B calls.py call {}", program.address)).await;
    }
}

#[tokio::test]
async fn etcdctl_writes_reads_and_watches_with_tls_and_without() {
    let (etcd, authority, home) =
        (Etcd::start().await, Authority::default(), tempfile::tempdir().unwrap());
    let tls = format!("--tls-cert {}", authority.issue(&["127.0.0.1"]).display());
    for (scheme, flags) in [("http", ""), ("https", &*tls)] {
        let agent =
            server_agent(&format!("--backend {} --idle-timeout 500ms {flags}", etcd.url())).await;
        let trust = if flags.is_empty() {
            String::new()
        } else {
            format!("--cacert {}", authority.file().display())
        };
        let etcdctl = format!("etcdctl --endpoints {scheme}://{} {trust}", agent.address);
        let watch = format!("exec {etcdctl} watch --rev 1 {scheme} >&2");
        let watcher = Process::spawn(Command::new("sh").args(["-c", &watch]));
        for value in ["first", "second"] {
            succeed(home.path(), &format!("{etcdctl} put {scheme} {value}")).await;
            watcher.logs(value).await;
            assert!(succeed(home.path(), &format!("{etcdctl} get {scheme}")).await.contains(value));
        }
        until("the calls are counted", async || agent.status().await["grpc_calls"]["OK"] == 4)
            .await;
    }
}
