//! Reports to the manager, and applies what it answers.

use std::sync::Arc;
use std::time::{Duration, Instant};

use fareway_formats::address::BaseUrl;
use fareway_formats::wire::ReplicaList;
use fareway_proxy::Upstreams;
use fareway_proxy::tasks;
use fareway_support::control::{Assignment, Caller, Report, Setpoint, Token, Volume};
use parking_lot::Mutex;
use tokio::task::JoinHandle;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::balancers::LoadMetrics;
use super::replica::{Identity, LocalReplica, PROFILE_PERIOD};
use super::unmanaged::UnmanagedPrice;

/// The pause between reports while no manager answers.
const RETRY: Duration = Duration::from_millis(250);
/// After leaving, how long the agent still accepts connections while the news spreads.
const NOTICE: Duration = Duration::from_millis(500);
/// Seconds. Whatever a manager asks for, the pause between reports stays within these.
const MIN_PAUSE: f64 = 0.01;
const MAX_PAUSE: f64 = 60.0;

pub(crate) struct Config {
    /// They are tried in turn.
    pub(crate) managers: Vec<BaseUrl>,
    pub(crate) token: Token,
    /// How long the price is still steered once no manager answers.
    pub(crate) grace: Duration,
    /// Whether HAProxy is told the price. `load_metrics` says whether Envoy is.
    pub(crate) has_agent_check: bool,
    pub(crate) load_metrics: Arc<LoadMetrics>,
}

/// How the last report went.
#[derive(Clone, Default)]
pub(crate) enum Contact {
    /// None has been made.
    #[default]
    None,
    Accepted,
    /// No manager took it. This is what the last one tried said, for the status page.
    Failed(String),
}

pub(crate) type LastReport = Mutex<Contact>;

/// The agent's part in a manager's pool, if it has one.
pub(crate) struct Membership(Option<(CancellationToken, JoinHandle<()>)>);

impl Membership {
    pub(crate) fn start(
        config: Config,
        replica: &LocalReplica,
        last_report: &Arc<LastReport>,
        upstreams: &Upstreams,
    ) -> Self {
        let Some(identity) = replica.identity.clone().filter(|_| !config.managers.is_empty())
        else {
            return Self(None);
        };
        config.token.warn_if_weak();
        let caller = |url| Caller::new(url, config.token.clone(), upstreams.clone());
        let reporter = Reporter {
            replica: replica.clone(),
            identity,
            id: rand::random(),
            managers: config.managers.iter().cloned().map(caller).collect(),
            config,
            last_report: last_report.clone(),
            reported: Totals {
                at: Instant::now(),
                routed: Volume::default(),
                plain: Volume::default(),
                held: 0,
            },
            profiles_due: Instant::now(),
            state: State::New,
        };
        let leaving = CancellationToken::new();
        let task = tasks::spawn("reports", (reporter, leaving.clone()), |(reporter, leaving)| {
            Box::pin(reporter.run(leaving))
        });
        Self(Some((leaving, task)))
    }

    /// Stops reporting without leaving, for a successor that reports in this agent's place.
    pub(crate) fn abandon(&mut self) {
        self.0.take().into_iter().for_each(|(_, task)| task.abort());
    }

    /// Sends a last report, which says that the agent no longer serves.
    pub(crate) async fn leave(self) {
        if let Some((leaving, task)) = self.0 {
            leaving.cancel();
            let _ = task.await;
        }
    }
}

enum State {
    New,
    /// No manager has ever answered, and that has been logged.
    Unheard,
    Managed(Option<Setpoint>),
    Unmanaged(UnmanagedPrice),
}

/// The load from client agents and from plain clients, from the start until `at`.
#[derive(Clone, Copy)]
struct Totals {
    at: Instant,
    routed: Volume,
    plain: Volume,
    /// The most that [`Connections::held_requests`](super::Connections::held_requests) has been.
    held: u64,
}

struct Reporter {
    config: Config,
    replica: LocalReplica,
    identity: Identity,
    id: u32,
    /// The one that answered last comes first.
    managers: Vec<Caller>,
    last_report: Arc<LastReport>,
    reported: Totals,
    profiles_due: Instant,
    state: State,
}

impl Reporter {
    async fn run(&mut self, leaving: &CancellationToken) {
        // A report is never cancelled: one still in flight could arrive after the last one, and
        // put the agent back in the list.
        loop {
            let pause = self.report().await;
            if leaving.run_until_cancelled(sleep(pause)).await.is_none() {
                break;
            }
        }
        if matches!(self.state, State::Managed(_)) {
            self.report().await;
            sleep(NOTICE).await;
        }
    }

    /// Returns the pause until the next report.
    async fn report(&mut self) -> Duration {
        let report = self.compose();
        let mut cause = String::new();
        for _ in 0..self.managers.len() {
            match self.managers[0].call(&report).await {
                Ok(assignment) => return self.on_assignment(assignment),
                Err(error) => cause = error.to_string(),
            }
            self.managers.rotate_left(1);
        }
        *self.last_report.lock() = Contact::Failed(cause.clone());
        // Loads and prices that nobody renews would mislead new clients.
        self.replica.advert.change(|contents| {
            contents.managers_profiles = None;
            contents.tunnel_factors = Arc::default();
            contents.excess = None;
        });
        self.replica.advert.change_rescuers(|known| known.from_manager.clear());
        match &mut self.state {
            State::New => {
                warn!("cannot join the pool yet: {cause}");
                self.state = State::Unheard;
            }
            State::Unheard => {}
            State::Managed(setpoint) => {
                warn!("carrying on with the last list, without the manager: {cause}");
                self.state = State::Unmanaged(UnmanagedPrice::new(
                    report.price,
                    *setpoint,
                    self.config.grace,
                ));
            }
            State::Unmanaged(unmanaged) => self.replica.advert.change(|contents| {
                contents.base_price = unmanaged.on_report(&report);
                contents.tolerance = unmanaged.tolerance(&report);
            }),
        }
        RETRY
    }

    fn compose(&mut self) -> Report {
        let LocalReplica { advert, readiness, load, connections, challenges, .. } = &self.replica;
        let contents = advert.contents();
        let now = Instant::now();
        let held = connections.held_requests().max(self.reported.held);
        let totals =
            Totals { at: now, routed: load.meter.routed(), plain: load.meter.plain(), held };
        let before = std::mem::replace(&mut self.reported, totals);
        let wants_profiles = now >= self.profiles_due;
        if wants_profiles {
            self.profiles_due = now + PROFILE_PERIOD;
        }
        let has_balancer = self.config.has_agent_check || self.config.load_metrics.is_on();
        Report {
            agent: Some(self.id),
            serving: readiness.can_serve(),
            seconds: (now - before.at).as_secs_f64(),
            routed: totals.routed - before.routed,
            plain: totals.plain - before.plain,
            utilisation: load.utilisation(),
            known_utilisation: Some(load.known_utilisation()),
            capacity: load.capacity(),
            price: contents.base_price,
            surcharge: contents.surcharge,
            wants_prices: contents.has_readers(),
            // Inside TLS a client agent cannot mark its requests, but it does read the document.
            plain_follows: contents.has_readers() || has_balancer,
            rescuers: contents.rescuers.to_tell(),
            list_date: contents.list.date,
            profile: Some(self.replica.profile()),
            wants_profiles,
            tolerance: Some(contents.tolerance),
            held: totals.held - before.held,
            has_retired: connections.take_has_retired(),
            lacks_certificate: readiness.lacks_certificate(),
            challenges: challenges.own.lock().clone(),
            ..Report::new(self.identity.site.clone(), self.identity.url.clone())
        }
    }

    fn on_assignment(&mut self, assignment: Assignment) -> Duration {
        if !matches!(self.state, State::Managed(_)) {
            info!(manager = %self.managers[0].url(), site = self.identity.site, "reporting to the manager");
        }
        self.state = State::Managed(assignment.setpoint);
        *self.last_report.lock() = Contact::Accepted;
        *self.replica.challenges.from_manager.lock() = assignment.challenges;
        self.replica.advert.change_rescuers(|known| known.from_manager = assignment.rescuers);
        self.replica.advert.change(|contents| {
            if let Some(list) = assignment.list.filter(|list| list.date > contents.list.date) {
                info!(replicas = list.replicas.len(), "the replica list has changed");
                contents.list = Arc::new(ReplicaList { sticky: contents.list.sticky, ..list });
            }
            contents.base_price = assignment.price;
            contents.tolerance = assignment.tolerance;
            contents.is_drained = assignment.drained;
            contents.excess = assignment.excess;
            contents.tunnel_factors = Arc::new(assignment.tunnel_factors);
            if !assignment.profiles.is_empty() {
                contents.managers_profiles = Some(Arc::new(assignment.profiles));
            }
            let urls = contents.list.replicas.iter().map(|listed| listed.url.clone());
            contents.prices = Arc::new(urls.zip(assignment.prices).collect());
        });
        Duration::from_secs_f64(assignment.report_in.clamp(MIN_PAUSE, MAX_PAUSE))
    }
}
