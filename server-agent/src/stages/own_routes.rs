//! Answers what is meant for the agent itself, and not for the site.

use std::sync::Arc;

use fareway_formats::well_known;
use fareway_proxy::{Error, Fault, RequestBody, Upstreams};
use http::{Method, Request};

use crate::acme::{self, Spreader};
use crate::peers::{GOSSIP_PATH, Peers};
use crate::pool::LocalReplica;
use crate::request::{Context, Flow, Served, ServedBy, answer};
use crate::rescue::{Inbox, MESSAGE_PREFIX};

pub(crate) struct OwnRoutes {
    pub(crate) replica: LocalReplica,
    pub(crate) spreader: Spreader,
    pub(crate) peers: Arc<Peers>,
    pub(crate) inbox: Option<Arc<Inbox>>,
    pub(crate) upstreams: Upstreams,
}

impl OwnRoutes {
    pub(crate) async fn run<B: RequestBody>(
        &self,
        context: &Context,
        request: Box<Request<B>>,
    ) -> Flow<Box<Request<B>>> {
        let path = request.uri().path();
        if request.method() == Method::CONNECT {
            Err(Error::new(Fault::Denied, "this is not a forward proxy").into())
        } else if path == well_known::PATH && request.method().is_safe() {
            let LocalReplica { advert, connections, .. } = &self.replica;
            if request.uri().query() == Some(well_known::UNLISTED_QUERY) {
                connections.on_unlisted(context.arrived, context.client.ip());
            }
            let gossiped = self.peers.table.lock().conditions();
            let document = advert.document(self.replica.url(), self.replica.condition(), &gossiped);
            answer(Served::new(document, ServedBy::Nobody))
        } else if let Some(token) = path.strip_prefix(acme::CHALLENGE_PREFIX)
            && let Some(response) = self.spreader.answer_authority(token)
        {
            answer(response)
        } else if path.ends_with(acme::PEER_PATH) {
            answer(self.spreader.answer_peer(request.headers()))
        } else if path.ends_with(GOSSIP_PATH) {
            let response = self.peers.answer_gossip(&request, &context.client);
            // A line each second for each peer would drown the access log.
            let by =
                if response.status().is_success() { ServedBy::Nobody } else { ServedBy::Agent };
            answer(Served::new(response, by))
        } else if let Some(inbox) = self.inbox.as_ref().filter(|_| path.starts_with(MESSAGE_PREFIX))
        {
            answer(Box::pin(inbox.take(*request, &context.client, &self.upstreams)).await)
        } else {
            Ok(request)
        }
    }
}
