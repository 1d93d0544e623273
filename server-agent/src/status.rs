//! The admin port, and the server agent's state at one moment.

use std::sync::Arc;
use std::time::Duration;

use fareway_shared::address::BaseUrl;
use fareway_shared::fields::ReplicaList;
use fareway_shared::proxy::{Body, Client, Handler, Traffic};
use fareway_shared::status::{self, Observed};
use http::{Request, Response};
use hyper::body::Incoming;
use serde::Serialize;

use crate::agent::Agent;
use crate::front::Front;

pub(crate) struct Admin(pub(crate) Arc<Agent>);

impl Handler for Admin {
    const NAME: &str = Front::NAME;

    async fn handle(self: Arc<Self>, request: Request<Incoming>, _: Client) -> Response<Body> {
        status::respond(&request, &self.0.status_hosts, &*self.0)
    }
}

#[derive(Serialize)]
pub(crate) struct Snapshot {
    site: Option<String>,
    url: Option<BaseUrl>,
    list: Arc<ReplicaList>,
    discount: f64,
    surcharge: f64,
    requests_per_second: f64,
    bytes_per_second: f64,
    capacity: Option<f64>,
    utilisation: f64,
    backend: BackendView,
}

#[derive(Serialize)]
struct BackendView {
    url: Option<BaseUrl>,
    waiting: u32,
    service_ms: Option<f64>,
    slots: Option<u32>,
}

impl Observed for Agent {
    const PROGRAM: &str = "server-agent";
    type Snapshot = Snapshot;

    fn traffic(&self) -> &Traffic {
        &self.traffic
    }

    fn snapshot(&self) -> Snapshot {
        let (terms, rates, hint) =
            (self.advert.terms(), self.meter.rates(), self.queue.hint(Duration::ZERO));
        Snapshot {
            site: self.identity.as_ref().map(|identity| identity.site.clone()),
            url: self.identity.as_ref().map(|identity| identity.url.clone()),
            list: terms.list,
            discount: terms.discount,
            surcharge: terms.surcharge,
            requests_per_second: rates.requests,
            bytes_per_second: rates.bytes,
            capacity: self.capacity(),
            utilisation: self.utilisation(),
            backend: BackendView {
                url: self.backend.as_ref().map(|backend| backend.url.clone()),
                waiting: self.queue.waiting(),
                service_ms: hint.map(|hint| hint.service * 1e3),
                slots: hint.and_then(|hint| hint.slots),
            },
        }
    }

    fn trouble(&self) -> Option<&'static str> {
        self.unfit()
    }
}
