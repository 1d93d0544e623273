//! The path of every request through the manager: to the status routes, to the state if this
//! manager leads, or else on to the leader.

use std::sync::Arc;
use std::time::{Duration, Instant};

use fareway_formats::address::BaseUrl;
use fareway_formats::wire::ListDate;
use fareway_proxy::{Body, Client, Destination, Error, Exchange, Fault, Handler, Upstreams};
use fareway_support::control::{Message, Offer, Receiver, Report};
use fareway_support::status;
use http::{HeaderName, HeaderValue, Method, Request, Response};
use hyper::body::Incoming;
use parking_lot::Mutex;

use crate::state::State;
use crate::state::orders::Order;
use crate::status::Status;
use crate::storage::{Role, Storage};

/// Marks a message that a follower has passed on, so that it goes no further.
const RELAYED: HeaderName = HeaderName::from_static("fareway-relayed");

/// One worker's handler.
pub(crate) struct Api {
    pub(crate) state: Arc<Mutex<State>>,
    pub(crate) storage: Arc<Storage>,
    pub(crate) status: Arc<Status>,
    /// For reports and orders, and for the rescue registry, which may have a token of its own.
    pub(crate) receiver: Arc<Receiver>,
    pub(crate) community_receiver: Arc<Receiver>,
    pub(crate) upstreams: Upstreams,
}

impl Handler for Api {
    const NAME: &str = "fareway-manager";

    async fn handle(
        self: Arc<Self>,
        request: Box<Request<Incoming>>,
        client: Client,
    ) -> Response<Body> {
        let request = *request;
        let path = request.uri().path();
        if request.method() != Method::POST
            || ![Report::PATH, Offer::PATH, Order::PATH].contains(&path)
        {
            let names = self.status.hosts.lock().clone();
            return status::respond(&request, &names, &*self.status);
        }
        let receiver = if path == Offer::PATH { &self.community_receiver } else { &self.receiver };
        let outcome = match self.storage.role() {
            Role::Leader => Ok(self.take_message(receiver, request, &client).await),
            // The leader will see this manager's address, and so cannot apply the loopback rule.
            _ if !receiver.may_ask(&request, &client) => {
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

impl Api {
    async fn take_message(
        &self,
        receiver: &Receiver,
        request: Request<Incoming>,
        client: &Client,
    ) -> Response<Body> {
        match request.uri().path() {
            Report::PATH => {
                let act = async |report: Report| {
                    self.state.lock().on_report(report, ListDate::now(), Instant::now())
                };
                receiver.serve(request, client, act).await
            }
            Offer::PATH => {
                let act = async |offer: Offer| self.state.lock().registry.on_offer(offer);
                receiver.serve(request, client, act).await
            }
            _ => {
                receiver
                    .serve(request, client, |order| self.storage.carry_out(&self.state, order))
                    .await
            }
        }
    }

    /// The seals are the sender's and the leader's, and pass through untouched.
    async fn relay(
        &self,
        leader: &BaseUrl,
        request: Request<Incoming>,
        client: Client,
    ) -> Result<Response<Body>, Error> {
        let to = Destination::anywhere(leader.origin().clone());
        let mut exchange = Exchange::new(request, client, |_| false);
        exchange.head.headers.insert(RELAYED, HeaderValue::from_static("?1"));
        let mut reply =
            self.upstreams.send(&to, &leader.join(exchange.target()), &exchange, |_| ()).await?;
        exchange.finish(&mut reply.response, Duration::ZERO, |_| false)?;
        Ok(reply.response.map(Body::new))
    }
}
