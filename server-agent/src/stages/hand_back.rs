//! Gives a request back to a client agent that has offered to go elsewhere, before any of it is
//! done. That cuts tail latency as hedging would, but nothing runs twice, so it is safe for every
//! method.

use std::sync::Arc;
use std::time::Duration;

use fareway_formats::wire::{HandBackReason, Patience};
use fareway_proxy::{Body, REPLAY_BYTES, RequestBody, body};
use fareway_routing::Class;
use http::header::{CONNECTION, MAX_FORWARDS};
use http::{HeaderMap, HeaderValue, Method, Request, Response};
use tokio::time::timeout;

use crate::backend::Readiness;
use crate::load::{Event, Load};
use crate::request::{Context, Flow, Served, ServedBy, answer};

/// How long a request's body is awaited, so that its connection can be used again.
const BODY_TIME: Duration = Duration::from_millis(250);

pub(crate) struct HandBack {
    pub(crate) load: Arc<Load>,
    pub(crate) readiness: Arc<Readiness>,
}

impl HandBack {
    pub(crate) async fn run<B: RequestBody>(
        &self,
        context: &Context,
        request: Box<Request<B>>,
    ) -> Flow<Box<Request<B>>> {
        let Some(reason) = self.reason(request.headers(), context.class) else {
            return Ok(request);
        };
        answer(Served::new(Box::pin(self.respond(*request, reason)).await, ServedBy::Nobody))
    }

    /// Why the request should go back, if it should.
    fn reason(&self, headers: &HeaderMap, class: Class) -> Option<HandBackReason> {
        let Patience(patience) = Patience::read(headers)?;
        if self.load.queue.is_stalled() || self.readiness.is_backend_down() {
            return Some(HandBackReason::Stalled);
        }
        (patience.is_finite() && self.load.wait(class) > patience).then_some(HandBackReason::Busy)
    }

    async fn respond(
        &self,
        request: Request<impl RequestBody>,
        reason: HandBackReason,
    ) -> Response<Body> {
        let is_probe = request.method() == Method::OPTIONS
            && request.headers().get(MAX_FORWARDS).is_some_and(|hops| hops == "0");
        if !is_probe {
            self.load.meter.count(Event::HandedBack);
        }
        let mut response = reason.response();
        let content = request.into_body();
        let is_read = content.is_end_stream()
            || matches!(timeout(BODY_TIME, body::collect(content, REPLAY_BYTES)).await, Ok(Ok(_)));
        if !is_read {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        response
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::request::Sender;
    use crate::stages::testing::{answered, context, get, handed_on};

    #[tokio::test]
    async fn a_stalled_backend_hands_back_only_what_was_offered() {
        let stage = HandBack { load: Load::idle(None), readiness: Arc::default() };
        let context = context(Sender::ClientAgent);
        let offered = || get("/", &[("replica-patience", "1000")]);
        handed_on(stage.run(&context, offered().into()).await);
        stage.load.queue.set_stalled(true);
        handed_on(stage.run(&context, get("/", &[]).into()).await);
        let served = answered(stage.run(&context, offered().into()).await);
        assert_eq!(HandBackReason::read(&served.response), Some(HandBackReason::Stalled));
    }
}
