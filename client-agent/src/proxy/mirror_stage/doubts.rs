//! The answers that a request has been given and that were found wrong, and what the client gets if
//! no mirror has a better one.

use std::cmp::Reverse;
use std::sync::Arc;

use fareway_proxy::{Error, Fault};
use http::StatusCode;

use crate::site::{Preferences, Reason, Replica};

/// A web page for a file is believed if this many mirrors give one, or all that answer and at least two.
const AGREEING_PAGES: usize = 4;

pub(super) struct Doubted<T> {
    pub(super) replica: Arc<Replica>,
    pub(super) reason: Reason,
    pub(super) status: StatusCode,
    /// The mirror's latest fault before this, if that has set it aside.
    pub(super) set_aside_for: Option<Reason>,
    /// Whether the mirror's last answer that could be judged was right.
    pub(super) has_served: bool,
    pub(super) answer: T,
}

impl<T> Doubted<T> {
    /// Whether it has the file, though another mirror's answer would be better.
    pub(super) fn may_do(&self) -> bool {
        matches!(self.reason, Reason::IgnoresRanges | Reason::Behind(_) | Reason::OtherPublication)
    }

    /// Whether two working mirrors find the same fault with the request itself. Asking all the
    /// others would only multiply an application's bad requests.
    pub(super) fn is_confirmed_by(&self, earlier: &[Self]) -> bool {
        // Object stores say 403 for what they lack.
        let is_about_request = matches!(self.reason, Reason::Refusal(status) if status != 403)
            && !self.reason.is_absence();
        is_about_request
            && self.has_served
            && earlier.iter().any(|other| other.has_served && other.reason == self.reason)
    }
}

/// Which of `all` the client gets. The error says why none will do.
pub(super) fn least_wrong<T>(
    all: &[Doubted<T>],
    preferences: &Preferences,
) -> Result<usize, Error> {
    let alike = |one: &Doubted<T>| {
        all.iter().filter(|other| other.reason == one.reason && other.status == one.status).count()
    };
    let has_old_index = all.iter().any(|one| matches!(one.reason, Reason::Outdated(_)));
    let merit = |one: &Doubted<T>| {
        let class = match one.reason {
            _ if one.may_do() => 4,
            Reason::AnswersAnything if one.set_aside_for != Some(one.reason) => 3,
            // The index exists, whatever the others say.
            _ if has_old_index => return None,
            Reason::Refusal(_) | Reason::DeadEnd => 2,
            Reason::Page if alike(one) >= all.len().clamp(2, AGREEING_PAGES) => 1,
            Reason::Empty => 1,
            _ => return None,
        };
        let rank = one.may_do().then(|| Reverse(preferences.rank(&one.replica.url)));
        let recency = (rank, if let Reason::Behind(seconds) = one.reason { -seconds } else { 0 });
        // These are what a working mirror says, where a broken one may say anything.
        let is_absence = one.reason.is_absence();
        let is_usual =
            is_absence || one.status == StatusCode::UNAUTHORIZED || one.reason == Reason::DeadEnd;
        Some((class, recency, one.set_aside_for.is_none(), is_usual, alike(one), is_absence))
    };
    let merits = all.iter().enumerate().filter_map(|(number, one)| Some((merit(one)?, number)));
    merits.max().map(|(_, number)| number).ok_or_else(|| {
        let faults: Vec<String> =
            all.iter().take(3).map(|one| format!("{} {}", one.replica.url, one.reason)).collect();
        Error::new(Fault::Protocol, format!("no mirror has a right answer: {}", faults.join("; ")))
    })
}
