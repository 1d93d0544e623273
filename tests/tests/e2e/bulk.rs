//! Many requests at once, whose sends a worker batches, and tunnels full enough to be spliced.

use fareway_rig::raw::{Scripted, Wire, status};
use fareway_rig::{Client, client_agent};
use futures_util::future::join_all;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::fidelity::{Chain, request};

fn content(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    StdRng::seed_from_u64(length as u64).fill_bytes(&mut bytes);
    bytes
}

/// Answers `/N` with N bytes, and `/held` never.
async fn serve_lengths(mut wire: Wire) {
    while let Some(target) = wire.head().await.split([' ', '/']).nth(2) {
        let Ok(length) = target.parse() else { return drop(wire.rest().await) };
        let head =
            format!("HTTP/1.1 200 OK\r\nx-LENGTH: {length}\r\nContent-Length: {length}\r\n\r\n");
        wire.send([head.into_bytes(), content(length)].concat()).await;
    }
}

#[tokio::test]
async fn a_busy_worker_sends_each_response_whole_to_clients_that_read_late() {
    let chain = Chain::with("--threads 1", serve_lengths).await;
    let _held = join_all((0..8).map(|_| chain.ask("GET", "/held", ""))).await;
    let client = async |number: usize| {
        let lengths = (0..60).map(|n| [0, 1, 4000, 16_000, 17_000, 70_000][n % 6] + n * number);
        let mut wire = Wire::connect_narrowly(chain.proxy.address).await;
        let requests = lengths.clone().map(|length| request("GET", &format!("/{length}"), ""));
        wire.send(requests.collect::<String>() + &request("GET", "/9", "Connection: close\r\n"))
            .await;
        for length in lengths.chain([9]) {
            let (head, body) = wire.message().await;
            assert!(head.contains(&format!("\r\nx-LENGTH: {length}\r\n")), "{head}");
            assert!(body == content(length), "the body of {length} bytes");
        }
        assert_eq!(wire.rest().await, (Vec::new(), true));
    };
    join_all((0..8).map(client)).await;
}

#[tokio::test]
async fn full_tunnels_on_one_worker_keep_their_bytes_apart_and_are_counted() {
    let echo = Scripted::start(async |mut wire| {
        let (mut from, mut to) = wire.socket.split();
        let _ = tokio::io::copy_buf(
            &mut tokio::io::BufReader::with_capacity(1 << 18, &mut from),
            &mut to,
        )
        .await;
    })
    .await;
    let proxy = client_agent("--threads 1").await;
    let carry = async |number: usize| {
        let (mut wire, answer) = Wire::tunnel(proxy.address, echo.address).await;
        assert_eq!(answer, 200);
        let sent = content(8_000_000 + number);
        let (mut from, mut to) = wire.socket.split();
        let sending = async { to.write_all(&sent).await.and(to.shutdown().await).unwrap() };
        // The first leaves in mid-stream, which must put none of its bytes into another tunnel.
        let mut received = Vec::new();
        let mut from = (&mut from).take(if number == 0 { 1_000_000 } else { u64::MAX });
        tokio::select! {
            read = from.read_to_end(&mut received) => read.unwrap(),
            never = async { sending.await; std::future::pending().await } => never,
        };
        assert!(received == sent[..if number == 0 { 1_000_000 } else { sent.len() }]);
    };
    join_all((0..4).map(carry)).await;
    let metrics = Client::direct(proxy.address).get("/metrics").await.text();
    let sent = metrics.lines().find_map(|line| line.strip_prefix("fareway_sent_bytes_total "));
    assert!(sent.unwrap().parse::<f64>().unwrap() > 25e6, "{metrics}");
}

#[tokio::test]
async fn urgent_data_does_not_end_a_full_tunnel() {
    let server = Scripted::start(async |mut wire| {
        wire.take(2).await;
        wire.send(content(1_000_000)).await;
        let urgent = || socket2::SockRef::from(&wire.socket).send_out_of_band(b"!");
        wire.socket.async_io(tokio::io::Interest::WRITABLE, urgent).await.unwrap();
        wire.send("end").await;
    })
    .await;
    let proxy = client_agent("").await;
    let mut wire = Wire::connect(proxy.address).await;
    wire.send(format!("CONNECT {} HTTP/1.0\r\n\r\ngo", server.address)).await;
    assert_eq!(status(&wire.head().await), 200);
    assert!(wire.rest().await == ([&content(1_000_000)[..], b"end"].concat(), true));
}
