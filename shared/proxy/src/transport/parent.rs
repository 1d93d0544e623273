//! An upstream proxy that all traffic goes through.

use std::str::FromStr;

use http::HeaderValue;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::{Error, Fault};
use fareway_formats::Invalid;
use fareway_formats::address::{Origin, basic};

const MAX_HEAD_BYTES: usize = 16 * 1024;

/// A parent proxy, written `http://[user:password@]host[:port]`.
#[derive(Clone)]
pub struct Parent {
    pub(crate) origin: Origin,
    pub(crate) authorization: Option<HeaderValue>,
}

impl FromStr for Parent {
    type Err = Invalid;

    fn from_str(url: &str) -> Result<Self, Invalid> {
        let rest = url.strip_prefix("http://").ok_or("must be http://[user:password@]host:port")?;
        let (credentials, authority) = rest.rsplit_once('@').unwrap_or(("", rest));
        let authorization = basic(credentials);
        Ok(Self { origin: Origin::parse(authority.trim_end_matches('/'), false)?, authorization })
    }
}

impl Parent {
    /// Asks the parent at the other end of `socket` to connect it to `to`.
    pub(crate) async fn open_tunnel(
        &self,
        socket: &mut TcpStream,
        to: &Origin,
        via: &str,
    ) -> Result<(), Error> {
        let target = to.host_and_port();
        let mut request = format!("CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n");
        if let Some(value) = self.authorization.as_ref().and_then(|value| value.to_str().ok()) {
            request += &format!("Proxy-Authorization: {value}\r\n");
        }
        if !via.is_empty() {
            request += &format!("Via: {via}\r\n");
        }
        request += "\r\n";
        let exchange = async {
            socket.write_all(request.as_bytes()).await?;
            // Byte by byte, since whatever follows the head belongs to the tunnel.
            let mut head = Vec::new();
            while !(head.ends_with(b"\n\r\n") || head.ends_with(b"\n\n"))
                && head.len() < MAX_HEAD_BYTES
            {
                head.push(socket.read_u8().await?);
            }
            Ok(head)
        };
        let head = exchange.await.map_err(|error: std::io::Error| {
            Error::caused(Fault::Refused, "the parent proxy dropped the tunnel", &error)
        })?;
        let mut headers = [httparse::EMPTY_HEADER; 128];
        let mut response = httparse::Response::new(&mut headers);
        let complete = response.parse(&head).is_ok_and(|status| status.is_complete());
        match response.code.filter(|_| complete) {
            Some(200..=299) => Ok(()),
            Some(code) => Err(Self::refusal(code, to)),
            None => Err(Error::new(Fault::Refused, "the parent proxy's answer is not HTTP")),
        }
    }

    pub(crate) fn refusal(code: u16, to: &Origin) -> Error {
        let fault = if code == 508 { Fault::Loop } else { Fault::Refused };
        let hint = if code == 407 { "; check the credentials in --parent-proxy" } else { "" };
        Error::new(
            fault,
            format!("the parent proxy answered {code} for {}{hint}", to.host_and_port()),
        )
    }
}
