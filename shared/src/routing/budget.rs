//! A limit on extra attempts, so that they cannot multiply an overload.

/// Each request earns a fraction of an extra attempt, and a few can be saved up.
#[derive(Clone, Copy, Debug)]
pub struct Budget {
    share: f32,
    reserve: f32,
    balance: f32,
}

impl Budget {
    /// Allows `share` extra attempts a request, and starts with the `reserve` that can be saved.
    /// A share of 0 allows none at all.
    pub fn new(share: f32, reserve: f32) -> Self {
        let reserve = if share > 0.0 { reserve } else { 0.0 };
        Self { share, reserve, balance: reserve }
    }

    /// The budget for copies of late requests.
    pub fn for_hedges(share: f32) -> Self {
        Self::new(share, 10.0)
    }

    /// Credits one request.
    pub fn earn(&mut self) {
        self.balance = (self.balance + self.share).min(self.reserve);
    }

    /// Takes one attempt, if there is one to take.
    pub fn spend(&mut self) -> bool {
        let enough = self.balance >= 1.0;
        self.balance -= f32::from(enough);
        enough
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
