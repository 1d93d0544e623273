//! Tunnels: throughput, and the time that a proxy adds to a round trip.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::Instant;

use fareway_rig::rivals::{Kind, Rival};
use fareway_rig::{Process, client_agent};

use crate::report::{in_turns, median, table};
use crate::wrk::PROXY_CORE;

const BYTES: usize = 2_000_000_000;
const ROUND_TRIPS: usize = 5000;

/// Echoes single bytes until it gets a zero, and then sends [`BYTES`].
fn serve(listener: TcpListener) {
    let mut byte = [0];
    let block = vec![0; 1_000_000];
    for mut socket in listener.incoming().flatten() {
        while socket.read_exact(&mut byte).is_ok() && byte != [0] && socket.write_all(&byte).is_ok()
        {
        }
        let _ = (0..BYTES / block.len()).try_for_each(|_| socket.write_all(&block));
    }
}

/// The median round trip in µs, and then the seconds that the download takes.
fn exercise(entry: SocketAddr, connect_to: Option<SocketAddr>) -> (f64, f64) {
    let mut socket = TcpStream::connect(entry).unwrap();
    let mut block = vec![0; 1_000_000];
    socket.set_nodelay(true).unwrap();
    if let Some(server) = connect_to {
        socket
            .write_all(format!("CONNECT {server} HTTP/1.1\r\nHost: {server}\r\n\r\n").as_bytes())
            .unwrap();
        let length = socket.read(&mut block).unwrap();
        assert!(
            block[..length].starts_with(b"HTTP/1.1 200") && block[..length].ends_with(b"\r\n\r\n")
        );
    }
    let round_trip = median((0..ROUND_TRIPS).map(|_| {
        let start = Instant::now();
        socket.write_all(&[1]).and_then(|()| socket.read_exact(&mut block[..1])).unwrap();
        start.elapsed().as_secs_f64() * 1e6
    }));
    let start = Instant::now();
    socket.write_all(&[0]).unwrap();
    (0..BYTES / block.len()).for_each(|_| socket.read_exact(&mut block).unwrap());
    (round_trip, start.elapsed().as_secs_f64())
}

pub(crate) async fn run() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let server = listener.local_addr().unwrap();
    std::thread::spawn(|| serve(listener));
    let proxy = client_agent("").await;
    let haproxy = Rival::tunnelling(Kind::HaProxy, server).await;
    let squid = Rival::tunnelling(Kind::Squid, server).await;
    let contenders: [(&str, &Process, _, _); 3] = [
        ("client agent", &proxy, proxy.address, Some(server)),
        ("HAProxy, as plain TCP", &haproxy.process, haproxy.ports[0].address, None),
        ("Squid", &squid.process, squid.ports[0].address, Some(server)),
    ];
    let results = in_turns(contenders.len(), async |index, _| {
        let (_, process, entry, connect_to) = contenders[index];
        process.pin_to(PROXY_CORE).await;
        let before = process.cpu_time();
        let gigabytes = BYTES as f64 / 1e9;
        let (round_trip, seconds) = exercise(entry, connect_to);
        [gigabytes / seconds, (process.cpu_time() - before).as_secs_f64() / gigabytes, round_trip]
    })
    .await;
    table("One tunnel", "proxy | GB/s | CPU seconds for each GB | round trip in µs");
    for ((name, ..), [rate, cpu, round_trip]) in contenders.iter().zip(results) {
        println!("| {name} | {rate:.2} | {cpu:.2} | {round_trip:.0} |");
    }
}
