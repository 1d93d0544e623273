//! A response on its way out, and how a stage ends a request early.

use fareway_formats::wire::PROXY_STATUS;
use fareway_proxy::{Body, Error, Fault};
use http::Response;
use hyper::ext::ReasonPhrase;

use super::{Context, PROXY_NAME, Sender};
use crate::load::{Event, HostGuard, Link, Meter, QueueGuard};

/// What a stage returns: `Ok` hands the request on, and `Err` answers it. So `?` in the pipeline
/// skips the stages that remain.
pub(crate) type Flow<T> = Result<T, Answered>;

/// A response that was made before the backend was asked, or in place of its own. It is boxed to
/// keep the usual case, handing on, small.
pub(crate) struct Answered(pub(crate) Box<Served>);

/// Ends a request with `served`.
pub(crate) fn answer<T>(served: impl Into<Served>) -> Flow<T> {
    Err(Answered(Box::new(served.into())))
}

impl From<Error> for Answered {
    fn from(error: Error) -> Self {
        Self(Box::new(error.into_response(PROXY_NAME).into()))
    }
}

/// Whose work a response is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum ServedBy {
    /// This replica's own web servers. Only their work counts as its load.
    Backend,
    /// The agent itself, or a peer through it.
    Agent,
    /// The agent as a rescuer, for another site.
    Rescuer,
    /// Nobody: the request has been handed back to its client agent, or was only an agent's own.
    Nobody,
}

/// A response, with what the last stages need to know of it.
pub(crate) struct Served {
    pub(crate) response: Response<Body>,
    pub(crate) by: ServedBy,
    /// These count it as in progress, at the backend and at a mapped host, until its body ends.
    pub(crate) queue_guard: Option<QueueGuard>,
    pub(crate) host_guard: Option<HostGuard>,
    /// The URL that it came from, if the access log is on.
    pub(crate) source: Option<String>,
}

impl Served {
    pub(crate) fn new(response: Response<Body>, by: ServedBy) -> Self {
        Self { response, by, queue_guard: None, host_guard: None, source: None }
    }

    /// The short refusal on which a client agent asks another replica of its list.
    pub(crate) fn turned_away(meter: &Meter) -> Self {
        meter.count(Event::TurnedAway);
        Fault::Overloaded.bare_response(PROXY_NAME).into()
    }

    /// The refusal for a full link, which that link must carry too.
    pub(crate) fn link_full(context: &Context, link: &Link, meter: &Meter) -> Self {
        meter.count(Event::Refused);
        let mut response = Fault::Overloaded.bare_response(PROXY_NAME);
        // Only agents act on the cause, and these are half of the bytes.
        if matches!(context.sender, Sender::Plain | Sender::Redirected) && link.is_short_backed_up()
        {
            response.headers_mut().remove(PROXY_STATUS);
            response.extensions_mut().insert(ReasonPhrase::from_static(b""));
        }
        response.into()
    }
}

impl From<Response<Body>> for Served {
    fn from(response: Response<Body>) -> Self {
        Self::new(response, ServedBy::Agent)
    }
}
