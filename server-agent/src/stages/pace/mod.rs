//! Has a response wait for its turn on the link, and refuses one that would wait too long.
//!
//! This comes after the backend has answered, since only then is the size known.

mod paced;

use std::sync::Arc;
use std::time::{Duration, Instant};

use fareway_proxy::{Body, Unanswered, headers};
use http::header::{DATE, SET_COOKIE, VIA};
use http::{Response, StatusCode};
use hyper::body::Body as _;
use hyper::ext::ReasonPhrase;

use self::paced::Paced;
use crate::load::{Event, Lane, Link, Load, Pacer, Priority};
use crate::request::{Context, Flow, Served, ServedBy, answer};

/// Bytes of a status line less its phrase, of the header that frames the body, and of the head's end.
const HEAD_OVERHEAD: usize = 38;
/// Bytes of the `Date` that a head with none is given.
const DATE_BYTES: usize = 37;
/// Bytes of a header besides its name and value: a colon, a space and the end of the line.
const HEADER_OVERHEAD: usize = 4;
/// A shorter wait is only for the slices that were in the way, and is no sign of load.
const NOTABLE_WAIT: Duration = Duration::from_millis(250);

pub(crate) struct Pace {
    pub(crate) load: Arc<Load>,
}

impl Pace {
    /// Hands on the response once it may begin, or answers with the refusal to send in its place.
    pub(crate) async fn run(&self, context: &Context, served: Served) -> Flow<Served> {
        match &self.load.link {
            Some(link) => Box::pin(self.wait_for_turn(context, link, served)).await,
            None => Ok(served),
        }
    }

    async fn wait_for_turn(
        &self,
        context: &Context,
        link: &Link,
        mut served: Served,
    ) -> Flow<Served> {
        let is_short = is_own_answer(&served);
        let response = &mut served.response;
        let (lane, claim) = match is_short {
            // Rescue, gossip and probes must not wait behind refusals.
            true if response.status().is_success() => {
                (Lane::Short, context.claim.at(Priority::RESCUE))
            }
            true => (Lane::Short, context.claim),
            false => (Lane::Pages, context.claim),
        };
        let may_refuse = is_short
            || context.only_reads
                && served.by != ServedBy::Rescuer
                && !headers::has(response.headers(), SET_COOKIE);
        let pacer = Pacer::new(claim, lane, response.body().size_hint().exact());
        let mut body = Paced::new(std::mem::take(response.body_mut()), self.load.clone(), pacer);
        let start = Instant::now();
        if body.open(link, head_bytes(response), may_refuse).await {
            *response.body_mut() = Body::new(body);
            if !is_short && start.elapsed() > NOTABLE_WAIT {
                self.load.meter.count(Event::Queued);
            }
        } else if is_short {
            response.extensions_mut().insert(Unanswered);
        } else {
            return answer(Served::link_full(context, link, &self.load.meter));
        }
        Ok(served)
    }
}

/// Whether the agent has made the response, and has not passed on a site's content.
fn is_own_answer(Served { response, by, .. }: &Served) -> bool {
    match by {
        ServedBy::Backend => false,
        ServedBy::Rescuer => matches!(
            response.status(),
            StatusCode::TEMPORARY_REDIRECT | StatusCode::MISDIRECTED_REQUEST
        ),
        ServedBy::Agent | ServedBy::Nobody => !headers::has(response.headers(), VIA),
    }
}

fn head_bytes(response: &Response<Body>) -> u64 {
    let phrase = response.extensions().get::<ReasonPhrase>().map(|phrase| phrase.as_bytes().len());
    let phrase = phrase.or(response.status().canonical_reason().map(str::len)).unwrap_or(0);
    let headers = response.headers().iter();
    let headers = headers.map(|(name, value)| name.as_str().len() + value.len() + HEADER_OVERHEAD);
    let date = if headers::has(response.headers(), DATE) { 0 } else { DATE_BYTES };
    (HEAD_OVERHEAD + date + phrase + headers.sum::<usize>()) as u64
}
