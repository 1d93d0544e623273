//! A cached body, which any number of readers stream at their own pace while it fills.
//!
//! A small one is in memory. A large one is in a file with no name, which the system removes when
//! it is closed, so that the cache leaves nothing behind.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use fareway_proxy::{Body, Error, Fault};
use http_body_util::StreamBody;
use hyper::body::Frame;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::task::spawn_blocking;

/// The most of one body that is kept in memory, and the most that is read from a file at once.
pub(super) const IN_MEMORY: u64 = 256 * 1024;

/// The bytes that all bodies may take, and do take, in one medium.
pub(super) struct Space {
    pub(super) limit: u64,
    used: AtomicU64,
}

impl Space {
    pub(super) fn new(limit: u64) -> Arc<Self> {
        Arc::new(Self { limit, used: AtomicU64::new(0) })
    }

    pub(super) fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }

    pub(super) fn claim(self: &Arc<Self>, bytes: u64) -> Option<Claim> {
        let fits = |used: u64| used.checked_add(bytes).filter(|&total| total <= self.limit);
        self.used.fetch_update(Relaxed, Relaxed, fits).ok().map(|_| Claim(self.clone(), bytes))
    }
}

/// Space that is given back when this is dropped: after eviction, when the last reader leaves.
pub(super) struct Claim(Arc<Space>, u64);

impl Drop for Claim {
    fn drop(&mut self) {
        self.0.used.fetch_sub(self.1, Relaxed);
    }
}

#[derive(Clone, Copy, Default)]
struct Progress {
    length: u64,
    /// Once it has ended: whether it is whole.
    end: Option<bool>,
}

#[derive(Default)]
pub(super) struct Content {
    /// The first bytes, in pieces with the offset of each one's end; the rest is in the file.
    pieces: Mutex<Vec<(u64, Bytes)>>,
    file: Mutex<Option<File>>,
    progress: watch::Sender<Progress>,
    claims: Mutex<Vec<Claim>>,
}

impl Content {
    pub(super) fn length(&self) -> u64 {
        self.progress.borrow().length
    }

    /// Its length, once it is whole.
    pub(super) fn whole_length(&self) -> Option<u64> {
        Some(*self.progress.borrow())
            .filter(|progress| progress.end == Some(true))
            .map(|progress| progress.length)
    }

    pub(super) fn is_cut(&self) -> bool {
        self.progress.borrow().end == Some(false)
    }

    pub(super) fn is_on_disk(&self) -> bool {
        self.length() > self.pieces.lock().last().map_or(0, |(end, _)| *end)
    }

    pub(super) fn hold(&self, claim: Claim) {
        let mut claims = self.claims.lock();
        match claims.last_mut().filter(|last| Arc::ptr_eq(&last.0, &claim.0)) {
            Some(last) => {
                let mut claim = claim;
                last.1 += std::mem::take(&mut claim.1);
            }
            None => claims.push(claim),
        }
    }

    /// Appends to memory or, with a `directory`, to the file. All in memory must come first.
    pub(super) async fn append(
        self: &Arc<Self>,
        data: Bytes,
        directory: Option<PathBuf>,
    ) -> io::Result<()> {
        let content = self.clone();
        let length = self.length() + data.len() as u64;
        if let Some(directory) = directory {
            let write = move || {
                let mut file = content.file.lock();
                let file = match &mut *file {
                    Some(file) => file,
                    none => none.insert(tempfile::tempfile_in(directory)?),
                };
                file.seek(SeekFrom::End(0))?;
                file.write_all(&data)
            };
            spawn_blocking(write).await??;
        } else {
            // Copied, since the piece would otherwise keep a whole read buffer alive.
            self.pieces.lock().push((length, Bytes::copy_from_slice(&data)));
        }
        self.progress.send_modify(|progress| progress.length = length);
        Ok(())
    }

    pub(super) fn end(&self, is_whole: bool) {
        self.progress.send_modify(|progress| progress.end = Some(is_whole));
    }

    /// The bytes from `start` up to `end`, or else to the body's own.
    pub(super) fn body(self: &Arc<Self>, start: u64, end: Option<u64>) -> Body {
        let next = move |(content, at): (Arc<Self>, u64)| async move {
            let data = content.read(at, end.unwrap_or(u64::MAX)).await?;
            let after = at + data.len() as u64;
            Ok((!data.is_empty()).then(|| (Frame::data(data), (content, after))))
        };
        Body::new(StreamBody::new(futures_util::stream::try_unfold((self.clone(), start), next)))
    }

    /// Some bytes from `at`, once they are here; none at the end.
    async fn read(self: &Arc<Self>, at: u64, end: u64) -> Result<Bytes, Error> {
        let cut = |cause: &str| Error::new(Fault::Incomplete, cause);
        let mut updates = self.progress.subscribe();
        let progress = *updates
            .wait_for(|p| at >= end || p.length > at || p.end.is_some())
            .await
            .map_err(|_| cut("gone"))?;
        let wanted = progress.length.min(end).saturating_sub(at).min(IN_MEMORY) as usize;
        if wanted == 0 {
            return if at >= end || progress.end == Some(true) {
                Ok(Bytes::new())
            } else {
                Err(cut("the origin's response was cut"))
            };
        }
        let in_memory = {
            let pieces = self.pieces.lock();
            if let Some((piece_end, piece)) =
                pieces.get(pieces.partition_point(|(piece_end, _)| *piece_end <= at))
            {
                let from = piece.len() - (piece_end - at) as usize;
                return Ok(piece.slice(from..piece.len().min(from + wanted)));
            }
            pieces.last().map_or(0, |(piece_end, _)| *piece_end)
        };
        let content = self.clone();
        let read = move || {
            let mut file = content.file.lock();
            let mut data = vec![0; wanted];
            let file = file.as_mut().ok_or(io::ErrorKind::NotFound)?;
            file.seek(SeekFrom::Start(at - in_memory))?;
            file.read_exact(&mut data).map(|()| Bytes::from(data))
        };
        spawn_blocking(read)
            .await
            .ok()
            .and_then(Result::ok)
            .ok_or_else(|| cut("the cache's file cannot be read"))
    }
}
