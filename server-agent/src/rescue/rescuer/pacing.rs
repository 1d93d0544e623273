//! A guest's response on its way out.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use fareway_proxy::{Body, Error};
use futures_util::stream::try_unfold;
use http::Response;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Body as _, Frame};

use super::aliases::Alias;
use crate::load::{Load, PAGE_BYTES};

/// What a response's head is charged to its guest.
const CHARGED_HEAD_BYTES: usize = 300;

/// Charges a response to its guest as it goes, and paces all but its start.
pub(super) fn charged(
    response: Response<Body>,
    alias: Arc<Alias>,
    load: Arc<Load>,
) -> Response<Body> {
    alias.quota.lock().on_unpaced(Instant::now(), CHARGED_HEAD_BYTES);
    if response.body().is_end_stream() {
        return response;
    }
    let next = async |mut sending: Sending| {
        Ok(sending.next_slice().await?.map(|slice| (Frame::data(slice), sending)))
    };
    response.map(|body| {
        let held = Bytes::new();
        let unpaced = PAGE_BYTES as usize;
        Body::new(StreamBody::new(try_unfold(Sending { body, held, unpaced, alias, load }, next)))
    })
}

struct Sending {
    body: Body,
    /// Taken from `body` and not yet sent.
    held: Bytes,
    /// How many more bytes may go at once.
    unpaced: usize,
    alias: Arc<Alias>,
    load: Arc<Load>,
}

impl Sending {
    async fn next_slice(&mut self) -> Result<Option<Bytes>, Error> {
        while self.held.is_empty() {
            let Some(frame) = self.body.frame().await else { return Ok(None) };
            self.held = frame?.into_data().unwrap_or_default();
        }
        let now = Instant::now();
        let mut length = self.held.len().min(self.unpaced);
        if length > 0 {
            self.unpaced -= length;
            self.alias.quota.lock().on_unpaced(now, length);
        } else {
            let is_congested = self.load.is_link_congested(now);
            let wait;
            (length, wait) = self.alias.quota.lock().next_slice(now, self.held.len(), is_congested);
            if !wait.is_zero() {
                tokio::time::sleep(wait).await;
            }
        }
        Ok(Some(self.held.split_to(length)))
    }
}
