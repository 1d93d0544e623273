//! A rescuer's pulse: an endless response to its origin, with a byte at each beat.
//!
//! A plain client that is redirected to a dead rescuer is lost, so the origin must know within a
//! moment. The beats travel toward the origin, which is the way that a traffic spike leaves free.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fareway_proxy::{Body, Destination, Download, Exchange, Fault, Upstreams, body};
use futures_util::stream::unfold;
use http::header::CACHE_CONTROL;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use tokio::time::{sleep, timeout};
use tracing::debug;

use super::community::Community;
use super::messages::{RESCUE, RescueId};

pub(super) const PATH: &str = "/.well-known/fareway/pulse";
/// Each beat costs the origin's link an acknowledgement, which comes to under 1 kB a second.
const BEAT: Duration = Duration::from_millis(75);
/// After this long with no beat, a rescuer is suspected. A wrong suspicion costs only a short wait.
const OVERDUE: Duration = Duration::from_millis(200);
/// The least time from one request for the pulse to the next.
const RECONNECT_PAUSE: Duration = Duration::from_millis(250);

/// The pulse of the rescue that a request with these `headers` names, until that ends.
pub(super) fn answer(community: &Arc<Community>, headers: &HeaderMap) -> Response<Body> {
    let is_live =
        |community: &Community, id| community.control.lock().rescuer.guests.contains_key(&id);
    let Some(id) = RescueId::read(headers).filter(|id| is_live(community, *id)) else {
        return body::text(StatusCode::GONE, "no such rescue\n");
    };
    let beats = unfold(community.clone(), move |community| async move {
        sleep(BEAT).await;
        is_live(&community, id).then(|| (Ok(Frame::data(Bytes::from_static(b"."))), community))
    });
    let mut response = Response::new(Body::new(StreamBody::new(beats)));
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

/// The origin's end of one rescuer's pulse.
pub(super) struct Watch<'a> {
    pub(super) community: &'a Community,
    pub(super) upstreams: &'a Upstreams,
    pub(super) rescuer: Destination,
    pub(super) id: RescueId,
}

impl Watch<'_> {
    /// Tells the control how the pulse goes. Returns whether it ended with proof that the rescuer
    /// is gone, and not because the rescue is over or the rescuer is too old to have a pulse.
    pub(super) async fn shows_death(&self) -> bool {
        let mut exchange = Exchange::internal(Method::GET, Bytes::new());
        exchange.head.headers.insert(RESCUE, self.id.0.into());
        while self.is_suspected().is_some() {
            let pause = sleep(RECONNECT_PAUSE);
            match self.upstreams.send(&self.rescuer, PATH, &exchange, |_| ()).await {
                Ok(reply) => match reply.response.status() {
                    StatusCode::OK => self.listen(reply.response.into_body()).await,
                    StatusCode::GONE => return true,
                    StatusCode::NOT_FOUND => return false,
                    status => debug!("a rescuer answered {status} for its pulse"),
                },
                Err(error) if error.fault == Fault::Refused => return true,
                Err(error) => debug!("a rescuer's pulse cannot be had: {error}"),
            }
            pause.await;
        }
        false
    }

    /// Only a pulse that has been felt can be missed: a proxy on the way may hold all of it back.
    async fn listen(&self, mut beats: Download) {
        let mut was_beating = false;
        loop {
            let next = timeout(OVERDUE, beats.frame()).await;
            let is_beating = matches!(next, Ok(Some(Ok(_))));
            let Some(is_suspected) = self.is_suspected() else { return };
            if (is_beating && is_suspected) || (was_beating && !is_beating) {
                self.community.decide(|control| control.origin.on_pulse(self.id, is_beating));
            }
            if std::mem::replace(&mut was_beating, is_beating) != is_beating {
                let change = if is_beating { "begun" } else { "stopped" };
                debug!(rescuer = %self.rescuer.origin, "a rescuer's pulse has {change}");
            }
            if next.is_ok() && !is_beating {
                return;
            }
        }
    }

    /// `None` once the rescue is over.
    fn is_suspected(&self) -> Option<bool> {
        Some(self.community.control.lock().origin.rescuers.get(&self.id)?.is_suspected)
    }
}
