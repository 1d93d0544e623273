//! The path of a request through the agent.

use std::sync::Arc;
use std::time::Instant;

use fareway_shared::fields::{self, ListDate, REPLICA_DATE, REPLICA_LOAD, is_replica_field};
use fareway_shared::proxy::{Body, Client, Connector, Error, Exchange, Fault, Handler, Upstreams};
use fareway_shared::well_known;
use http::header::HOST;
use http::{HeaderName, Method, Request, Response};
use hyper::body::Incoming;

use crate::agent::Agent;
use crate::forwarded;
use crate::local::Local;
use crate::monitor::{Metered, Visit};

/// A response, with what the agent's records need to know of it.
pub(crate) struct Served {
    pub(crate) response: Response<Body>,
    pub(crate) visit: Option<Visit>,
    /// The URL that it came from, if the access log is on.
    pub(crate) source: Option<String>,
}

impl From<Response<Body>> for Served {
    fn from(response: Response<Body>) -> Self {
        Self { response, visit: None, source: None }
    }
}

/// One worker's handler.
pub(crate) struct Front {
    pub(crate) agent: Arc<Agent>,
    pub(crate) upstreams: Upstreams,
}

impl Handler for Front {
    const NAME: &str = "fareway-server";

    async fn handle(self: Arc<Self>, request: Request<Incoming>, client: Client) -> Response<Body> {
        let (agent, arrived) = (&self.agent, Instant::now());
        // A date that cannot be read still marks a client agent, which then gets the list.
        let routed = request.headers().contains_key(REPLICA_DATE);
        let their_date = routed.then(|| ListDate::read(request.headers()).unwrap_or_default());
        let logged =
            agent.access_log.is_on().then(|| format!("{} {}", request.method(), request.uri()));
        let Served { mut response, visit, source } =
            if request.uri().path() == well_known::PATH && request.method().is_safe() {
                agent.advert.document(agent.identity.as_ref().map(|identity| &identity.url)).into()
            } else {
                agent.meter.count_request(routed);
                self.serve(request, &client)
                    .await
                    .unwrap_or_else(|e| e.into_response(Self::NAME).into())
            };
        if let Some(their_date) = their_date {
            agent.advert.write(response.headers_mut(), their_date);
            let hint = agent.queue.hint(arrived.elapsed());
            response.headers_mut().extend(hint.map(|hint| (REPLICA_LOAD, hint.field())));
        }
        if let Some(request) = logged {
            agent.access_log.write(
                client.ip(),
                &request,
                response.status(),
                source.as_deref(),
                arrived.elapsed(),
            );
        }
        Metered::wrap(response, agent, routed, visit)
    }
}

impl Front {
    pub(crate) fn new(agent: Arc<Agent>, connector: Connector) -> Self {
        Self { agent, upstreams: Upstreams::new(connector) }
    }

    async fn serve(&self, request: Request<Incoming>, client: &Client) -> Result<Served, Error> {
        if request.method() == Method::CONNECT {
            return Err(Error::new(Fault::Denied, "this is not a forward proxy"));
        }
        let trusted =
            self.agent.trusted_proxies.iter().any(|network| network.contains(&client.ip()));
        let unwanted =
            |name: &HeaderName| is_replica_field(name) || !trusted && forwarded::is_claim(name);
        let mut exchange = Exchange::new(request, client.clone(), unwanted);
        if let Some(response) = exchange.stop_here() {
            return Ok(response.into());
        }
        let head = &mut exchange.head;
        // An absolute target only names the host (RFC 9112, section 3.2.2); it is never connected to.
        if let Some(authority) = head.uri.authority() {
            head.headers.insert(HOST, fields::value(authority.to_string()));
        }
        self.agent.via.add(&mut head.headers, head.version)?;
        forwarded::add(&mut head.headers, client);
        Local { front: self, exchange: &exchange, client }.serve().await
    }
}
