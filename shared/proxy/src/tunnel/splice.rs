//! Moves bytes from one socket to another inside the kernel, through a pipe.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::OwnedFd;

use bytes::BytesMut;
use rustix::pipe::{PipeFlags, SpliceFlags, fcntl_setpipe_size, pipe_with, splice};
use tokio::io::Interest;
use tokio::net::TcpStream;

use crate::MAX_BUFFER_BYTES;

thread_local! {
    /// Shared by all tunnels of a worker. It is put back only when it is empty.
    static PIPE: Cell<Option<Pipe>> = const { Cell::new(None) };
}

struct Pipe {
    outlet: File,
    inlet: OwnedFd,
}

impl Pipe {
    fn open() -> Option<Self> {
        let (outlet, inlet) = pipe_with(PipeFlags::NONBLOCK | PipeFlags::CLOEXEC).ok()?;
        // A pipe of the default size works too, with more calls.
        let _ = fcntl_setpipe_size(&inlet, MAX_BUFFER_BYTES);
        Some(Self { outlet: outlet.into(), inlet })
    }
}

/// Takes what `from` has, and adds to `backlog` what `to` has no room for. Returns how many bytes it
/// took. After 0, only an ordinary read can tell whether there are none, or an end, or urgent data.
pub(super) fn pass(from: &TcpStream, to: &TcpStream, backlog: &mut BytesMut) -> io::Result<usize> {
    let Some(mut pipe) = PIPE.take().or_else(Pipe::open) else { return Ok(0) };
    let flags = SpliceFlags::NONBLOCK;
    let taken = unless_blocked(splice(from, None, &pipe.inlet, None, MAX_BUFFER_BYTES, flags))?;
    if taken > 0 {
        let send = || Ok(splice(&pipe.outlet, None, to, None, taken, flags)?);
        let sent = unless_blocked(to.try_io(Interest::WRITABLE, send))?;
        let start = backlog.len();
        backlog.resize(start + taken - sent, 0);
        pipe.outlet.read_exact(&mut backlog[start..])?;
    }
    PIPE.set(Some(pipe));
    Ok(taken)
}

/// A sandbox may forbid the call, which also leaves the bytes to be copied.
fn unless_blocked(outcome: Result<usize, impl Into<io::Error>>) -> io::Result<usize> {
    use io::ErrorKind::{InvalidInput, PermissionDenied, Unsupported, WouldBlock};
    outcome.map_err(Into::into).or_else(|error| match error.kind() {
        WouldBlock | Unsupported | PermissionDenied | InvalidInput => Ok(0),
        _ => Err(error),
    })
}
