//! Serves the clients of another site, which this agent is rescuing. No later stage sees them.

use std::sync::Arc;

use fareway_formats::wire::{self, ListDate, REPLICA_DATE, REPLICA_DISCOUNT, is_replica_header};
use fareway_proxy::{Body, Exchange, RequestBody, Upstreams, body};
use http::{HeaderName, Request, Response, StatusCode};

use crate::request::{Context, Flow, Served, ServedBy, answer, forwarded, hop_mark};
use crate::rescue::{Guest, RESCUE, RescuerSide};

pub(crate) struct ServeGuest {
    pub(crate) rescuer: Option<Arc<RescuerSide>>,
    pub(crate) upstreams: Upstreams,
}

impl ServeGuest {
    pub(crate) async fn run<B: RequestBody>(
        &self,
        context: &Context,
        request: Box<Request<B>>,
    ) -> Flow<Box<Request<B>>> {
        if let Some(rescuer) = &self.rescuer
            && let Some(guest) = rescuer.guest_of(request.headers(), &context.client)
        {
            let response = Box::pin(self.serve(rescuer, guest, context, *request)).await;
            return answer(Served::new(response, ServedBy::Rescuer));
        }
        Ok(request)
    }

    async fn serve(
        &self,
        rescuer: &RescuerSide,
        guest: Guest,
        context: &Context,
        request: Request<impl RequestBody>,
    ) -> Response<Body> {
        let has_agent = context.held_list.is_some();
        let unwanted = |name: &HeaderName| {
            is_replica_header(name) || forwarded::is_claim(name) || name == RESCUE
        };
        let exchange = Exchange::new(request, context.client.clone(), unwanted);
        let price = guest.price();
        let mut response = match rescuer.serve(&guest, &exchange, &self.upstreams).await {
            Some(response) => response,
            // A client agent tries another replica by itself.
            None if has_agent && !guest.by_name => {
                body::text(StatusCode::MISDIRECTED_REQUEST, "ask the origin\n")
            }
            None => hop_mark::redirect(hop_mark::marked(&guest.url_at_origin(exchange.target()))),
        };
        if has_agent {
            // With no date, a client that came by the site's name would drop the site's list.
            response.headers_mut().insert(REPLICA_DATE, ListDate::default().header_value());
            response.headers_mut().insert(REPLICA_DISCOUNT, wire::write_price(price));
        }
        response
    }
}
