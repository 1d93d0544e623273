//! The end of an exchange: an upstream's response on its way to the client.

use std::time::Duration;

use http::header::{CONNECTION, CONTENT_LENGTH, UPGRADE, VARY};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode, Version};
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;

use super::Download;
use crate::message::{hop, via};
use crate::{End, Error, Exchange, Fault, headers, shared_cache, tunnel};
use fareway_formats::wire;

impl Exchange {
    /// Readies an upstream's response for the client, less the headers that `unwanted` names.
    /// After a `101`, the two connections are joined until they are silent for `idle`.
    pub fn finish(
        &self,
        response: &mut Response<Download>,
        idle: Duration,
        unwanted: impl Fn(&HeaderName) -> bool,
    ) -> Result<(), Error> {
        self.finish_through(response, idle, unwanted, || std::convert::identity)
    }

    /// As [`finish`](Self::finish). After a `101`, the server's connection is passed through what
    /// `make_wrapper` returns.
    pub fn finish_through<W, S>(
        &self,
        response: &mut Response<Download>,
        idle: Duration,
        unwanted: impl Fn(&HeaderName) -> bool,
        make_wrapper: impl FnOnce() -> W,
    ) -> Result<(), Error>
    where
        W: FnOnce(TokioIo<Upgraded>) -> S + Send + 'static,
        S: End + Send,
    {
        let switching = response.status() == StatusCode::SWITCHING_PROTOCOLS;
        let names_protocol = switching || response.status() == StatusCode::UPGRADE_REQUIRED;
        let protocol = names_protocol.then(|| response.headers().get(UPGRADE).cloned()).flatten();
        let is_vary_ours = shared_cache::take_vary(response.headers_mut());
        let received = std::mem::replace(response.version_mut(), Version::HTTP_11);
        // Added first, it can fill the gap that a removed header leaves.
        via::add_to_response(response.headers_mut(), received);
        hop::strip(response.headers_mut(), |name| unwanted(name) || is_vary_ours && name == VARY);
        state_length_once(response.headers_mut());
        if let Some(protocol) = &protocol {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("Upgrade"));
            response.headers_mut().insert(UPGRADE, protocol.clone());
        }
        if !switching {
            return Ok(());
        }
        let (Some(client), Some(_)) = (self.upgrade.clone(), protocol) else {
            return Err(Error::new(Fault::Protocol, "the server switched protocols unasked"));
        };
        let server = hyper::upgrade::on(&mut *response);
        response.body_mut().hand_over();
        let wrap = make_wrapper();
        tokio::spawn(async move {
            if let Ok(server) = server.await {
                tunnel::join(client, wrap(TokioIo::new(server)), idle).await;
            }
        });
        Ok(())
    }
}

/// hyper accepts a length that is repeated, on one line or on several. Not every client would.
fn state_length_once(headers: &mut HeaderMap) {
    let repeated = headers::items(headers, CONTENT_LENGTH).nth(1).map(str::to_owned);
    if let Some(length) = repeated {
        headers.insert(CONTENT_LENGTH, wire::value(length));
    }
}
