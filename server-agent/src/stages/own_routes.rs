//! Answers what is meant for the agent itself, and not for the site.

use std::sync::Arc;

use fareway_shared::address::BaseUrl;
use fareway_shared::proxy::{Error, Fault, RequestBody, Upstreams};
use fareway_shared::well_known;
use http::{Method, Request};

use crate::peers::{GOSSIP_PATH, Peers};
use crate::pool::Advert;
use crate::request::{Context, Flow, Served, ServedBy, answer};
use crate::rescue::{Inbox, MESSAGE_PREFIX};

pub(crate) struct OwnRoutes {
    pub(crate) own_url: Option<BaseUrl>,
    pub(crate) advert: Arc<Advert>,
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
            let peers_prices = self.peers.table.lock().prices();
            answer(self.advert.document(self.own_url.as_ref(), &peers_prices))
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
