//! A limit on extra attempts, so that they cannot multiply an overload.

use std::time::Duration;

use super::MAX_TIME;
use super::liveness::MIN_QUIET;

/// The probes that each request earns, and how many can be saved up.
const PROBE_SHARE: f64 = 0.015;
const PROBE_RESERVE: f64 = 4.0;
/// How many copies, and how many retries, can be saved up.
const HEDGE_RESERVE: f32 = 10.0;
const RETRY_RESERVE: f32 = 20.0;
/// A replica dies with all its requests at once, so their copies may borrow the earnings of this
/// many requests to come.
const ADVANCE: f32 = 1000.0;

/// Each request earns a fraction of an extra attempt, and a few can be saved up.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Budget {
    share: f32,
    reserve: f32,
    balance: f32,
}

impl Budget {
    /// Allows `share` extra attempts a request, and starts with the `reserve` that can be saved.
    /// A share of 0 allows none at all.
    pub(crate) fn new(share: f32, reserve: f32) -> Self {
        let reserve = if share > 0.0 { reserve } else { 0.0 };
        Self { share, reserve, balance: reserve }
    }

    /// The same, with nothing saved up yet.
    pub(crate) fn emptied(self) -> Self {
        Self { balance: 0.0, ..self }
    }

    /// Credits one request.
    pub(crate) fn earn(&mut self) {
        self.balance = (self.balance + self.share).min(self.reserve);
    }

    /// Takes one attempt, if there is one to take.
    pub(crate) fn spend(&mut self) -> bool {
        self.overdraw(0.0)
    }

    /// As `spend`, but may go into debt by what this many `requests` earn.
    fn overdraw(&mut self, requests: f32) -> bool {
        let enough = self.balance + requests * self.share >= 1.0;
        self.balance -= f32::from(enough);
        enough
    }
}

/// One site's budgets for copies and for retries.
#[derive(Clone, Copy, Debug)]
pub struct Budgets {
    hedges: Budget,
    retries: Budget,
}

impl Budgets {
    /// Each share is of all requests.
    pub fn new(hedge_share: f32, retry_share: f32) -> Self {
        Self {
            hedges: Budget::new(hedge_share, HEDGE_RESERVE),
            retries: Budget::new(retry_share, RETRY_RESERVE),
        }
    }

    /// Credits one request.
    pub fn earn(&mut self) {
        self.hedges.earn();
        self.retries.earn();
    }

    pub(crate) fn spend_on_late(&mut self) -> bool {
        self.hedges.spend()
    }

    pub(crate) fn spend_on_dead(&mut self) -> bool {
        self.hedges.overdraw(ADVANCE)
    }

    pub(crate) fn spend_on_retry(&mut self) -> bool {
        self.retries.spend()
    }
}

/// What pays for the probes that reach web servers.
///
/// It starts empty, since a site may have any number of clients. A silent server must be probed all
/// the same, so it can go into debt. Each probe that is owed doubles the silence that the next one
/// takes, which keeps the debt to a few even in overload.
#[derive(Clone, Copy, Debug, Default)]
pub struct ProbeBudget {
    balance: f64,
}

impl ProbeBudget {
    /// Credits this many `requests`.
    pub fn earn(&mut self, requests: u64) {
        self.balance = (self.balance + PROBE_SHARE * requests as f64).min(PROBE_RESERVE);
    }

    /// Charges one probe.
    pub fn spend(&mut self) {
        self.balance -= 1.0;
    }

    /// Takes back the charge for a probe that reached no server.
    pub(crate) fn refund(&mut self) {
        self.balance = (self.balance + 1.0).min(PROBE_RESERVE);
    }

    /// Whether a probe would leave no debt.
    pub fn has_savings(&self) -> bool {
        self.balance >= 1.0
    }

    pub(crate) fn is_in_debt(&self) -> bool {
        self.balance < 0.0
    }

    /// How long a server may be silent now, if `usual` is that with no debt.
    pub fn stretch(&self, usual: Duration) -> Duration {
        let seconds = usual.max(MIN_QUIET).as_secs_f64() * (-self.balance).max(0.0).exp2();
        Duration::from_secs_f64(seconds.min(MAX_TIME))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spending_is_bounded_by_the_reserve_and_the_share() {
        let spent = |mut budget: Budget| {
            (0..100)
                .filter(|_| {
                    budget.earn();
                    budget.spend()
                })
                .count()
        };
        assert_eq!(spent(Budget::new(0.25, 10.0)), 34);
        assert_eq!(spent(Budget::new(0.0, 10.0)), 0);
    }
}
