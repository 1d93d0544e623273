//! Resident memory: idle, with many connections or sites, and through a long download.

use fareway_rig::raw::{Scripted, Wire, header, ok, status};
use fareway_rig::{Program, client_agent, mirrors, ms, server_agent};
use tokio::io::AsyncReadExt;

use crate::report::table;

const CONNECTIONS: usize = 10_000;
const SITES: usize = 100_000;
const DOWNLOAD: usize = 10_000_000_000;

async fn serve(mut wire: Wire) {
    while let head = wire.head().await
        && !head.is_empty()
    {
        if !head.starts_with("GET /huge") {
            wire.send(ok([b'x'; 4253])).await;
            continue;
        }
        wire.send(format!("HTTP/1.1 200 OK\r\nETag: \"a\"\r\nContent-Length: {DOWNLOAD}\r\n\r\n"))
            .await;
        let block = vec![0; 1_000_000];
        for _ in 0..DOWNLOAD / block.len() {
            wire.send(&block).await;
        }
    }
}

async fn ask(program: &Program, path: &str) -> Wire {
    let mut wire = Wire::connect(program.address).await;
    wire.send(format!("GET http://site.test{path} HTTP/1.1\r\nHost: site.test\r\n\r\n")).await;
    wire
}

pub(crate) async fn run() {
    println!("\nA learned site of three replicas takes {:.0} bytes.", bytes_a_site().await);
    let server = Scripted::start(serve).await;
    let agent = server_agent(&format!("--backend {} --threads 2", server.url())).await;
    let proxy = mirrors([agent.url()], "--threads 2").await;
    let programs = [&proxy, &agent];
    let resident = || programs.map(|program| program.resident_megabytes());
    let row =
        |name: &str, [client, server]: [f64; 2]| println!("| {name} | {client:.1} | {server:.1} |");
    table("Resident MB, with two workers", "state | client agent | server agent");
    row("idle", resident());

    let mut wire = ask(&proxy, "/huge").await;
    let mut block = vec![0; 1_000_000];
    wire.head().await;
    // The last megabyte is left, since some of the body came with the head.
    for megabyte in 1..DOWNLOAD / block.len() {
        wire.socket.read_exact(&mut block).await.unwrap();
        if megabyte % 100 == 0 {
            tokio::time::sleep(ms(100)).await;
        }
        if [100, 5000, 9900].contains(&megabyte) {
            row(
                &format!(
                    "{:.1} GB into a download whose reader keeps pausing",
                    megabyte as f64 / 1e3
                ),
                resident(),
            );
        }
    }
    drop(wire);

    let mut crowded = [0.0; 2];
    for (program, figure) in programs.into_iter().zip(&mut crowded) {
        let mut held = Vec::new();
        for _ in 0..CONNECTIONS {
            let mut wire = ask(program, "/").await;
            assert_eq!(status(&wire.message().await.0), 200);
            held.push(wire.socket);
        }
        *figure = program.resident_megabytes();
    }
    row("10,000 open connections, each used once", crowded);
}

/// Answers for any site, with a list of three replicas.
async fn list_replicas(mut wire: Wire) {
    while let head = wire.head().await
        && let Some(site) = header(&head, "host")
    {
        let list = ["a", "b", "c"].map(|name| format!("\"http://{name}.{site}/\"")).join(", ");
        let headers =
            format!("Replica-Date: Mon, 01 Jan 2024 00:00:00 GMT\r\nReplica-Addresses: {list}");
        wire.send(format!("HTTP/1.1 204 No Content\r\n{headers}\r\n\r\n")).await;
    }
}

/// By how much a client agent grows for each site that it learns and then asks once more.
async fn bytes_a_site() -> f64 {
    let parent = Scripted::start(list_replicas).await;
    let proxy = client_agent(&format!("--parent-proxy {}", parent.url())).await;
    let before = proxy.resident_megabytes();
    let mut wire = Wire::connect(proxy.address).await;
    for number in (0..SITES).flat_map(|number| [number; 2]) {
        let site = format!("s{number}.test");
        wire.send(format!("GET http://{site}/ HTTP/1.1\r\nHost: {site}\r\n\r\n")).await;
        assert_eq!(status(&wire.head().await), 204);
    }
    assert_eq!(proxy.status().await["site_count"], SITES);
    // The lists are stored some seconds later, which takes memory for a moment.
    tokio::time::sleep(ms(20_000)).await;
    (proxy.resident_megabytes() - before) * 1e6 / SITES as f64
}
