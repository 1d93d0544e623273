//! One connection of HTTP/2 to a server, whose streams are leased to requests.

mod request;
mod socket;

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::task::Poll;
use std::time::Duration;

use hyper::client::conn::http2::{self, Builder, SendRequest};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

pub(super) use self::request::{Refusal, can_carry};
pub(super) use self::socket::Greeting;
use self::socket::{Hearing, Socket};
use super::KEEP_ALIVE;
use crate::message::upload::Upload;
use crate::message::window::{Window, Windows};
use crate::transport::watchdog::Watchdog;
use crate::transport::{Opened, stream};
use crate::{Error, Fault, MAX_HEAD_BYTES};
use fareway_formats::address::Scope;

/// The most streams on one connection, whatever the server allows. The connection's window has room for
/// all of theirs, so that a slow reader holds up no other.
const MAX_STREAMS: usize = 100;
/// A stream's window holds a round trip at this many bytes a second, within these bounds. It is renewed
/// when half used, so a download gets half of that rate.
const WINDOW_RATE: f64 = 320e6;
const MIN_WINDOW: u32 = 256 * 1024;
const MAX_WINDOW: u32 = 32 * 1024 * 1024;
/// The most that the protocol allows.
const CONNECTION_WINDOW: u32 = i32::MAX as u32;
/// The most that all windows of this process may come to hold. Past it, only the smallest are opened.
const MAX_UNREAD_BYTES: u64 = 256 * 1024 * 1024;
/// From this round trip on, a server's window would slow an upload. Most are 64 to 128 kB.
const FAR: Duration = Duration::from_millis(20);
/// The most of an upload that waits here for its server.
const SEND_BUFFER_BYTES: usize = 64 * 1024;
/// How long a connection that has ended gets to say so, and how often it looks whether it has.
const CLOSING_TIME: Duration = Duration::from_secs(1);

static WINDOWS: LazyLock<Arc<Windows>> = LazyLock::new(Arc::default);

/// Whether a window larger than the smallest may be opened.
pub(super) fn has_memory() -> bool {
    WINDOWS.bytes() < MAX_UNREAD_BYTES
}

type Driver = http2::Connection<TokioIo<Socket>, Upload, Tasks>;

struct Shared {
    /// `None` once it takes no more requests. It is asked for the server's limit on streams.
    driver: Mutex<Option<Driver>>,
    streams: AtomicUsize,
    is_retired: AtomicBool,
    unused: Watchdog,
    hearing: Arc<Hearing>,
}

/// Dropping this closes the connection, once its streams have ended.
pub(super) struct Connection {
    sender: SendRequest<Upload>,
    shared: Arc<Shared>,
    scope: Scope,
    window: u32,
    pub(super) is_far: bool,
}

impl Connection {
    /// `greeting` is dropped when the server's settings have come.
    pub(super) async fn start(opened: Opened, greeting: Option<Greeting>) -> Result<Self, Error> {
        let wanted = if has_memory() { opened.round_trip.as_secs_f64() * WINDOW_RATE } else { 0.0 };
        let window = (wanted as u32).clamp(MIN_WINDOW, MAX_WINDOW);
        let (hearing, closed) = (Arc::<Hearing>::default(), CancellationToken::new());
        stream::keep_alive(&opened.stream);
        let (sender, driver) = Builder::new(Tasks(closed.clone()))
            .initial_max_send_streams(1)
            .initial_stream_window_size(window)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_send_buf_size(SEND_BUFFER_BYTES)
            .max_header_list_size(MAX_HEAD_BYTES as u32)
            .handshake(TokioIo::new(Socket::new(opened.stream, hearing.clone(), greeting)))
            .await
            .map_err(|error| Error::caused(Fault::Refused, "cannot start HTTP/2", &error))?;
        let (streams, is_retired, unused) = Default::default();
        let shared =
            Arc::new(Shared { driver: Some(driver).into(), streams, is_retired, unused, hearing });
        tokio::spawn(drive(shared.clone(), closed));
        Ok(Self { sender, shared, scope: opened.scope, window, is_far: opened.round_trip >= FAR })
    }

    pub(super) fn is_closed(&self) -> bool {
        self.sender.is_closed() || self.shared.is_retired.load(Relaxed)
    }

    pub(super) fn is_unused(&self) -> bool {
        self.shared.streams.load(Relaxed) == 0
    }

    /// Whether it can take one more stream with no wait. One that has gone quiet may be dead.
    pub(super) fn has_room(&self) -> bool {
        let limit = self.shared.driver.lock().as_ref().map_or(0, Driver::current_max_send_streams);
        let fitting = (CONNECTION_WINDOW / self.window) as usize;
        self.shared.streams.load(Relaxed) < limit.min(fitting).min(MAX_STREAMS)
            && !self.shared.hearing.is_overdue()
            && (self.window == MIN_WINDOW || has_memory())
    }

    /// Whether it has gone quiet with a request, which has been given up since.
    pub(super) fn is_suspect(&self) -> bool {
        self.is_unused() && self.shared.hearing.is_overdue()
    }

    pub(super) fn lease(&self) -> Lease {
        self.shared.streams.fetch_add(1, Relaxed);
        self.shared.hearing.expect();
        Lease {
            sender: Some(self.sender.clone()),
            shared: self.shared.clone(),
            scope: self.scope,
            window: WINDOWS.open(self.window.into()),
        }
    }
}

async fn drive(shared: Arc<Shared>, closed: CancellationToken) {
    let _closing = closed.drop_guard();
    let is_used = || shared.streams.load(Relaxed) > 0;
    let driving = poll_fn(|cx| match &mut *shared.driver.lock() {
        Some(driver) => Pin::new(driver).poll(cx).map(drop),
        None => Poll::Ready(()),
    });
    tokio::select! {
        biased;
        () = driving => {}
        () = shared.unused.expired(KEEP_ALIVE, || if is_used() { Duration::MAX } else { KEEP_ALIVE }) => {}
    }
    shared.driver.lock().take();
    while is_used() {
        sleep(CLOSING_TIME).await;
    }
    sleep(CLOSING_TIME).await;
}

/// Runs a connection's tasks until it is closed, so that a server which reads nothing cannot keep it.
#[derive(Clone)]
struct Tasks(CancellationToken);

impl<F: Future<Output = ()> + Send + 'static> hyper::rt::Executor<F> for Tasks {
    fn execute(&self, task: F) {
        tokio::spawn(self.0.clone().run_until_cancelled_owned(task));
    }
}

/// A request's right to one stream.
pub(super) struct Lease {
    /// `None` once it has been used.
    sender: Option<SendRequest<Upload>>,
    shared: Arc<Shared>,
    pub(super) scope: Scope,
    pub(super) window: Window,
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.shared.streams.fetch_sub(1, Relaxed);
        self.shared.unused.feed();
    }
}
