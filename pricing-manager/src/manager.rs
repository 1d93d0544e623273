//! Drives the ledger: messages in, the clock, and the store.

use std::sync::Arc;
use std::time::Duration;

use fareway_shared::control::{Gate, Message, Report};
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
    store: Store,
    last_stored: Mutex<Stored>,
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
            gate: Gate::new(token),
            store,
            last_stored: Mutex::new(stored),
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
        let stored = Stored::of(&self.ledger.lock());
        let unchanged = stored == *self.last_stored.lock();
        let current = unchanged || self.store.save(stored.clone()).await;
        if current {
            *self.last_stored.lock() = stored;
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
            _ => status::respond(&request, &manager.status_hosts, &**manager),
        }
    }
}
