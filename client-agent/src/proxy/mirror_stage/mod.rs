//! All that is done for a site with mirrors, any of which may be wrong. Other sites skip this stage.
//!
//! ```text
//! prepare ─► search ─► settle ─► finish
//!               ▲─────────┘ another mirror is better
//! ```
//!
//! `search` finds an answer that passes the `checks`, and `settle` asks the site's ledger whether that is
//! of the right version. Where an answer alone cannot show either, the agent makes a small `inquiry` of
//! its own, and does not repeat the user's request.

mod answer;
mod checks;
mod compare;
mod doubts;
mod git;
mod inquiry;
mod links;
mod registry;
mod resumed;
mod search;
mod settle;
mod survey;
mod verify;

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use fareway_proxy::{Body, Error, Exchange};
use http::{Method, Response};

use self::answer::Plan;
use self::links::Links;
use self::search::Search;
use self::verify::Pending;
use super::entry::Entry;
use super::fetch::{Fetched, SiteRequest};
use super::worker::Worker;
use crate::ranges::{self, Asked};
use crate::repository::{Checksums, Kind, Wanted};
use crate::site::{Attempt, Needs, Pin, Preferences, Request, Site};

pub(super) struct Stage {
    wanted: Wanted,
    began: Instant,
    mirror_count: usize,
    /// What the answer must be, until it has been shown to.
    checksums: Option<Arc<Checksums>>,
}

/// What is left to do to a response's body.
pub(super) struct Finish {
    pending: Option<Pending>,
    /// With the body, if that has come whole.
    links: Option<(Links, Option<Bytes>)>,
}

impl Stage {
    /// Works out what is asked for, and which mirrors should be asked.
    pub(super) async fn prepare(
        worker: &Worker,
        site: &Arc<Site>,
        exchange: &mut Exchange,
        needs: &mut Needs,
        entry: &Entry,
    ) -> Self {
        let (head, mirror_count) = (&exchange.head, site.replica_count());
        let path = head.uri.path();
        let wanted = Wanted::of(path, &head.headers, needs.pin == Some(Pin::Index));
        let checksums = site.checksums(path).or_else(|| wanted.checksums(path).map(Arc::new));
        let is_read = needs.only_reads && matches!(head.method, Method::GET | Method::HEAD);
        needs.kind = wanted.kind;
        needs.searches = is_read && mirror_count > 1 && !exchange.is_bound() && !needs.is_final;
        needs.request.is_quick = is_read && !matches!(wanted.kind, Kind::Listing | Kind::Other);
        needs.token_scope = registry::token_scope(path, entry).filter(|_| is_read);
        needs.may_have_links = links::prepare(&mut exchange.head, &wanted, entry);
        let checksums = checksums.filter(|sums| verify::prepare(&mut exchange.head, sums));
        let stage = Self { wanted, began: Instant::now(), mirror_count, checksums };

        if !needs.is_final && survey::is_wanted(site, mirror_count, wanted.kind) {
            Box::pin(survey::begin(&worker.upstreams, site)).await;
        }
        let request = stage.request(exchange);
        let mut preferences = site.mirrors(|mirrors| {
            mirrors.on_request();
            needs.is_for_file =
                needs.searches && (wanted.kind != Kind::Other || mirrors.is_repository());
            mirrors.preferences(&request)
        });
        if needs.searches && resumed::is_wanted(site, exchange, wanted.kind) {
            let preferences = preferences.get_or_insert_default();
            Box::pin(resumed::choose(&worker.upstreams, site, exchange, wanted, preferences)).await;
        }
        if let Some(named) =
            entry.mirror().cloned().or_else(|| registry::login(site, exchange, needs))
        {
            let Preferences { first, ranks, barred, .. } = preferences.get_or_insert_default();
            let is_ruled_out =
                barred.contains(&named) || wanted.kind.is_index() && !ranks.is_empty();
            *first = first.take().or((!is_ruled_out).then_some(named));
        }
        needs.preferences = preferences.map(Arc::new);
        stage
    }

    /// How far a search goes depends on which mirror is asked `first`.
    pub(super) fn on_start(&self, exchange: &Exchange, needs: &mut Needs, first: &Attempt) {
        if needs.searches {
            let request = self.request(exchange);
            needs.extent = first.site.mirrors(|mirrors| {
                mirrors.on_start(&request, &first.replica);
                mirrors.extent(&request, &first.replica.url)
            });
        }
    }

    pub(super) async fn fetch(
        &mut self,
        request: &Arc<SiteRequest>,
        first: Attempt,
        entry: &Entry,
    ) -> Result<Box<Fetched>, Error> {
        let mut asked = self.request(&request.exchange);
        let plan = Plan { wanted: self.wanted, checksums: self.checksums.clone(), is_named: false };
        let mut search = Search::new(request, &first.site, plan, self.mirror_count, entry.mirror());
        let mut outcome = search.begin(first).await;
        while let Ok(answer) = &mut outcome
            && let Some(reason) = settle::refusal(&search, &asked, answer).await
        {
            asked.passed_over += 1;
            search.pass_over(outcome?, reason);
            outcome = Box::pin(search.go_on(&asked)).await;
        }
        let (mut answer, is_settled) = search.conclude(&asked, outcome)?;
        if !is_settled {
            settle::accept(&asked, request, &answer);
        }
        self.checksums.take_if(|_| answer.is_verified);
        registry::hide_challenge(&request.exchange, &mut answer.fetched, entry);
        Ok(answer.fetched)
    }

    pub(super) fn finish(
        self,
        request: &SiteRequest,
        fetched: &Fetched,
        entry: &Entry,
    ) -> Option<Finish> {
        let pending = self.checksums.and_then(|sums| Pending::of(&sums, fetched));
        let links = Links::of(request, &self.wanted, fetched, entry).filter(|_| pending.is_none());
        let links = links.map(|links| (links, fetched.is_whole.then(|| fetched.ahead.clone())));
        (pending.is_some() || links.is_some()).then_some(Finish { pending, links })
    }

    fn request<'a>(&self, exchange: &'a Exchange) -> Request<'a> {
        let offset = match ranges::asked(&exchange.head.headers) {
            None | Some(Asked::Rest(0)) => None,
            Some(Asked::Rest(offset) | Asked::Part(offset)) => Some(offset),
            // These are for a client that has some of the file already.
            Some(Asked::End | Asked::Several) => Some(1),
        };
        Request {
            wanted: self.wanted,
            target: exchange.target(),
            began: self.began,
            offset,
            passed_over: 0,
        }
    }
}

impl Finish {
    pub(super) fn apply(self, response: Response<Body>) -> Response<Body> {
        match (self.pending, self.links) {
            (Some(pending), _) => response.map(|body| pending.watch(body)),
            (_, Some((links, whole))) => links::rewrite(response, whole, links),
            _ => response,
        }
    }
}
