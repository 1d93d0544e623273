//! Turns a client's request into one that can be sent upstream: without the headers that only
//! agents may set, and with `Via` and the client's address.

use std::sync::Arc;

use fareway_formats::wire::is_replica_header;
use fareway_proxy::{Exchange, RequestBody, Via};
use http::{HeaderName, Request};

use crate::peers::PEER;
use crate::request::{Context, Flow, Sender, answer};
use crate::request::{client_certificate, forwarded};
use crate::rescue::RESCUE;

pub(crate) struct Prepare {
    pub(crate) via: Arc<Via>,
}

impl Prepare {
    pub(crate) fn run(
        &self,
        context: &Context,
        request: Request<impl RequestBody>,
    ) -> Flow<Exchange> {
        let Context { client, sender, is_trusted, is_https, .. } = context;
        let unwanted = |name: &HeaderName| {
            is_replica_header(name)
                || name == PEER
                || name == RESCUE
                || !is_trusted && forwarded::is_claim(name)
        };
        let mut exchange = Exchange::new(request, client.clone(), unwanted);
        if let Some(response) = exchange.apply_max_forwards() {
            return answer(response);
        }
        self.via.add(&mut exchange.head.headers, exchange.head.version)?;
        // A peer has already added the client. To the backend, all of a site's agents are one hop.
        if *sender != Sender::Peer {
            forwarded::add(&mut exchange.head.headers, client, *is_https);
            client_certificate::add(&mut exchange.head.headers, client);
        }
        Ok(exchange)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::stages::testing::{context, get, handed_on};

    #[test]
    fn the_scheme_in_a_trusted_proxys_forwarded_reaches_the_older_header() {
        let stage = Prepare { via: Arc::new(Via::unique()) };
        for (is_trusted, expected) in [(true, "https"), (false, "http")] {
            let request = get("/", &[("forwarded", "for=203.0.113.1;proto=https")]);
            let context = Context { is_trusted, ..context(Sender::Plain) };
            assert_eq!(
                handed_on(stage.run(&context, request)).head.headers["x-forwarded-proto"],
                expected
            );
        }
    }

    #[test]
    fn only_a_trusted_proxy_or_a_peer_may_name_an_earlier_client() {
        let stage = Prepare { via: Arc::new(Via::unique()) };
        let clients = |sender, is_trusted| {
            let request = get("/", &[("x-forwarded-for", "203.0.113.1")]);
            let context = Context { is_trusted, ..context(sender) };
            handed_on(stage.run(&context, request)).head.headers["x-forwarded-for"].clone()
        };
        assert_eq!(clients(Sender::Plain, false), "192.0.2.7");
        assert_eq!(clients(Sender::Peer, true), "203.0.113.1");
        assert_eq!(clients(Sender::Plain, true), "203.0.113.1, 192.0.2.7");
    }
}
