//! Puts a server at a distance: a TCP relay that holds everything back for a while.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::task::AbortOnDropHandle;

use crate::Port;
use crate::link::Link;
use crate::origin::listen;

/// The most bytes read at once, and the most such reads that are on their way.
const SLICE: usize = 64 * 1024;
const WINDOW: usize = 256;

pub struct DelayLine {
    pub port: Port,
    _task: AbortOnDropHandle<()>,
}

impl DelayLine {
    /// Relays to `server`. A new connection costs one further `round_trip`, as a handshake does.
    pub fn start(server: SocketAddr, round_trip: Duration) -> Self {
        Self::start_on(Port::reserve(), server, round_trip)
    }

    pub fn start_on(port: Port, server: SocketAddr, round_trip: Duration) -> Self {
        Self::start_with(port, server, round_trip, None)
    }

    /// The same, where all that the server sends shares a `bandwidth` in bytes a second.
    pub fn start_with(
        port: Port,
        server: SocketAddr,
        round_trip: Duration,
        bandwidth: Option<f64>,
    ) -> Self {
        let link = bandwidth.map(Link::new);
        let listener = listen(port.address);
        let task = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                while connections.try_join_next().is_some() {}
                connections.spawn(relay(client, server, round_trip, link.clone()));
            }
        });
        Self { port, _task: AbortOnDropHandle::new(task) }
    }
}

async fn relay(client: TcpStream, server: SocketAddr, round_trip: Duration, link: Option<Link>) {
    sleep(round_trip).await;
    let Ok(server) = TcpStream::connect(server).await else { return };
    let [(from_client, to_client), (from_server, to_server)] = [client, server].map(|socket| {
        socket.set_nodelay(true).unwrap_or_default();
        socket.into_split()
    });
    let way = round_trip / 2;
    tokio::join!(
        carry(from_client, to_server, way, None),
        carry(from_server, to_client, way, link)
    );
}

async fn carry(
    mut from: OwnedReadHalf,
    mut to: OwnedWriteHalf,
    delay: Duration,
    link: Option<Link>,
) {
    let (sender, mut on_the_way) = mpsc::channel(WINDOW);
    let read = async move {
        let mut buffer = BytesMut::with_capacity(SLICE);
        while let Ok(1..) = from.read_buf(&mut buffer).await
            && sender.send((Instant::now() + delay, buffer.split())).await.is_ok()
        {
            buffer.reserve(SLICE / 4);
        }
    };
    let write = async move {
        while let Some((due, data)) = on_the_way.recv().await {
            sleep_until(due).await;
            for part in data.chunks(if link.is_some() { Link::TURN } else { usize::MAX }) {
                if let Some(link) = &link {
                    link.send(part.len()).await;
                }
                if to.write_all(part).await.is_err() {
                    return;
                }
            }
        }
    };
    tokio::join!(read, write);
}
