//! Asks mirrors until one has an answer with nothing wrong, and tells the site who was right.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use fareway_formats::address::BaseUrl;
use fareway_proxy::{Error, Fault, headers};
use fareway_routing::{MayHandBack, Verdict};
use http::StatusCode;
use http::header::LAST_MODIFIED;
use hyper::body::Body as _;
use smallvec::SmallVec;
use tracing::debug;

use super::answer::{self, Answer, Plan};
use super::doubts::{self, Doubted};
use crate::proxy::attempts::{self, Attempted};
use crate::proxy::fetch::SiteRequest;
use crate::repository::Kind;
use crate::site::{Attempt, Needs, Reason, Replica, Request, Site};

pub(super) struct Search<'a> {
    pub(super) request: &'a Arc<SiteRequest>,
    pub(super) site: Arc<Site>,
    /// The mirror that the client has asked for by its own URL.
    pub(super) named: Option<&'a BaseUrl>,
    pub(super) mirror_count: usize,
    plan: Plan,
    tried: SmallVec<[Arc<Replica>; 2]>,
    doubted: Vec<Doubted<Answer>>,
}

impl<'a> Search<'a> {
    pub(super) fn new(
        request: &'a Arc<SiteRequest>,
        site: &Arc<Site>,
        plan: Plan,
        mirror_count: usize,
        named: Option<&'a BaseUrl>,
    ) -> Self {
        let (tried, doubted) = Default::default();
        Self { request, site: site.clone(), named, mirror_count, plan, tried, doubted }
    }

    /// Whether a mirror has been asked, and has given nothing that could still be served.
    pub(super) fn is_spent(&self, url: &BaseUrl) -> bool {
        self.tried.iter().any(|mirror| mirror.url == *url)
            && !self.doubted.iter().any(|one| one.replica.url == *url && one.may_do())
    }

    pub(super) async fn begin(&mut self, first: Attempt) -> Result<Answer, Error> {
        let needs = &self.request.needs;
        let outcome = self.run(first, needs).await;
        // The only mirror has cut a small body short, before the client saw any of it.
        if self.mirror_count == 1
            && needs.only_reads
            && outcome.as_ref().is_err_and(|error| error.fault == Fault::Incomplete)
            && let Some(again) = self.site.start_another(needs, |_| Some(MayHandBack::None), true)
        {
            return Box::pin(self.run(again, needs)).await;
        }
        outcome
    }

    /// Keeps an answer of the wrong version, in case no other mirror has a better.
    pub(super) fn pass_over(&mut self, answer: Answer, reason: Reason) {
        self.site.mirrors(|mirrors| mirrors.ledger().budget.charge(1, answer.fetched.ahead.len()));
        self.doubted.push(doubt(answer, reason));
    }

    /// Asks the mirrors that are left, by what is known of them now.
    pub(super) async fn go_on(&mut self, asked: &Request<'_>) -> Result<Answer, Error> {
        let none = || Error::new(Fault::Unavailable, "no other mirror has the file");
        let mut needs = self.request.needs.clone();
        let mut preferences = self.site.mirrors(|m| m.preferences(asked)).unwrap_or_default();
        preferences.barred.extend(needs.preferences.iter().flat_map(|old| old.barred.clone()));
        preferences.barred.extend(self.tried.iter().map(|mirror| mirror.url.clone()));
        needs.preferences = Some(Arc::new(preferences));
        let first = asked
            .may_go_on()
            .then(|| self.site.start_another(&needs, |_| Some(MayHandBack::None), false));
        let answer = self.run(first.flatten().ok_or_else(none)?, &needs).await?;
        if answer.fetched.head.status.as_u16() < 400 { Ok(answer) } else { Err(none()) }
    }

    async fn run(&mut self, first: Attempt, needs: &Needs) -> Result<Answer, Error> {
        let Self { request, plan, named, tried, doubted, .. } = self;
        let make = |attempt: Attempt| {
            tried.push(attempt.replica.clone());
            let plan = Plan { is_named: *named == Some(&attempt.replica.url), ..plan.clone() };
            answer::get(request.clone(), attempt, plan)
        };
        let on_end = |ended| match ended {
            (_, Ok(answer @ Answer { fault: Some(reason), .. })) => {
                keep(doubted, doubt(answer, reason), needs)
            }
            ended => ended,
        };
        attempts::run(first, needs, &request.worker.upstreams, make, on_end).await
    }

    /// The client's answer: that of the `outcome`, or else the least wrong one. The flag says which.
    pub(super) fn conclude(
        mut self,
        asked: &Request<'_>,
        outcome: Result<Answer, Error>,
    ) -> Result<(Answer, bool), Error> {
        let (answer, is_right) = match outcome {
            Err(_) if !self.doubted.is_empty() => {
                let preferences = self.site.mirrors(|m| m.preferences(asked)).unwrap_or_default();
                let chosen = doubts::least_wrong(&self.doubted, &preferences)?;
                if says_absent(self.doubted[chosen].reason) {
                    self.on_absence(asked);
                }
                (self.doubted.swap_remove(chosen).answer, false)
            }
            outcome => (outcome?, true),
        };
        let fetched = &answer.fetched;
        if fetched.head.status.as_u16() >= 400 {
            return Ok((answer, is_right));
        }
        self.site.mirrors(|mirrors| {
            for wrong in self.doubted.iter().filter(|_| is_right) {
                match wrong.reason {
                    // A user's session or password may be good at one replica only.
                    Reason::Refusal(_) if self.request.exchange.is_private() => {}
                    reason if reason.is_about_version() => {}
                    reason => mirrors.on_fault(&wrong.replica.url, reason),
                }
            }
            let has_failed_over =
                self.request.has_failed.load(Relaxed) || is_right && !self.doubted.is_empty();
            mirrors.tally().failovers += u64::from(has_failed_over);
            let is_dated = headers::has(&fetched.head.headers, LAST_MODIFIED);
            mirrors.on_right_answer(&fetched.attempt.replica.url, is_dated);
            let bytes = fetched.body.size_hint().lower().saturating_add(fetched.ahead.len() as u64);
            mirrors.ledger().budget.earn_bytes(bytes);
        });
        Ok((answer, is_right))
    }

    /// Learns from a search that has found no such file.
    fn on_absence(&self, asked: &Request<'_>) {
        let lacking = || self.doubted.iter().filter(|one| says_absent(one.reason));
        *self.request.believed.lock() = lacking().map(|one| one.replica.url.clone()).collect();
        self.site.mirrors(|mirrors| {
            mirrors.on_futile_search(asked.wanted.kind, self.tried.len() - 1);
            for one in lacking().filter(|one| !one.reason.is_absence()) {
                mirrors.standing(&one.replica.url).absence_status = Some(one.status);
            }
            for mirror in &self.tried {
                let has_answered = self.doubted.iter().any(|one| one.replica.url == mirror.url);
                mirrors.set_late(
                    &mirror.url,
                    !has_answered && mirrors.find_live(&mirror.url).is_some(),
                );
            }
        });
    }
}

/// Object stores say 403 for what they lack, and registries 401.
fn says_absent(reason: Reason) -> bool {
    reason.is_absence()
        || matches!(
            reason,
            Reason::DeadEnd | Reason::Refusal(StatusCode::FORBIDDEN | StatusCode::UNAUTHORIZED)
        )
}

fn doubt(answer: Answer, reason: Reason) -> Doubted<Answer> {
    let (status, attempt) = (answer.fetched.head.status, &answer.fetched.attempt);
    let replica = attempt.replica.clone();
    debug!(mirror = %replica.url, "doubted an answer: it {reason}");
    let (earlier, has_served) = attempt.site.mirrors(|mirrors| {
        (mirrors.fault_of(&replica.url), mirrors.standing(&replica.url).has_served)
    });
    if reason == Reason::Parked {
        attempt.report(reason);
    }
    let set_aside_for = earlier.and_then(|(reason, is_aside)| is_aside.then_some(reason));
    Doubted { replica, reason, status, set_aside_for, has_served, answer }
}

/// Keeps a wrong answer, in case no other mirror has a better. Returns its attempt's outcome.
fn keep(all: &mut Vec<Doubted<Answer>>, new: Doubted<Answer>, needs: &Needs) -> Attempted<Answer> {
    if needs.kind == Kind::Other && new.is_confirmed_by(all) {
        return (Verdict::ClientError, Ok(Answer { is_open: false, ..new.answer }));
    }
    let site = &new.answer.fetched.attempt.site;
    let usual = || site.mirrors(|mirrors| mirrors.standing(&new.replica.url).absence_status);
    let verdict = match new.reason {
        // A parked domain says nothing of whether the file exists.
        Reason::Parked => Verdict::Unsent,
        reason if reason.is_absence() || says_absent(reason) && usual() == Some(new.status) => {
            Verdict::Missing
        }
        _ => Verdict::Wrong,
    };
    let error = Error::new(Fault::Protocol, format!("a mirror {}", new.reason));
    all.push(new);
    (verdict, Err(error))
}
