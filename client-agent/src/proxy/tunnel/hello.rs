//! A client's first TLS record, which is all of a tunnel that the agent looks at. It is harmless to
//! send again, so a replica is timed and tested by its answer to it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use fareway_proxy::{Fault, Inbound};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::timeout;

pub(super) const TLS_HANDSHAKE: u8 = 22;
const RECORD_HEADER: usize = 5;
/// How long the first bytes of either side are awaited before the tunnel is left as it is.
pub(super) const HELLO_TIME: Duration = Duration::from_secs(1);

/// Takes the client's hello, if that is what it sends first.
pub(super) async fn read(client: &mut Inbound, server: &TcpStream) -> Option<Arc<[u8]>> {
    let mut first_byte = [0];
    tokio::select! {
        biased;
        read = timeout(HELLO_TIME, read_record(client)) => read.ok()?,
        _ = server.peek(&mut first_byte) => None,
    }
}

/// Sends a hello, and returns how long the answer took to begin. That is left unread.
pub(super) async fn greet(
    server: &mut TcpStream,
    hello: &[u8],
    limit: Duration,
) -> Result<Duration, Fault> {
    let start = Instant::now();
    let answer = async {
        server.write_all(hello).await?;
        server.peek(&mut [0]).await
    };
    match timeout(limit, answer).await {
        Ok(Ok(1..)) => Ok(start.elapsed()),
        Ok(_) => Err(Fault::Terminated),
        Err(_) => Err(Fault::ResponseTimeout),
    }
}

/// Early data comes in later records, and so is never sent twice.
async fn read_record(client: &mut Inbound) -> Option<Arc<[u8]>> {
    loop {
        match client.unread[..] {
            [TLS_HANDSHAKE, _, _, high, low, ..] => {
                let length = RECORD_HEADER + usize::from(u16::from_be_bytes([high, low]));
                if let Some((record, rest)) = client.unread.split_at_checked(length) {
                    let record = record.into();
                    client.unread = rest.into();
                    return Some(record);
                }
            }
            [] | [TLS_HANDSHAKE, ..] => {}
            _ => return None,
        }
        client.read_more().await.then_some(())?;
    }
}
