//! Carries bytes both ways between two connections, each direction ending by itself.

#[cfg(target_os = "linux")]
mod splice;

use std::any::Any;
use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::mem::take;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::BytesMut;
use hyper::upgrade::OnUpgrade;
use tokio::io::ReadBuf;
use tokio::net::TcpStream;
use tokio_util::either::Either;

use crate::MAX_BUFFER_BYTES;
use crate::server::Inbound;
use crate::transport::stream::{End, poll_drain};
use crate::transport::turn::Turn;
use crate::transport::watchdog::Watchdog;

/// After a read this large, the next is spliced. For less, copying is as cheap.
const BULK_BYTES: usize = 16 * 1024;

thread_local! {
    /// Shared by all tunnels of a worker, so that an idle tunnel holds no buffer.
    static SCRATCH: RefCell<Vec<u8>> = RefCell::new(vec![0; MAX_BUFFER_BYTES]);
}

/// Waits until the client has been answered, and then [`carry`]s its bytes.
pub async fn join(client: OnUpgrade, server: impl End, idle: Duration) {
    if let Ok(client) = client.await {
        carry(client.into(), server, idle, drop).await;
    }
}

/// Bytes that have just gone through a tunnel.
#[derive(Clone, Copy, Debug)]
pub struct Passed {
    /// From the client.
    pub up: usize,
    /// From the server.
    pub down: usize,
}

/// Returns when both directions have ended, one has failed, or nothing has passed for `idle`.
pub async fn carry(client: Inbound, server: impl End, idle: Duration, count: impl Fn(Passed)) {
    let Inbound { unread, stream, client } = client;
    let directions = [Direction { backlog: unread, ..Direction::default() }, Direction::default()];
    let count = |passed: Passed| {
        client.iter().for_each(|client| client.count_sent(passed.down));
        count(passed);
    };
    match stream {
        Either::Left(socket) => run(socket, server, directions, idle, count).await,
        Either::Right(other) => run(other, server, directions, idle, count).await,
    }
}

async fn run(
    mut client: impl End,
    mut server: impl End,
    [mut up, mut down]: [Direction; 2],
    idle: Duration,
    count: impl Fn(Passed),
) {
    let watchdog = Watchdog::default();
    let both = poll_fn(|cx| {
        let sending = up.poll(&mut client, &mut server, &watchdog, cx)?;
        let receiving = down.poll(&mut server, &mut client, &watchdog, cx);
        if up.passed > 0 || down.passed > 0 {
            count(Passed { up: take(&mut up.passed), down: take(&mut down.passed) });
        }
        ready!(receiving)?;
        sending.map(io::Result::Ok)
    });
    tokio::select! {
        biased;
        _ = both => {}
        () = watchdog.expired(idle, || idle) => {}
    }
}

#[derive(Default)]
struct Direction {
    /// What the receiver could not take yet.
    backlog: BytesMut,
    /// Bytes taken from the sender and not yet counted.
    passed: usize,
    turn: Turn,
    is_bulk: bool,
    read_all: bool,
    shut_down: bool,
}

impl Direction {
    fn poll(
        &mut self,
        from: &mut impl End,
        to: &mut impl End,
        watchdog: &Watchdog,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<()>> {
        while !self.read_all {
            if !self.backlog.is_empty() {
                watchdog.feed();
                ready!(poll_drain(to, &mut self.backlog, cx))?;
                self.backlog = BytesMut::new();
            }
            let mut turn = take(&mut self.turn);
            let passed =
                turn.poll(cx, |cx| SCRATCH.with_borrow_mut(|s| self.pass(from, to, s, cx)));
            self.turn = turn;
            if passed?.is_pending() {
                ready!(Pin::new(&mut *to).poll_flush(cx))?;
                return Poll::Pending;
            }
            watchdog.feed();
        }
        if !self.shut_down {
            ready!(Pin::new(to).poll_shutdown(cx))?;
            self.shut_down = true;
        }
        Poll::Ready(Ok(()))
    }

    /// Reads once, and writes as much of it as the receiver takes. Returns how much it has read.
    fn pass(
        &mut self,
        from: &mut impl End,
        to: &mut impl End,
        scratch: &mut [u8],
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<usize>> {
        #[cfg(target_os = "linux")]
        if self.is_bulk
            && let Some((from, to)) = as_socket(from).zip(as_socket(to))
        {
            ready!(from.poll_read_ready(cx))?;
            if let taken @ 1.. = splice::pass(from, to, &mut self.backlog)? {
                self.on_read(taken);
                return Poll::Ready(Ok(taken));
            }
        }
        let mut buffer = ReadBuf::new(scratch);
        ready!(Pin::new(from).poll_read(cx, &mut buffer))?;
        let data = buffer.filled();
        self.on_read(data.len());
        if !data.is_empty() {
            let written = match Pin::new(to).poll_write(cx, data)? {
                Poll::Ready(written) => written,
                Poll::Pending => 0,
            };
            self.backlog.extend_from_slice(&data[written..]);
        }
        Poll::Ready(Ok(data.len()))
    }

    fn on_read(&mut self, bytes: usize) {
        self.passed = self.passed.wrapping_add(bytes);
        self.is_bulk = bytes >= BULK_BYTES;
        self.read_all = bytes == 0;
    }
}

/// The end, if nothing stands between it and the network.
#[cfg_attr(not(target_os = "linux"), expect(dead_code))]
fn as_socket(end: &dyn Any) -> Option<&TcpStream> {
    end.downcast_ref()
}
