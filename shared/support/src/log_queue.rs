//! Lines on their way to a log. A thread of its own writes them, so that a full pipe or a slow disk
//! holds up nothing else. What does not fit meanwhile is dropped, and counted.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use fareway_proxy::tasks;

/// The most bytes that wait, besides as many that are being written.
const MAX_BYTES: usize = 2 << 20;
/// How long a program that ends waits for its last lines.
const FLUSH_TIME: Duration = Duration::from_secs(1);

static DROPPED: AtomicU64 = AtomicU64::new(0);

/// How many lines this program's logs have lost.
pub fn dropped_lines() -> u64 {
    DROPPED.load(Relaxed)
}

#[derive(Default)]
struct Waiting {
    bytes: Vec<u8>,
    lines: u64,
    /// Lines that have not fitted since the thread last took any.
    dropped: u64,
    is_writing: bool,
    is_closed: bool,
}

#[derive(Default)]
struct Shared {
    waiting: Mutex<Waiting>,
    changed: Condvar,
}

/// One log. Its thread ends once this is dropped and all has been written.
pub struct LogQueue(Arc<Shared>);

impl LogQueue {
    /// Starts to write to `sink`. Warnings call it by `name`.
    pub fn start(name: &'static str, mut sink: impl Write + Send + 'static) -> io::Result<Self> {
        let shared = Arc::<Shared>::default();
        let queue = Self(shared.clone());
        let mut is_failing = false;
        tasks::spawn_thread(name, move || {
            while let Some(Waiting { bytes, lines, dropped, .. }) = shared.take() {
                let outcome = sink.write_all(&bytes).and_then(|()| sink.flush());
                let was_failing = std::mem::replace(&mut is_failing, outcome.is_err());
                if let Err(error) = outcome {
                    DROPPED.fetch_add(lines, Relaxed);
                    if !was_failing {
                        tracing::warn!("the {name} cannot be written: {error}");
                    }
                } else if dropped > 0 {
                    tracing::warn!(
                        "{dropped} lines were dropped, since the {name} was not read in time"
                    );
                }
            }
        })?;
        Ok(queue)
    }

    /// Adds one line, with its end.
    pub fn push(&self, line: &[u8]) {
        let mut waiting = self.0.waiting.lock();
        if waiting.bytes.len() + line.len() > MAX_BYTES {
            waiting.dropped += 1;
            DROPPED.fetch_add(1, Relaxed);
        } else {
            waiting.bytes.extend_from_slice(line);
            waiting.lines += 1;
            self.0.changed.notify_all();
        }
    }

    /// Waits until every line has been written, or for a second.
    pub fn flush(&self) {
        let is_busy = |waiting: &mut Waiting| waiting.is_writing || waiting.lines > 0;
        self.0.changed.wait_while_for(&mut self.0.waiting.lock(), is_busy, FLUSH_TIME);
    }
}

impl Shared {
    /// The next lines to write; `None` once there will be no more.
    fn take(&self) -> Option<Waiting> {
        let mut waiting = self.waiting.lock();
        waiting.is_writing = false;
        self.changed.notify_all();
        self.changed.wait_while(&mut waiting, |waiting| waiting.lines == 0 && !waiting.is_closed);
        let next = Waiting { is_writing: true, is_closed: waiting.is_closed, ..Waiting::default() };
        Some(std::mem::replace(&mut *waiting, next)).filter(|taken| taken.lines > 0)
    }
}

impl Drop for LogQueue {
    fn drop(&mut self) {
        self.0.waiting.lock().is_closed = true;
        self.0.changed.notify_all();
    }
}

/// Each write is one line, as `tracing` makes them.
impl Write for &LogQueue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.push(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    #[test]
    fn a_reader_that_stops_loses_whole_lines_and_each_is_counted() {
        let (mut reader, writer) = io::pipe().unwrap();
        let queue = LogQueue::start("log", writer).unwrap();
        let line = "x".repeat(999) + "\n";
        (0..10_000).for_each(|_| queue.push(line.as_bytes()));
        drop(queue);
        let mut text = String::new();
        reader.read_to_string(&mut text).unwrap();
        assert!(dropped_lines() > 5000);
        assert_eq!(text, line.repeat(10_000 - dropped_lines() as usize));
    }
}
