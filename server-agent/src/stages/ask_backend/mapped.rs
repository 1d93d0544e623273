//! Tries a mapped path's versions in turn.

use std::time::Instant;

use fareway_proxy::{Delivery, Error, Exchange, Fault, Reply};
use http::header::HOST;
use tracing::debug;

use super::AskBackend;
use crate::load::{Event, HostGuard, QueueGuard};
use crate::policy::{RankedUrl, Ranking};
use crate::request::{Context, Served, ServedBy};

/// The most URLs that one request is sent to.
const MAX_TRIES: usize = 16;

/// How an attempt went. If none is good, the client gets the one that comes first here.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Verdict {
    Good,
    Failed,
    Unreachable,
    /// Last, since a file that a failing host may have is not known to be missing.
    Missing,
}

struct Attempt<'a> {
    verdict: Verdict,
    version: &'a RankedUrl,
    target: String,
    outcome: Result<(Reply, HostGuard, QueueGuard), Error>,
}

impl AskBackend {
    pub(super) async fn try_versions(
        &self,
        context: &Context,
        exchange: &Exchange,
        ranking: &Ranking<'_>,
    ) -> Result<Served, Error> {
        let mut best: Option<Attempt<'_>> = None;
        for version in ranking.versions.iter().take(MAX_TRIES) {
            let attempt = self.attempt(context, exchange, ranking, version).await;
            let delivery =
                attempt.outcome.as_ref().map_or_else(|e| e.fault.into(), |_| Delivery::Possible);
            let is_final = attempt.verdict == Verdict::Good || !exchange.may_repeat(delivery);
            best =
                best.filter(|best| best.verdict <= attempt.verdict && !is_final).or(Some(attempt));
            if is_final {
                break;
            }
        }
        let Attempt { version, target, outcome, .. } =
            best.ok_or_else(|| Error::new(Fault::NotFound, "no version suits"))?;
        let (reply, host_guard, queue_guard) = outcome?;
        let entry = &version.physical.entry;
        let mut response =
            self.relay(&entry.base, &entry.path).run(context, exchange, reply.response)?;
        ranking.mark(version, response.headers_mut());
        self.load.meter.count(match (version.is_light, ranking.saves_data) {
            (false, _) => Event::Full,
            (true, true) => Event::SavedData,
            // A lighter version that stands in for a missing file is no sign of load.
            (true, false) if !ranking.versions[0].is_light => Event::StoodIn,
            (true, false) => Event::Lightened,
        });
        Ok(Served {
            response,
            by: ServedBy::Backend,
            queue_guard: Some(queue_guard),
            host_guard: Some(host_guard),
            source: context.source(entry.base.origin(), &target),
        })
    }

    async fn attempt<'a>(
        &self,
        context: &Context,
        exchange: &Exchange,
        ranking: &Ranking<'_>,
        version: &'a RankedUrl,
    ) -> Attempt<'a> {
        let host = &version.physical.host;
        let target = ranking.target(version);
        let is_backend =
            self.backend.load().as_ref().is_some_and(|backend| backend.address.to == host.to);
        let mut host_guard = version.physical.start_request();
        let mut queue_guard = self.load.queue.enter(context.class);
        let start = Instant::now();
        let sending = self.upstreams.send(&host.to, &target, exchange, |headers| {
            ranking.adjust(version, headers);
            if !is_backend {
                headers.set(HOST, host.to.origin.host_header());
            }
        });
        let outcome = sending.await;
        let verdict = match &outcome {
            Ok(reply) => match reply.response.status().as_u16() {
                404 | 410 if exchange.head.method.is_safe() => Verdict::Missing,
                500 | 502..=504 => Verdict::Failed,
                _ => Verdict::Good,
            },
            Err(error) if error.fault.is_client_fault() => Verdict::Good,
            Err(error) => {
                debug!(url = version.physical.url, "a candidate failed: {error}");
                host.on_failure();
                if error.fault.is_unsent() { Verdict::Unreachable } else { Verdict::Failed }
            }
        };
        let is_overloaded = self.load.gate.state().is_proven;
        match (&outcome, verdict) {
            (_, Verdict::Failed | Verdict::Unreachable) => {
                host_guard.on_answer(Instant::now(), None, is_overloaded)
            }
            (Ok(reply), Verdict::Good) if !exchange.has_body() => {
                let seconds = start.elapsed().saturating_sub(reply.connecting).as_secs_f64();
                host_guard.on_answer(Instant::now(), Some(seconds), is_overloaded);
            }
            _ => drop(host_guard.stop_waiting()),
        }
        match &outcome {
            Ok(reply) if verdict == Verdict::Good => queue_guard.on_head(exchange, reply),
            _ => queue_guard.release(),
        }
        let outcome = outcome.map(|reply| (reply, host_guard, queue_guard));
        Attempt { verdict, version, target, outcome }
    }
}
