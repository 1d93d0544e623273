//! The one way that a request for a site with replicas takes.
//!
//! ```text
//! needs ─► start ─► fetch ─► count ─► respond
//! ```
//!
//! A site with mirrors has `mirror_stage` around that: it prepares the request, does the fetching
//! with its own checks, and finishes the response. Any other site skips it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use fareway_proxy::{Body, Error, Exchange, Fault, Notes};
use fareway_routing::{Class, Request};
use fareway_support::access_log::ids;
use http::{Method, Response};

use super::entry::Entry;
use super::fetch::{self, Fetched, SiteRequest, certificates};
use super::mirror_stage::Stage;
use super::worker::Worker;
use super::{credentials, key};
use crate::site::{Needs, Pin, Site, Source};

pub(super) async fn serve(
    worker: Arc<Worker>,
    site: Arc<Site>,
    mut exchange: Exchange,
    entry: Entry,
) -> Result<Response<Body>, Error> {
    let mut needs = needs_of(&worker, &site, &exchange, &entry);
    if let Some(affinity) = needs.options.as_ref().and_then(|options| options.affinity.as_ref()) {
        needs.request.key = Box::pin(key::of(affinity, &exchange)).await;
    }
    if needs.options.as_ref().is_some_and(|options| options.service) {
        give_id(&mut exchange);
    }
    if let Some(notes) = Notes::of(&exchange.head.extensions) {
        notes.edit(|story| story.site = Some(site.name.to_string()));
    }
    let mut mirror_stage = match site.has_mirrors() {
        true => Some(Stage::prepare(&worker, &site, &mut exchange, &mut needs, &entry).await),
        false => None,
    };

    let first =
        site.start(&mut needs, exchange.target()).ok_or_else(|| unavailable(&site, &needs))?;
    mirror_stage.iter().for_each(|stage| stage.on_start(&exchange, &mut needs, &first));
    let started = first.started;
    let request = Arc::new(SiteRequest::new(worker, exchange, needs));
    let fetched = match &mut mirror_stage {
        Some(stage) => stage.fetch(&request, first, &entry).await,
        None => fetch::race(&request, first).await,
    };
    count(&request, &site, started, fetched.as_deref().ok());

    let fetched = fetched.map_err(|error| certificates::explain(&site, error))?;
    let finish = mirror_stage.and_then(|stage| stage.finish(&request, &fetched, &entry));
    let response = fetch::respond(request, &site, *fetched, &entry)?;
    Ok(match finish {
        Some(finish) => finish.apply(response),
        None => response,
    })
}

/// Has a service's request carry an id.
pub(super) fn give_id(exchange: &mut Exchange) {
    let head = &mut exchange.head;
    ids::ensure(&mut head.headers);
    if let Some(notes) = Notes::of(&head.extensions) {
        notes.edit(|story| story.request_id = ids::request_id(&head.headers));
    }
}

fn needs_of(worker: &Worker, site: &Site, exchange: &Exchange, entry: &Entry) -> Needs {
    let head = &exchange.head;
    let path = head.uri.path();
    let is_service = site.source == Source::Service;
    let is_pinned = !is_service && worker.is_pinned(path);
    let is_read = exchange.only_reads() && matches!(head.method, Method::GET | Method::HEAD);
    Needs {
        only_reads: exchange.only_reads(),
        public: is_read && !exchange.is_private(),
        is_secure: site.name.origin().is_tls() || matches!(entry, Entry::Decrypted),
        was_turned_away: matches!(entry, Entry::TurnedAway),
        pin: if exchange.is_bound() { Some(Pin::Session) } else { is_pinned.then_some(Pin::Index) },
        request: Request {
            class: Class::of(head.method.as_str(), path),
            can_move: exchange.is_replayable(),
            ..Request::default()
        },
        is_final: is_service
            || matches!(site.source, Source::Configured { credentials: true, .. })
                && credentials::are_in(&head.headers),
        options: site.options(),
        ..Needs::default()
    }
}

/// The error for a request that no replica can take.
fn unavailable(site: &Site, needs: &Needs) -> Error {
    if needs.is_counted {
        site.answers.get().count(None);
    }
    let cause = match site.has_mirrors() && site.replica_count() == 0 {
        true => "the site's list of mirrors could not be fetched yet; the agent's log says why",
        false => "no replica can take this request",
    };
    Error::new(Fault::Unavailable, cause)
}

/// Counts the request for the status page and the metrics. Its wait includes that for attempts that
/// failed.
fn count(request: &SiteRequest, site: &Arc<Site>, started: Instant, fetched: Option<&Fetched>) {
    // A good answer has been timed already, which saves reading the clock.
    let timed = fetched.and_then(|f| Some(f.attempt.started - started + f.waited?));
    let has_failed_over = request.has_failed.load(Relaxed)
        && fetched.is_some_and(|fetched| !fetched.head.status.is_server_error());
    let waited = timed.unwrap_or_else(|| started.elapsed());
    request.worker.directory.used.count(site, waited, has_failed_over);
    request.worker.directory.note_session(site);
    if request.needs.is_counted {
        site.answers.get().time(waited);
        let head = fetched.map(|f| (f.head.status, &f.head.headers, f.is_whole));
        request.count_status(site.answers.get(), head);
    }
}
