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
use crate::monitor::Metered;
use crate::{forwarded, local};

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
        let mut response = if request.uri().path() == well_known::PATH && request.method().is_safe()
        {
            agent.advert.document(agent.identity.as_ref().map(|identity| &identity.url))
        } else {
            agent.meter.count_request(routed);
            let response =
                self.serve(request, client).await.unwrap_or_else(|e| e.into_response(Self::NAME));
            response.map(|body| Metered::wrap(body, agent, routed))
        };
        if let Some(their_date) = their_date {
            agent.advert.write(response.headers_mut(), their_date);
            let hint = agent.queue.hint(arrived.elapsed());
            response.headers_mut().extend(hint.map(|hint| (REPLICA_LOAD, hint.field())));
        }
        response
    }
}

impl Front {
    pub(crate) fn new(agent: Arc<Agent>, connector: Connector) -> Self {
        Self { agent, upstreams: Upstreams::new(connector) }
    }

    async fn serve(
        &self,
        request: Request<Incoming>,
        client: Client,
    ) -> Result<Response<Body>, Error> {
        if request.method() == Method::CONNECT {
            return Err(Error::new(Fault::Denied, "this is not a forward proxy"));
        }
        let trusted =
            self.agent.trusted_proxies.iter().any(|network| network.contains(&client.ip()));
        let unwanted =
            |name: &HeaderName| is_replica_field(name) || !trusted && forwarded::is_claim(name);
        let mut exchange = Exchange::new(request, client.clone(), unwanted);
        if let Some(response) = exchange.stop_here() {
            return Ok(response);
        }
        let head = &mut exchange.head;
        // An absolute target only names the host (RFC 9112, section 3.2.2); it is never connected to.
        if let Some(authority) = head.uri.authority() {
            head.headers.insert(HOST, fields::value(authority.to_string()));
        }
        self.agent.via.add(&mut head.headers, head.version)?;
        forwarded::add(&mut head.headers, &client);
        local::serve(self, &exchange, &client).await
    }
}
