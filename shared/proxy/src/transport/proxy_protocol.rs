//! The PROXY protocol: a header by which a TCP balancer names the client of a connection.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use ppp::{v1, v2};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tracing::warn;

/// How long a header, or an untrusted client's first bytes, may take.
const TIME_LIMIT: Duration = Duration::from_secs(30);
const V1_START: &[u8] = b"PROXY ";
/// The longest header of version 1, and the part of version 2 that gives the length of the rest.
const V1_MOST_BYTES: usize = 107;
const V2_FIXED_BYTES: usize = 16;
/// The version and command of a balancer's own connection.
const V2_LOCAL: u8 = 0x20;
/// At most this many refusals are logged in a period, since anyone can cause them.
const LOG_LINES: u32 = 20;
const LOG_PERIOD: Duration = Duration::from_secs(10);

/// Why a connection is closed.
#[derive(Debug, thiserror::Error)]
enum Refusal {
    #[error("it sent a PROXY header, but is not in --trust-forwarded")]
    Untrusted,
    #[error("it is in --trust-forwarded, but did not begin with a PROXY header")]
    Missing,
    #[error("its PROXY header is malformed: {0}")]
    Malformed(String),
    #[error("its PROXY header broke off: {0}")]
    Cut(#[from] io::Error),
    #[error("its PROXY header did not end within {TIME_LIMIT:?}")]
    Late,
}

/// Which addresses must send a header. No other may.
pub struct ProxyProtocol {
    is_trusted: Box<dyn Fn(IpAddr) -> bool + Send + Sync>,
    /// When the log's period began, and the lines in it.
    logged: Mutex<(Instant, u32)>,
}

impl ProxyProtocol {
    /// `is_trusted` is asked for each connection, so its answer may change.
    pub fn new(is_trusted: impl Fn(IpAddr) -> bool + Send + Sync + 'static) -> Self {
        Self { is_trusted: Box::new(is_trusted), logged: Mutex::new((Instant::now(), 0)) }
    }

    /// Takes any header off a connection `from` there, and returns the client's address. `None` if
    /// the connection must be closed.
    pub(crate) async fn client(
        &self,
        socket: &mut TcpStream,
        from: SocketAddr,
    ) -> Option<SocketAddr> {
        let mut start = [0; V2_FIXED_BYTES];
        // A connection that brings nothing is a health check, and is not worth a line.
        let length = timeout(TIME_LIMIT, socket.peek(&mut start)).await.ok()?.ok()?;
        let start = Some(&start[..length]).filter(|start| !start.is_empty())?;
        let outcome = if (self.is_trusted)(from.ip().to_canonical()) {
            timeout(TIME_LIMIT, read_header(socket)).await.unwrap_or(Err(Refusal::Late))
        } else if start.starts_with(V1_START) || start.starts_with(v2::PROTOCOL_PREFIX) {
            Err(Refusal::Untrusted)
        } else {
            Ok(None)
        };
        outcome.map(|named| named.unwrap_or(from)).map_err(|cause| self.log(from, cause)).ok()
    }

    fn log(&self, from: SocketAddr, cause: Refusal) {
        let (since, lines) = &mut *self.logged.lock();
        if since.elapsed() > LOG_PERIOD {
            *since = Instant::now();
            *lines = 0;
        }
        if *lines < LOG_LINES {
            *lines += 1;
            warn!("closed a connection from {from}: {cause}");
        }
    }
}

/// Reads a header and no byte more. `None` is the balancer's own connection, or one of no IP.
async fn read_header(socket: &mut TcpStream) -> Result<Option<SocketAddr>, Refusal> {
    let mut header = Vec::new();
    loop {
        let mut next = [0; 2 * V1_MOST_BYTES];
        let length = socket.peek(&mut next).await?;
        if length == 0 {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        let held = header.len();
        header.extend_from_slice(&next[..length]);
        let end = find_end(&header)?;
        header.truncate(end.unwrap_or(header.len()));
        socket.read_exact(&mut header[held..]).await?;
        if end.is_some() {
            return parse(&header);
        }
    }
}

/// The length of the header that `bytes` begin with; `None` if more must come first.
fn find_end(bytes: &[u8]) -> Result<Option<usize>, Refusal> {
    let agrees = |start: &[u8]| bytes.iter().zip(start).all(|(a, b)| a == b);
    if agrees(v2::PROTOCOL_PREFIX) {
        let Some(&[.., high, low]) = bytes.first_chunk::<V2_FIXED_BYTES>() else { return Ok(None) };
        let end = V2_FIXED_BYTES + usize::from(u16::from_be_bytes([high, low]));
        return Ok((end <= bytes.len()).then_some(end));
    }
    match memchr::memchr(b'\n', bytes) {
        _ if !agrees(V1_START) => Err(Refusal::Missing),
        None if bytes.len() >= V1_MOST_BYTES => Err(Refusal::Malformed("it is too long".into())),
        end => Ok(end.map(|end| end + 1)),
    }
}

fn parse(header: &[u8]) -> Result<Option<SocketAddr>, Refusal> {
    let malformed = |cause: &dyn std::error::Error| Refusal::Malformed(cause.to_string());
    if header.starts_with(V1_START) {
        return Ok(match v1::Header::try_from(header).map_err(|e| malformed(&e))?.addresses {
            v1::Addresses::Tcp4(ends) => Some((ends.source_address, ends.source_port).into()),
            v1::Addresses::Tcp6(ends) => Some((ends.source_address, ends.source_port).into()),
            v1::Addresses::Unknown => None,
        });
    }
    // Its family means nothing, and its addresses may be missing.
    if header.get(v2::PROTOCOL_PREFIX.len()) == Some(&V2_LOCAL) {
        return Ok(None);
    }
    let header = v2::Header::try_from(header).map_err(|e| malformed(&e))?;
    Ok(match header.addresses {
        v2::Addresses::IPv4(ends) => Some((ends.source_address, ends.source_port).into()),
        v2::Addresses::IPv6(ends) => Some((ends.source_address, ends.source_port).into()),
        v2::Addresses::Unix(_) | v2::Addresses::Unspecified => None,
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const V1: &[u8] = b"PROXY TCP6 2001:db8::7 ::1 4000 80\r\n";
    /// It has an option of one byte after its addresses.
    const V2: &[u8] =
        b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x10\xc0\0\x02\x07\x7f\0\0\x01\x0f\xa0\0\x50\x04\0\x01\0";

    #[test]
    fn a_header_ends_where_it_says_however_it_arrives() {
        for (header, client) in [(V1, "[2001:db8::7]:4000"), (V2, "192.0.2.7:4000")] {
            assert!((1..header.len()).all(|n| find_end(&header[..n]).unwrap().is_none()));
            assert_eq!(find_end(&[header, b"GET /\r\n"].concat()).unwrap(), Some(header.len()));
            assert_eq!(parse(header).unwrap(), client.parse().ok());
        }
        assert!(matches!(find_end(b"PO"), Err(Refusal::Missing)));
    }

    #[test]
    fn a_local_header_needs_no_addresses_whatever_its_family() {
        for family in [0, 0x11, 0x21, 0x31] {
            assert_eq!(
                parse(&[v2::PROTOCOL_PREFIX, &[V2_LOCAL, family, 0, 0]].concat()).unwrap(),
                None
            );
        }
    }

    proptest! {
        #[test]
        fn a_damaged_header_is_refused_or_ends_within_its_bytes(
            is_v1: bool,
            damage: [(prop::sample::Index, u8); 2],
        ) {
            let mut bytes = if is_v1 { V1 } else { V2 }.to_vec();
            damage.iter().for_each(|(index, byte)| *index.get_mut(&mut bytes) = *byte);
            if let Ok(Some(end)) = find_end(&bytes) {
                prop_assert!(end <= bytes.len());
                drop(parse(&bytes[..end]));
            }
        }
    }
}
