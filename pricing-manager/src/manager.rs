//! Drives the ledger: messages in, the clock, and the store.

use std::sync::Arc;
use std::time::Duration;

use fareway_shared::control::{Gate, Message, Offer, Report};
use fareway_shared::fields::ListDate;
use fareway_shared::program::{self, Failure};
use fareway_shared::proxy::{Body, Client, Handler, Traffic};
use fareway_shared::status;
use fareway_shared::store::Store;
use http::{Method, Request, Response};
use hyper::body::Incoming;
use parking_lot::Mutex;
use tokio::time::{MissedTickBehavior, interval, sleep};

use crate::ledger::Ledger;
use crate::orders::Order;
use crate::settings::Settings;
use crate::stored::{self, Stored};

/// Time passes for the ledger in these steps only, so a pause of the manager's own does not
/// count as its members' silence.
const TICK: Duration = Duration::from_millis(100);
const STORE_PERIOD: Duration = Duration::from_millis(500);
const STORE_RETRY: Duration = Duration::from_secs(30);

pub(crate) struct Manager {
    pub(crate) ledger: Mutex<Ledger>,
    pub(crate) traffic: Traffic,
    gate: Gate,
    community_gate: Gate,
    store: Store,
    /// Held while writing, so that an older state cannot overtake a newer one.
    last_stored: tokio::sync::Mutex<Stored>,
    status_hosts: Vec<String>,
}

impl Manager {
    pub(crate) fn open(settings: &Settings, traffic: Traffic) -> Result<Self, Failure> {
        let path = program::state_dir(settings.state_dir.as_ref())?.join(stored::FILE);
        let (store, stored) = Store::open::<Stored>(path, stored::FORMAT);
        let token = settings.token_file.clone().unwrap_or_default();
        token.warn_if_weak();
        Ok(Self {
            ledger: Mutex::new(stored.clone().into_ledger(settings.goals())),
            traffic,
            community_gate: Gate::new(
                settings.community_token_file.clone().unwrap_or(token.clone()),
            ),
            gate: Gate::new(token),
            store,
            last_stored: stored.into(),
            status_hosts: settings.status_host.clone(),
        })
    }

    /// Never returns.
    pub(crate) async fn keep_time(&self) {
        let (mut ticks, mut rounds) = (interval(TICK), interval(self.ledger.lock().goals.interval));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        rounds.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                _ = ticks.tick() => self.ledger.lock().on_tick(TICK, ListDate::now()),
                _ = rounds.tick() => self.ledger.lock().step(),
            }
        }
    }

    /// Never returns.
    pub(crate) async fn keep_stored(&self) {
        loop {
            sleep(if self.store().await { STORE_PERIOD } else { STORE_RETRY }).await;
        }
    }

    /// Stores the ledger if it has changed. Returns whether the store is up to date.
    pub(crate) async fn store(&self) -> bool {
        let mut last_stored = self.last_stored.lock().await;
        let stored = Stored::of(&self.ledger.lock());
        let current = stored == *last_stored || self.store.save(stored.clone()).await;
        if current {
            *last_stored = stored;
        }
        current
    }
}

/// One worker's handler.
pub(crate) struct Desk(pub(crate) Arc<Manager>);

impl Handler for Desk {
    const NAME: &str = "fareway-manager";

    async fn handle(self: Arc<Self>, request: Request<Incoming>, client: Client) -> Response<Body> {
        let manager = &self.0;
        match (request.method(), request.uri().path()) {
            (&Method::POST, Report::PATH) => {
                let act = async |report| manager.ledger.lock().on_report(report, ListDate::now());
                manager.gate.serve::<Report, _>(request, &client, act).await
            }
            (&Method::POST, Order::PATH) => {
                let act = async |order| {
                    manager.ledger.lock().on_order(order)?;
                    let stored = manager.store().await && manager.store.is_writable();
                    stored
                        .then_some(())
                        .ok_or("the change is in force, but cannot be stored; see the log".into())
                };
                manager.gate.serve::<Order, _>(request, &client, act).await
            }
            (&Method::POST, Offer::PATH) => {
                let act = async |offer| manager.ledger.lock().registry.on_offer(offer);
                manager.community_gate.serve::<Offer, _>(request, &client, act).await
            }
            _ => status::respond(&request, &manager.status_hosts, &**manager),
        }
    }
}
