//! The kinds of request that a site gets.

use rand::{Rng, RngExt};
use rand_distr::{Exp1, StandardNormal};

/// How the costs of one kind scatter about their mean.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Spread {
    None,
    Exponential,
    /// With this standard deviation of the logarithm.
    LogNormal(f64),
}

#[derive(Clone, Copy, Debug)]
pub struct Kind {
    pub method: &'static str,
    /// A number is added to it for each request.
    pub path: &'static str,
    /// Its part of all requests.
    pub share: f64,
    /// Its mean cost, in a server's service times; for a long poll, in seconds.
    pub cost: f64,
    pub spread: Spread,
    /// Whether its head is sent as soon as work on it begins.
    pub streams: bool,
    /// Whether it only waits, and holds no worker. Its time is left out of the results.
    pub is_long_poll: bool,
}

impl Kind {
    pub const PAGE: Self = Self {
        method: "GET",
        path: "/pages/",
        share: 1.0,
        cost: 1.0,
        spread: Spread::Exponential,
        streams: false,
        is_long_poll: false,
    };
}

#[derive(Clone, Debug)]
pub struct Traffic(pub Vec<Kind>);

impl Traffic {
    pub fn uniform() -> Self {
        Self(vec![Kind::PAGE])
    }

    /// Assets, pages and reports, whose costs are milliseconds at a service time of one.
    pub fn mixed(spread: Spread) -> Self {
        let kind = |(path, share, cost)| Kind { path, share, cost, spread, ..Kind::PAGE };
        Self(
            [("/assets/", 0.8, 3.0), ("/pages/", 0.18, 50.0), ("/reports/", 0.02, 800.0)]
                .map(kind)
                .into(),
        )
    }

    pub fn streams(spread: Spread) -> Self {
        Self(vec![Kind { path: "/streams/", spread, streams: true, ..Kind::PAGE }])
    }

    /// The same costs, with nothing in the requests to tell them apart.
    pub fn behind_one_path(self) -> Self {
        Self(
            self.0.into_iter().map(|kind| Kind { method: "POST", path: "/rpc/", ..kind }).collect(),
        )
    }

    /// The same, with long polls of this many `seconds` as this `share` of all requests.
    pub fn with_long_polls(mut self, share: f64, seconds: f64) -> Self {
        self.0.iter_mut().for_each(|kind| kind.share *= 1.0 - share);
        let spread = Spread::LogNormal(0.3);
        let poll = Kind { path: "/poll/", share, cost: seconds, spread, ..Kind::PAGE };
        self.0.push(Kind { is_long_poll: true, ..poll });
        self
    }

    /// The same, with requests that cost next to nothing as this `share` of all.
    pub fn with_trifles(mut self, share: f64) -> Self {
        let cost = self.mean_cost() / 500.0;
        self.0.iter_mut().for_each(|kind| kind.share *= 1.0 - share);
        self.0.push(Kind { path: "/status/", share, cost, ..Kind::PAGE });
        self
    }

    /// The work that a request brings on average, in service times.
    pub fn mean_cost(&self) -> f64 {
        self.0.iter().filter(|kind| !kind.is_long_poll).map(|kind| kind.share * kind.cost).sum()
    }

    /// One request's kind, and its cost.
    pub fn draw(&self, rng: &mut impl Rng) -> (&Kind, f64) {
        let mut point = rng.random::<f64>();
        let is_drawn = |kind: &&Kind| {
            point -= kind.share;
            point < 0.0
        };
        let kind = self.0.iter().find(is_drawn).unwrap_or(&self.0[0]);
        let factor = match kind.spread {
            Spread::None => 1.0,
            Spread::Exponential => rng.sample(Exp1),
            Spread::LogNormal(sigma) => {
                (sigma * rng.sample::<f64, _>(StandardNormal) - sigma * sigma / 2.0).exp()
            }
        };
        (kind, kind.cost * factor)
    }
}
