//! Checks the scanner against hyper, for tests and the fuzz target.

use std::convert::Infallible;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use http::{Request, Response, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, ReadBuf};

use super::scanner::Scanner;
use crate::Body;
use crate::message::verbatim::{Verbatim, is_refused};

/// hyper takes this byte in a path, a query, a value and a body, and nowhere else. So it would any
/// refused byte, if the scanner does its job.
const STAND_IN: u8 = b'{';

fn with_stand_ins(bytes: &[u8]) -> Vec<u8> {
    bytes.iter().map(|&byte| if is_refused(byte) { STAND_IN } else { byte }).collect()
}

/// However the bytes arrive, hyper reads the same requests through the scanner as it does by itself once
/// the refused ones have been replaced.
pub(crate) fn check_scanner(stream: &[u8]) {
    // A backtick is valid in a name, and a fragment is not masked, so the stand-in would differ there.
    let stream: Vec<u8> =
        stream.iter().map(|&b| if b"`#".contains(&b) { b'<' } else { b }).collect();
    let expected = requests(&with_stand_ins(&stream), usize::MAX, None);
    for piece in [1, 7, usize::MAX] {
        assert_eq!(
            requests(&stream, piece, Some(Arc::default())),
            expected,
            "in pieces of {piece}"
        );
    }
}

type Shared = Option<Arc<Mutex<Scanner>>>;

struct Input {
    bytes: Vec<u8>,
    piece: usize,
    scanner: Shared,
}

impl AsyncRead for Input {
    fn poll_read(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Self { bytes, piece, scanner } = self.get_mut();
        let length = bytes.len().min(*piece).min(buffer.remaining());
        let shown =
            scanner.as_ref().map_or(length, |scanner| scanner.lock().scan(&mut bytes[..length]));
        buffer.put_slice(bytes.drain(..shown).as_slice());
        if shown == 0 && length > 0 { Poll::Pending } else { Poll::Ready(Ok(())) }
    }
}

/// The target, values and body of each whole request, up to the first that is refused.
fn requests(stream: &[u8], piece: usize, scanner: Shared) -> Vec<String> {
    let seen = Mutex::new(Vec::new());
    let answer = |mut request: Request<Incoming>| {
        let is_valid = scanner.as_ref().is_none_or(|s| s.lock().on_head(&mut request).is_ok());
        let (seen, scanner) = (&seen, &scanner);
        async move {
            let mut text = request.uri().to_string().into_bytes();
            request
                .extensions()
                .get::<Verbatim>()
                .into_iter()
                .for_each(|raw| raw.restore(&mut text));
            request.headers().values().for_each(|value| text.extend(value.as_bytes()));
            let body = request.into_body().collect().await.ok().filter(|_| is_valid);
            let text = body.map(|body| with_stand_ins(&[&text[..], &body.to_bytes()].concat()));
            seen.lock().push(text.map(|text| text.escape_ascii().to_string()));
            scanner.iter().for_each(|scanner| _ = scanner.lock().on_response(false));
            let mut response = Response::new(Body::default());
            *response.status_mut() = StatusCode::FORBIDDEN;
            Ok::<_, Infallible>(response)
        }
    };
    let input = Input { bytes: stream.to_vec(), piece, scanner: scanner.clone() };
    let io = TokioIo::new(tokio::io::join(input, tokio::io::sink()));
    let mut serving =
        pin!(super::builder().half_close(true).serve_connection(io, service_fn(answer)));
    while serving.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {}
    seen.lock().drain(..).map_while(|request| request).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const STREAM: &[u8] = b"\r\nPOST /?a=\"1\" HTTP/1.1\r\nX: \"\r\nContent-Length: 10\r\n\r\nGET /\"\r\n\r\n\
        PUT /< HTTP/1.1\nTransfer-Encoding: chunked\n\n0a;x=\"\r\nGET /\"\r\n\r\n\r\n0\r\nT: <\r\n\r\n\
        GET /> HTTP/1.1\r\nUpgrade: x\r\nContent-Length: 1\r\n\r\n<GET http://a/\xE9x HTTP/1.1\r\n\r\n";

    #[test]
    fn targets_are_masked_after_every_kind_of_body_and_a_refused_upgrade() {
        assert_eq!(requests(STREAM, 1, Some(Arc::default())).len(), 4);
        check_scanner(STREAM);
    }

    proptest! {
        #[test]
        fn the_scanner_agrees_with_hyper_on_damaged_requests(
            damage in prop::collection::vec((any::<prop::sample::Index>(), prop::sample::select(&b"\r\n :;0a\"<\xE9"[..])), 1..4),
        ) {
            let mut stream = STREAM.to_vec();
            damage.iter().for_each(|(index, byte)| *index.get_mut(&mut stream) = *byte);
            check_scanner(&stream);
        }
    }
}
