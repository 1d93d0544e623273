//! Drives the ledger: messages in, and the clock.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use fareway_shared::address::BaseUrl;
use fareway_shared::control::{Gate, Message, Offer, Report};
use fareway_shared::fields::ListDate;
use fareway_shared::program::Failure;
use fareway_shared::proxy::{
    Body, Client, Destination, Error, Exchange, Fault, Handler, Traffic, Upstreams,
};
use fareway_shared::status;
use http::{HeaderName, HeaderValue, Method, Request, Response};
use hyper::body::Incoming;
use parking_lot::Mutex;
use tokio::time::{Instant, MissedTickBehavior, interval, sleep_until};

use crate::keeper::{Keeper, Role};
use crate::ledger::Ledger;
use crate::orders::Order;
use crate::settings::Settings;

/// Time passes for the ledger in these steps only, so a pause of the manager's own does not
/// count as its members' silence.
const TICK: Duration = Duration::from_millis(100);
/// Marks a message that a follower has passed on, so that it goes no further.
const RELAYED: HeaderName = HeaderName::from_static("fareway-relayed");

pub(crate) struct Manager {
    pub(crate) ledger: Mutex<Ledger>,
    pub(crate) keeper: Keeper,
    pub(crate) traffic: Traffic,
    gate: Gate,
    community_gate: Gate,
    status_hosts: Mutex<Vec<String>>,
}

impl Manager {
    pub(crate) fn open(
        settings: &Settings,
        bound: SocketAddr,
        traffic: Traffic,
    ) -> Result<Self, Failure> {
        let (token, mut ledger) =
            (settings.token_file.clone().unwrap_or_default(), Ledger::new(settings.goals()));
        token.warn_if_weak();
        Ok(Self {
            keeper: Keeper::open(settings, bound, &mut ledger)?,
            ledger: Mutex::new(ledger),
            traffic,
            community_gate: Gate::new(
                settings.community_token_file.clone().unwrap_or(token.clone()),
            ),
            gate: Gate::new(token),
            status_hosts: Mutex::new(settings.status_host.clone()),
        })
    }

    pub(crate) fn reconfigure(&self, settings: &Settings) {
        self.ledger.lock().set_goals(settings.goals());
        settings.status_host.clone_into(&mut self.status_hosts.lock());
    }

    /// Never returns.
    pub(crate) async fn keep_time(&self) {
        let (mut ticks, mut last_round) = (interval(TICK), Instant::now());
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let next_round = last_round + self.ledger.lock().goals.interval;
            let is_round = tokio::select! {
                _ = ticks.tick() => false,
                () = sleep_until(next_round) => true,
            };
            if is_round {
                last_round = Instant::now();
            }
            match (self.keeper.role(), is_round) {
                (Role::Leader, true) => self.ledger.lock().step(),
                (Role::Leader, false) => self.ledger.lock().on_tick(TICK, ListDate::now()),
                _ => {}
            }
        }
    }

    async fn take_message(&self, request: Request<Incoming>, client: &Client) -> Response<Body> {
        match request.uri().path() {
            Report::PATH => {
                let act = async |report| self.ledger.lock().on_report(report, ListDate::now());
                self.gate.serve::<Report, _>(request, client, act).await
            }
            Offer::PATH => {
                let act = async |offer| self.ledger.lock().registry.on_offer(offer);
                self.community_gate.serve::<Offer, _>(request, client, act).await
            }
            _ => {
                let act = async |order| {
                    self.ledger.lock().on_order(order)?;
                    let stored = self.keeper.store(&self.ledger).await;
                    stored
                        .then_some(())
                        .ok_or("the change is in force, but cannot be stored; see the log".into())
                };
                self.gate.serve::<Order, _>(request, client, act).await
            }
        }
    }
}

/// One worker's handler.
pub(crate) struct Desk {
    pub(crate) manager: Arc<Manager>,
    pub(crate) upstreams: Upstreams,
}

impl Handler for Desk {
    const NAME: &str = "fareway-manager";

    async fn handle(self: Arc<Self>, request: Request<Incoming>, client: Client) -> Response<Body> {
        let (manager, path) = (&self.manager, request.uri().path());
        if request.method() != Method::POST
            || ![Report::PATH, Offer::PATH, Order::PATH].contains(&path)
        {
            let names = manager.status_hosts.lock().clone();
            return status::respond(&request, &names, &**manager);
        }
        let gate = if path == Offer::PATH { &manager.community_gate } else { &manager.gate };
        let outcome = match manager.keeper.role() {
            Role::Leader => Ok(manager.take_message(request, &client).await),
            // The leader will see this manager's address, and so cannot apply the loopback rule.
            _ if !gate.may_ask(&request, &client) => {
                Err(Error::new(Fault::Denied, "with no token, only this machine may ask"))
            }
            Role::Follower(leader) if !request.headers().contains_key(RELAYED) => {
                self.relay(&leader, request, client).await
            }
            _ => Err(Error::new(Fault::Unavailable, "there is no leader now")),
        };
        outcome.unwrap_or_else(|error| error.into_response(Self::NAME))
    }
}

impl Desk {
    /// The seals are the sender's and the leader's, and pass through untouched.
    async fn relay(
        &self,
        leader: &BaseUrl,
        request: Request<Incoming>,
        client: Client,
    ) -> Result<Response<Body>, Error> {
        let (to, mut exchange) = (
            Destination::anywhere(leader.origin().clone()),
            Exchange::new(request, client, |_| false),
        );
        exchange.head.headers.insert(RELAYED, HeaderValue::from_static("?1"));
        let mut reply =
            self.upstreams.send(&to, &leader.join(exchange.target()), &exchange, |_| ()).await?;
        exchange.finish(&mut reply.response, Duration::ZERO, |_| false)?;
        Ok(reply.response.map(Body::new))
    }
}
