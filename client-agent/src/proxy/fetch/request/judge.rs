//! The verdict on a replica's answer, by its status.

use std::sync::atomic::Ordering::Relaxed;

use fareway_proxy::{Delivery, Download, grpc};
use fareway_routing::{Failure, Verdict};
use http::Response;

use super::SiteRequest;
use crate::proxy::fetch::segment::is_failure;
use crate::ranges;
use crate::repository::Kind;
use crate::site::{Attempt, Reason, Source};

/// A request that makes this many working replicas fail is put to no more.
const MAX_WORKING_FAILURES: u32 = 3;

impl SiteRequest {
    /// The verdict on a response, and what the replica is to blame for.
    pub(super) fn judge(
        &self,
        attempt: &Attempt,
        response: &Response<Download>,
    ) -> (Verdict, Option<Failure>) {
        let status = response.status().as_u16();
        if self.exchange.is_grpc() && status == 200 {
            return match is_failure(grpc::effective_status(response)) {
                true => (Verdict::Final, Some(Failure::ErrorStatus)),
                false => (Verdict::Good, None),
            };
        }
        let is_mirror = matches!(attempt.site.source, Source::Configured { .. });
        let searches = self.needs.searches;
        let is_final = self.is_final_at(attempt);
        if is_final && status < 500 {
            return (if status < 400 { Verdict::Good } else { Verdict::ClientError }, None);
        }
        let options = self.needs.options.as_deref();
        let is_retried =
            options.is_some_and(|options| options.retry_on.contains(&response.status()));
        if is_failure(response.status())
            || is_mirror && status == 429
            || searches && status >= 500
            || is_retried
        {
            // One user's quota says nothing of the mirror.
            let busy = Reason::busy(response.status(), response.headers()).filter(|_| !is_final);
            let is_own_fault =
                searches && self.needs.kind == Kind::Other && self.count_working_failure(attempt);
            attempt.report(busy.unwrap_or(Reason::Error(response.status())));
            let delivery = self.delivery(attempt, response);
            let unsent = delivery == Delivery::Unsent;
            let cause =
                if unsent && status != 503 { Failure::Unreachable } else { Failure::ErrorStatus };
            if cause == Failure::ErrorStatus && (attempt.is_in_session || is_own_fault)
                || is_final && !unsent && !is_retried
            {
                return (Verdict::Final, Some(cause));
            }
            return (self.after_failure(delivery), Some(cause));
        }
        let lacks_file = matches!(status, 403 | 404 | 410) && is_mirror || status == 421;
        match status {
            // The client has the whole file, and the rest of a longer one would spoil it.
            416 if ranges::resumed_at(&self.exchange.head.headers).is_some() => {
                (Verdict::ClientError, None)
            }
            400.. if searches => (Verdict::Missing, None),
            _ if lacks_file && self.needs.only_reads && !attempt.is_pinned => {
                (Verdict::Missing, None)
            }
            400.. => (Verdict::ClientError, None),
            _ => (Verdict::Good, None),
        }
    }

    /// Whether a configured site's replica has been given the user's credentials. The site's own
    /// address gets cookies and passwords even where its mirrors do not.
    pub(in crate::proxy) fn is_final_at(&self, attempt: &Attempt) -> bool {
        self.needs.is_final
            || attempt.site.has_mirrors() && attempt.replica.trusted && self.exchange.is_private()
    }

    /// Counts an error if its mirror was working until now. Returns whether enough have failed
    /// to show that the request itself is the cause.
    fn count_working_failure(&self, attempt: &Attempt) -> bool {
        attempt.site.mirrors(|mirrors| mirrors.standing(&attempt.replica.url).has_served)
            && self.working_failures.fetch_add(1, Relaxed) + 1 >= MAX_WORKING_FAILURES
    }
}
