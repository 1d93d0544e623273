//! Sends a busy worker's small messages together, after the tasks that are ready have run.
//!
//! Each is still a system call. But a run of them keeps the kernel's code in the processor's caches,
//! and their readers awake, which saves about 5% of a request's cost. No timer is involved: a message
//! waits only for work that was ready before it, and on a quiet worker it does not wait.
//!
//! Every HTTP connection is read through here too, so this also keeps one from taking the worker over.

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;
use tokio::task::coop;
use tokio_util::either::Either;

use super::stream::{self, Stream};
use super::workload;

/// A larger body is not worth copying.
const SMALL_BYTES: usize = 16 * 1024;
/// The most that is read from one stream before the worker looks at its other sockets. A fast body
/// keeps its two tasks waking each other, which would hold up every new request for a whole turn.
const BYTES_IN_A_ROW: usize = 1024 * 1024;

// A worker is one thread, and its tasks stay on it.
thread_local! {
    static BATCH: RefCell<Vec<Arc<Mutex<Shared>>>> = const { RefCell::new(Vec::new()) };
}

/// A stream whose flush may leave a message to the batch. If the socket then does not take it all,
/// the task that flushed is woken, and must flush again.
pub(super) struct BatchedStream(Arc<Mutex<Shared>>);

struct Shared {
    stream: Stream,
    /// Bytes that count as written, and have yet to go to `stream`.
    held: Vec<u8>,
    turn: Turn,
    task: Waker,
    /// Bytes read since it last had to wait.
    read_in_a_row: usize,
    /// The waker that the last read left with the socket, if that had nothing.
    reader: Option<Waker>,
}

/// Who is to send the held bytes.
#[derive(Clone, Copy, PartialEq)]
enum Turn {
    Undecided,
    Batch,
    Task,
}

impl BatchedStream {
    pub(super) fn new(stream: Stream) -> Self {
        let task = Waker::noop().clone();
        Self(Arc::new(Mutex::new(Shared {
            stream,
            held: Vec::new(),
            turn: Turn::Task,
            task,
            read_in_a_row: 0,
            reader: None,
        })))
    }

    /// Takes a message's head, which `complete` makes from the first of `data` and some `added` bytes.
    /// A small body is taken too. Returns how many bytes of `data` that makes.
    pub(super) fn poll_write_message(
        &self,
        cx: &mut Context<'_>,
        data: &[IoSlice<'_>],
        added: usize,
        complete: impl FnOnce(&[u8], &mut Vec<u8>),
    ) -> Poll<io::Result<usize>> {
        let [head, body @ ..] = data else { return Poll::Ready(Ok(0)) };
        let mut shared = self.0.lock();
        ready!(shared.poll_drain(cx))?;
        let body_bytes = body.iter().map(|part| part.len()).sum();
        let (body, body_bytes) =
            if body_bytes <= SMALL_BYTES { (body, body_bytes) } else { (&[][..], 0) };
        shared.held.reserve_exact(head.len() + added + body_bytes);
        complete(head, &mut shared.held);
        body.iter().for_each(|part| shared.held.extend_from_slice(part));
        shared.turn = Turn::Undecided;
        Poll::Ready(Ok(head.len() + body_bytes))
    }

    /// The socket and the bytes that it is still owed, unless it has TLS or waits in the batch.
    pub(super) fn into_plain(self) -> Result<(TcpStream, Vec<u8>), Self> {
        match Arc::try_unwrap(self.0).map_err(Self)?.into_inner() {
            Shared { stream: Either::Left(socket), held, .. } => Ok((socket, held)),
            shared => Err(Self(Arc::new(shared.into()))),
        }
    }

    /// Makes the other end see an error, and not a clean end, when this is dropped.
    pub(super) fn reset_on_close(&self) {
        stream::reset_on_close(&self.0.lock().stream);
    }
}

impl Shared {
    /// hyper tries to read each time that it is polled, and leaving a waker again takes a lock.
    fn is_still_awaited_by(&self, task: &Waker) -> bool {
        matches!((&self.reader, &self.stream), (Some(reader), Either::Left(socket))
            if reader.will_wake(task) && socket.try_io(Interest::READABLE, || Ok(())).is_err())
    }

    /// Writes all that is held and then some of `data`, in one call if it can.
    fn poll_write(
        &mut self,
        cx: &mut Context<'_>,
        data: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if let (false, Some(first)) = (self.held.is_empty(), data.first()) {
            self.turn = Turn::Task;
            let both = [IoSlice::new(&self.held), *first];
            let written = ready!(stream::poll_write(&mut self.stream, cx, &both))?;
            let of_held = written.min(self.held.len());
            self.release(of_held);
            if written > of_held {
                return Poll::Ready(Ok(written - of_held));
            }
        }
        ready!(self.poll_drain(cx))?;
        stream::poll_write(&mut self.stream, cx, data)
    }

    fn poll_drain(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.turn = Turn::Task;
        let mut rest = &self.held[..];
        let outcome = stream::poll_drain(&mut self.stream, &mut rest, cx);
        self.release(self.held.len() - rest.len());
        outcome
    }

    /// Frees the buffer with its last byte, so that an idle connection has none.
    fn release(&mut self, written: usize) {
        if written > 0 {
            self.held = self.held[written..].to_vec();
        }
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_drain(cx))?;
        Pin::new(&mut self.stream).poll_flush(cx)
    }
}

fn join_batch(member: Arc<Mutex<Shared>>) {
    BATCH.with_borrow_mut(|batch| {
        if batch.is_empty() {
            // A new task goes to the back of the queue. The budget is for tasks that never yield.
            tokio::spawn(coop::unconstrained(async { send_batch() }));
        }
        batch.push(member);
    });
}

fn send_batch() {
    let mut members = BATCH.take();
    for member in members.drain(..) {
        let mut shared = member.lock();
        // A full socket or an error is left to the task, which meets it again.
        if shared.turn == Turn::Batch
            && !matches!(
                shared.poll_flush(&mut Context::from_waker(Waker::noop())),
                Poll::Ready(Ok(()))
            )
        {
            shared.task.wake_by_ref();
        }
    }
    BATCH.set(members);
}

impl AsyncRead for BatchedStream {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let mut shared = self.0.lock();
        if shared.is_still_awaited_by(cx.waker()) {
            return Poll::Pending;
        }
        shared.reader = None;
        let before = std::mem::take(&mut shared.read_in_a_row);
        if before >= BYTES_IN_A_ROW {
            ready!(pin!(tokio::task::yield_now()).poll(cx));
        }
        let room = buffer.remaining();
        if Pin::new(&mut shared.stream).poll_read(cx, buffer)?.is_pending() {
            // A task that has used up its turn is sent away without the socket's being asked.
            shared.reader = coop::has_budget_remaining().then(|| cx.waker().clone());
            return Poll::Pending;
        }
        shared.read_in_a_row = before + room - buffer.remaining();
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for BatchedStream {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(data)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.0.lock().poll_write(cx, data)
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut shared = self.0.lock();
        match shared.turn {
            Turn::Undecided if workload::is_busy() => join_batch(self.0.clone()),
            Turn::Batch => {}
            Turn::Undecided | Turn::Task => return shared.poll_flush(cx),
        }
        shared.turn = Turn::Batch;
        shared.task.clone_from(cx.waker());
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut shared = self.0.lock();
        ready!(shared.poll_drain(cx))?;
        Pin::new(&mut shared.stream).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use futures_util::FutureExt;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpListener;

    use super::*;
    use crate::proxy::workload::{BUSY, InProgress};

    async fn pair() -> (BatchedStream, TcpStream) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let near = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        (BatchedStream::new(Either::Left(near)), listener.accept().await.unwrap().0)
    }

    /// As hyper does: writes all of it, and flushes.
    async fn send(stream: &mut BatchedStream, head: &[u8], body: &[u8]) {
        let data = [IoSlice::new(head), IoSlice::new(body)];
        let edit = |head: &[u8], out: &mut Vec<u8>| out.extend(head.to_ascii_uppercase());
        let taken = poll_fn(|cx| stream.poll_write_message(cx, &data, 0, edit)).await.unwrap();
        stream.write_all(&body[taken - head.len()..]).await.unwrap();
        stream.flush().await.unwrap();
    }

    #[tokio::test]
    async fn only_a_busy_worker_waits_and_a_dropped_stream_still_sends() {
        for requests in [BUSY - 1, BUSY] {
            let _in_progress: Vec<_> = (0..requests).map(|_| InProgress::start()).collect();
            let (mut near, mut far) = pair().await;
            send(&mut near, b"head ", b"body").await;
            assert_eq!(near.0.lock().held.is_empty(), requests < BUSY);
            drop(near);
            let mut received = String::new();
            far.read_to_string(&mut received).await.unwrap();
            assert_eq!(received, "HEAD body");
        }
    }

    #[tokio::test]
    async fn what_a_full_socket_leaves_goes_out_in_order_when_the_woken_task_flushes() {
        let _in_progress = [(); BUSY].map(|()| InProgress::start());
        let (mut near, mut far) = pair().await;
        let mut expected = Vec::new();
        while near.0.lock().held.is_empty() {
            let body = vec![expected.len() as u8; SMALL_BYTES];
            send(&mut near, b"head", &body).await;
            expected.extend([&b"HEAD"[..], &body].concat());
            tokio::task::yield_now().await;
        }
        expected.extend([&b"LAST"[..], &[7; 100_000]].concat());
        let writing = async {
            near.flush().await.unwrap();
            send(&mut near, b"last", &[7; 100_000]).await;
            near.shutdown().await.unwrap();
        };
        let mut received = Vec::new();
        tokio::join!(writing, far.read_to_end(&mut received)).1.unwrap();
        assert!(received == expected);
    }

    #[tokio::test]
    async fn after_a_long_run_of_reads_the_next_one_yields_though_there_is_more() {
        let (mut near, mut far) = pair().await;
        far.write_all(b"abc").await.unwrap();
        near.read_u8().await.unwrap();
        near.0.lock().read_in_a_row = BYTES_IN_A_ROW - 1;
        assert_eq!(near.read_u8().now_or_never().unwrap().unwrap(), b'b');
        assert!(near.read_u8().now_or_never().is_none());
        assert_eq!(near.read_u8().await.unwrap(), b'c');
    }

    #[tokio::test]
    async fn a_read_is_woken_after_one_by_another_task_or_at_the_end_of_a_turn() {
        let (mut near, mut far) = pair().await;
        assert!(near.read_u8().now_or_never().is_none());
        let reading = tokio::spawn(async move {
            while coop::has_budget_remaining() {
                coop::consume_budget().await;
            }
            near.read_u8().await.unwrap()
        });
        for _ in 0..3 {
            tokio::task::yield_now().await;
        }
        far.write_all(b"a").await.unwrap();
        let read = tokio::time::timeout(std::time::Duration::from_secs(60), reading).await;
        assert_eq!(read.unwrap().unwrap(), b'a');
    }

    #[tokio::test]
    async fn a_send_that_fails_in_the_batch_wakes_the_task_and_fails_its_next_flush() {
        let _in_progress = [(); BUSY].map(|()| InProgress::start());
        let (mut near, _far) = pair().await;
        near.shutdown().await.unwrap();
        let task = tokio::spawn(async move {
            send(&mut near, b"head", b"").await;
            poll_fn(|cx| match Pin::new(&mut near).poll_flush(cx) {
                Poll::Ready(Err(error)) => Poll::Ready(error.kind()),
                _ => Poll::Pending,
            })
            .await
        });
        let failure = tokio::time::timeout(std::time::Duration::from_secs(60), task).await;
        assert_eq!(failure.unwrap().unwrap(), io::ErrorKind::BrokenPipe);
    }
}
