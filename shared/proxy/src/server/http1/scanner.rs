//! Follows a client's byte stream from request to request, to mask what hyper would refuse in a target.
//!
//! The scanner never decides how a body is framed: it stops after each head and is told what
//! hyper concluded. Where it cannot follow, it stands aside, and hyper alone judges the rest.

use http::header::UPGRADE;
use http::{Method, Request};
use hyper::body::Body;
use memchr::memchr;

use crate::message::verbatim::{MASK, NoPath, Verbatim, is_refused};
use crate::{Error, Fault, headers};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum State {
    /// Between requests, where empty lines may come.
    #[default]
    Start,
    Method,
    Target,
    /// In a line of a head, or else of a chunked body's trailer.
    Line {
        head: bool,
    },
    LineStart {
        head: bool,
    },
    /// The head is complete and its framing not yet known.
    Waiting,
    /// In a body of known length, or in a chunk and the line break after it.
    Data {
        left: u64,
        chunked: bool,
    },
    ChunkSize {
        size: u64,
        in_digits: bool,
    },
    Aside,
}

#[derive(Debug, Default)]
pub(super) struct Scanner {
    state: State,
    verbatim: Vec<u8>,
    /// The slashes and question marks in the target.
    separators: usize,
    /// Whether the request in progress has asked for a tunnel, so that what follows it may not be HTTP.
    may_switch: bool,
}

impl Scanner {
    /// Masks refused bytes of a target in place, and returns how many bytes hyper may now see.
    /// That is all of them unless a head, or a request for a tunnel, ends among them.
    pub(super) fn scan(&mut self, bytes: &mut [u8]) -> usize {
        if self.state == State::Waiting {
            self.state = State::Aside;
        }
        let mut at = 0;
        while at < bytes.len() && self.state != State::Waiting && !self.is_paused() {
            at += self.step(&mut bytes[at..]);
        }
        at
    }

    /// Moves past the head that hyper has made into `request`, and puts right what was masked in it.
    pub(super) fn on_head(&mut self, request: &mut Request<impl Body>) -> Result<(), Error> {
        self.state = match (self.state, request.body().size_hint().exact()) {
            (State::Waiting, Some(0)) => State::Start,
            (State::Waiting, Some(left)) => State::Data { left, chunked: false },
            (State::Waiting, None) => State::ChunkSize { size: 0, in_digits: true },
            _ => State::Aside,
        };
        self.may_switch =
            request.method() == Method::CONNECT || headers::has(request.headers(), UPGRADE);
        let is_bare_url =
            std::mem::take(&mut self.separators) == 2 && request.uri().scheme().is_some();
        if is_bare_url && request.method() == Method::OPTIONS {
            request.extensions_mut().insert(NoPath);
        }
        if self.verbatim.is_empty() {
            return Ok(());
        }
        let unmasked = Verbatim(std::mem::take(&mut self.verbatim)).unmask(request);
        unmasked.ok_or_else(|| Error::new(Fault::BadRequest, "the request's target is not valid"))
    }

    /// Takes note of the response. Returns whether bytes may have been held back until it.
    pub(super) fn on_response(&mut self, is_tunnel: bool) -> bool {
        if is_tunnel {
            self.state = State::Aside;
        }
        std::mem::take(&mut self.may_switch)
    }

    pub(super) fn is_between_requests(&self) -> bool {
        self.state == State::Start
    }

    pub(super) fn is_in_body(&self) -> bool {
        matches!(self.state, State::Data { .. } | State::ChunkSize { .. })
    }

    fn is_paused(&self) -> bool {
        self.may_switch && self.is_between_requests()
    }

    /// Consumes some of `bytes`, which is not empty, or changes state.
    fn step(&mut self, bytes: &mut [u8]) -> usize {
        let first = bytes[0];
        let all = bytes.len();
        let (next, used) = match self.state {
            State::Start if matches!(first, b'\r' | b'\n') => (State::Start, 1),
            State::Start | State::Method => match memchr(b' ', bytes) {
                Some(space) => (State::Target, space + 1),
                None => (State::Method, all),
            },
            State::Target => self.target(bytes),
            State::LineStart { .. } if first == b'\r' => (self.state, 1),
            State::LineStart { head: true } if first == b'\n' => (State::Waiting, 1),
            State::LineStart { .. } if first == b'\n' => (State::Start, 1),
            State::Line { head } | State::LineStart { head } => match memchr(b'\n', bytes) {
                Some(end) => (State::LineStart { head }, end + 1),
                None => (State::Line { head }, all),
            },
            State::Data { left, chunked } if left > all as u64 => {
                (State::Data { left: left - all as u64, chunked }, all)
            }
            State::Data { left, chunked: false } => (State::Start, left as usize),
            State::Data { left, .. } => {
                (State::ChunkSize { size: 0, in_digits: true }, left as usize)
            }
            State::ChunkSize { size: 0, .. } if first == b'\n' => {
                (State::LineStart { head: false }, 1)
            }
            State::ChunkSize { size, in_digits } => (chunk_size(size, in_digits, first), 1),
            State::Waiting | State::Aside => (State::Aside, all),
        };
        self.state = next;
        used
    }

    fn target(&mut self, bytes: &mut [u8]) -> (State, usize) {
        for (at, byte) in bytes.iter_mut().enumerate() {
            // hyper drops a fragment, so it is no part of the target.
            if matches!(*byte, b' ' | b'#' | b'\r' | b'\n') {
                return (State::Line { head: true }, at);
            }
            self.separators += usize::from(matches!(*byte, b'/' | b'?'));
            // Bounded by hyper, which gives up on a head that is too long.
            if is_refused(*byte) {
                self.verbatim.push(std::mem::replace(byte, MASK));
            } else if !self.verbatim.is_empty() {
                self.verbatim.push(*byte);
            }
        }
        (State::Target, bytes.len())
    }
}

fn chunk_size(size: u64, in_digits: bool, byte: u8) -> State {
    match (byte, char::from(byte).to_digit(16)) {
        (b'\n', _) => State::Data { left: size.saturating_add(2), chunked: true },
        (_, Some(digit)) if in_digits => State::ChunkSize {
            size: size.saturating_mul(16).saturating_add(digit.into()),
            in_digits,
        },
        _ => State::ChunkSize { size, in_digits: false },
    }
}
