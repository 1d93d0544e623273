//! Counts the allocations that each agent makes for a request, so that none is added unnoticed.
//!
//! This program starts itself again as an agent, with an allocator that counts. A thread in that
//! process tells the count to whoever connects to it.

use std::alloc::System;
use std::io::Write;
use std::net::TcpListener;
use std::process::{Command, ExitCode};
use std::sync::Arc;

use fareway_rig::raw::{Scripted, Wire, status};
use fareway_rig::{Port, Process, Program};
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

/// The variables that name the agent to be, and the address at which it tells its count.
const AGENT: &str = "COUNTED_AGENT";
const COUNTER: &str = "COUNTED_AT";
/// An agent's timers allocate too, so the least of several rounds is taken.
const ROUNDS: usize = 10;
const REQUESTS: usize = 100;

const PLAIN: &str = "GET /page HTTP/1.1\r\nHost: site.test\r\nAccept: */*\r\n\r\n";
const ROUTED: &str = "GET /page HTTP/1.1\r\nHost: site.test\r\nAccept: */*\r\n\
    Replica-Date: Fri, 01 Jan 2100 00:00:00 GMT\r\n\r\n";
const PROXIED: &str =
    "GET http://site.test/page HTTP/1.1\r\nHost: site.test\r\nAccept: */*\r\n\r\n";

fn main() -> ExitCode {
    let Ok(agent) = std::env::var(AGENT) else { return count_all() };
    let counter = TcpListener::bind(std::env::var(COUNTER).unwrap()).unwrap();
    std::thread::spawn(move || {
        for mut asker in counter.incoming().flatten() {
            let stats = ALLOCATOR.stats();
            asker.write_all(&(stats.allocations + stats.reallocations).to_le_bytes()).unwrap();
        }
    });
    if agent == "client" { fareway_client_agent::main() } else { fareway_server_agent::main() }
}

#[tokio::main(flavor = "current_thread")]
async fn count_all() -> ExitCode {
    let origin = Scripted::start(serve_as_nginx_does).await;
    let backend = format!("--admin 127.0.0.1:0 --backend {0} --replica {0}", origin.url());
    let mirrors = format!("--site site.test={0}/a,{0}/b", origin.url());
    let cases = [
        ("server", "a plain client", &backend, PLAIN, 36),
        ("server", "a client agent", &backend, ROUTED, 40),
        ("client", "a site with mirrors", &mirrors, PROXIED, 39),
    ];
    let mut outcome = ExitCode::SUCCESS;
    for (agent, case, arguments, request, most) in cases {
        let count = count_for_each(agent, arguments, request).await;
        println!("{agent} agent, {case}: {count} allocations for each request, of {most} allowed");
        if !(1..=most).contains(&count) {
            outcome = ExitCode::FAILURE;
        }
    }
    outcome
}

async fn serve_as_nginx_does(mut wire: Wire) {
    let response = format!(
        "HTTP/1.1 200 OK\r\nServer: nginx\r\nDate: Mon, 01 Jan 2024 00:00:00 GMT\r\n\
         Content-Type: text/plain\r\nContent-Length: 4096\r\n\
         Last-Modified: Sun, 01 Jan 2023 00:00:00 GMT\r\nConnection: keep-alive\r\n\
         ETag: \"1\"\r\nAccept-Ranges: bytes\r\n\r\n{}",
        "x".repeat(4096)
    );
    while !wire.head().await.is_empty() && wire.send(&response).await {}
}

/// The allocations for each `request` on a kept connection, to the nearest whole number.
async fn count_for_each(agent: &str, arguments: &str, request: &str) -> usize {
    let counter = Port::reserve();
    let home = Arc::new(tempfile::tempdir().unwrap());
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.env_clear().env("HOME", home.path());
    command.env(AGENT, agent).env(COUNTER, counter.address.to_string());
    command.args("--listen 127.0.0.1:0 --log-format json".split(' ').chain(arguments.split(' ')));
    let program = Program::adopt(Process::spawn(&mut command), home).await;
    let so_far = async || {
        let bytes = Wire::connect(counter.address).await.take(size_of::<usize>()).await;
        usize::from_le_bytes(bytes.try_into().unwrap())
    };
    let mut wire = Wire::connect(program.address).await;
    let mut least = usize::MAX;
    for _ in 0..ROUNDS {
        let before = so_far().await;
        for _ in 0..REQUESTS {
            wire.send(request).await;
            assert_eq!(status(&wire.message().await.0), 200);
        }
        least = least.min(so_far().await - before);
    }
    (least + REQUESTS / 2) / REQUESTS
}
