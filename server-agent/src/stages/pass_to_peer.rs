//! Passes a plain client to a peer while this replica is busy: through this agent, or by a
//! redirect.

use std::sync::Arc;
use std::time::Instant;

use fareway_formats::address::BaseUrl;
use fareway_formats::wire::{ListDate, LoadHint, REPLICA_DATE};
use fareway_proxy::{Answerer, Delivery, Error, Exchange, Fault, Upstreams};
use http::header::{AUTHORIZATION, COOKIE, UPGRADE};

use crate::load::Event;
use crate::peers::{Mode, PEER, Peer, Peers, Signer, affinity};
use crate::pool::LocalReplica;
use crate::request::{Context, Flow, Relay, Sender, Served, ServedBy, answer, hop_mark};

/// How many peers are tried by an agent that cannot serve the request itself. Any other tries one.
const TRIES_WITHOUT_FALLBACK: usize = 3;

pub(crate) struct PassToPeer {
    pub(crate) replica: LocalReplica,
    pub(crate) peers: Arc<Peers>,
    pub(crate) signer: Signer,
    pub(crate) upstreams: Upstreams,
}

impl PassToPeer {
    pub(crate) async fn run(&self, context: &Context, exchange: &Exchange) -> Flow<()> {
        let is_dispatcher = self.replica.readiness.is_dispatcher();
        // A client agent has chosen this replica, so only a dispatcher passes its request on.
        let may_pass = context.sender == Sender::Plain
            || context.sender == Sender::ClientAgent && is_dispatcher;
        if may_pass
            && matches!(self.peers.config.mode, Mode::Forward | Mode::Redirect)
            && let Some(served) = Box::pin(self.pass_on(context, exchange)).await?
        {
            self.replica.load.meter.count(Event::PassedOn);
            return answer(served);
        }
        if is_dispatcher {
            return Err(Error::new(Fault::Unavailable, "no peer can take the request").into());
        }
        Ok(())
    }

    /// Notes in a response from this replica that a session which it begins is here.
    pub(crate) fn on_response(&self, context: &Context, exchange: &Exchange, served: &mut Served) {
        if matches!(context.sender, Sender::Plain | Sender::Redirected)
            && matches!(self.peers.config.mode, Mode::Forward | Mode::Redirect)
            && let Some(own) = self.replica.url()
        {
            self.mark_session(exchange, served, own);
        }
    }

    fn mark_session(&self, exchange: &Exchange, served: &mut Served, replica: &BaseUrl) {
        if self.replica.advert.is_sticky() {
            affinity::write(&exchange.head.headers, served.response.headers_mut(), replica);
        }
    }

    /// The response, if the request should go to a peer and has. `None` leaves it to be served
    /// here.
    async fn pass_on(
        &self,
        context: &Context,
        exchange: &Exchange,
    ) -> Result<Option<Served>, Error> {
        let Some(rest) = self.replica.url().and_then(|own| own.strip(exchange.target())) else {
            return Ok(None);
        };
        let can_serve = self.replica.readiness.can_serve();
        for _ in 0..if can_serve { 1 } else { TRIES_WITHOUT_FALLBACK } {
            let Some(peer) = self.choose(context, exchange, can_serve) else { break };
            let target = peer.join(rest);
            // A gRPC client follows no redirect.
            if self.peers.config.mode == Mode::Redirect && !exchange.is_grpc() {
                let location = hop_mark::marked(&format!("{}{target}", peer.origin()));
                return Ok(Some(hop_mark::redirect(location).into()));
            }
            if let Some(mut served) = self.forward(context, exchange, &peer, &target).await? {
                self.mark_session(exchange, &mut served, &peer);
                return Ok(Some(served));
            }
        }
        Ok(None)
    }

    /// The peer that holds the client's session, or else the one that the load calls for.
    fn choose(&self, context: &Context, exchange: &Exchange, can_serve: bool) -> Option<BaseUrl> {
        let head = &exchange.head;
        let client = context.client.address();
        let is_sticky = self.replica.advert.is_sticky();
        // Behind a proxy that ends TLS, a request may be forwarded as it came, but its client must
        // not be sent out of TLS.
        let needs_tls = match self.peers.config.mode {
            Mode::Redirect => context.is_over_tls(exchange),
            _ => context.client.is_tls(),
        };
        let keeps_tls = |peer: &Peer| peer.url.origin().is_tls() || !needs_tls;
        if is_sticky && let Some(holder) = affinity::read(&head.headers) {
            let is_holder = |peer: &Peer| peer.url == holder && keeps_tls(peer);
            if let Some(peer) = self.peers.pick_steadily(client.ip(), is_holder) {
                return Some(peer);
            }
        }
        // After a redirect, the client would send neither its cookies nor its password.
        let is_personal =
            [COOKIE, AUTHORIZATION, UPGRADE].iter().any(|name| head.headers.contains_key(name));
        // A login's answer may be a token and no cookie, which could not be followed to a peer.
        let must_stay = exchange.is_bound() || is_sticky && (is_personal || !head.method.is_safe());
        match must_stay {
            true if self.replica.readiness.has_working_backend() => None,
            true => self.peers.pick_steadily(client.ip(), keeps_tls),
            _ if can_serve && is_personal && self.peers.config.mode == Mode::Redirect => None,
            _ => self.peers.pick(client, keeps_tls),
        }
    }

    /// The peer's response; `None` if the peer has failed and the request may be tried again.
    async fn forward(
        &self,
        context: &Context,
        exchange: &Exchange,
        peer: &BaseUrl,
        target: &str,
    ) -> Result<Option<Served>, Error> {
        let to = self.replica.destination_of(peer);
        let sending = self.upstreams.send(&to, target, exchange, |headers| {
            // The peer would take the client's own word for this agent's.
            if !context.is_trusted {
                headers.remove(|name| name == "priority");
            }
            headers.set(PEER, self.signer.sign(&exchange.head.headers));
            // Claiming the newest possible list gets the peer's load, without the list itself.
            headers.set(REPLICA_DATE, ListDate(u64::MAX).header_value());
        });
        let outcome = tokio::select! {
            outcome = sending => outcome,
            // A peer that is heard from is only slow, and may be at work on the request.
            () = self.peers.silence_of(peer), if exchange.only_reads() => return Ok(None),
        };
        let response = match outcome {
            Ok(reply) => reply.response,
            Err(error)
                if error.fault.is_client_fault() || error.fault == Fault::ResponseTimeout =>
            {
                return Err(error);
            }
            Err(error) => {
                self.peers.table.lock().on_failure(peer);
                let may_repeat = self.may_repeat(exchange, error.fault.into());
                return if may_repeat { Ok(None) } else { Err(error) };
            }
        };
        let delivery = Delivery::of(&response, || Answerer::Member);
        let has_failed = match response.status().as_u16() {
            502 => true,
            503 => !self.keeps_sessions(exchange),
            504 => delivery == Delivery::Unsent,
            _ => false,
        };
        if has_failed && self.may_repeat(exchange, delivery) {
            self.peers.table.lock().on_failure(peer);
            return Ok(None);
        }
        if self.peers.config.measure.is_requests()
            && let Some(hint) = LoadHint::read(response.headers())
        {
            self.peers.table.lock().on_load(Instant::now(), peer, hint.busy.into());
        }
        let relay = Relay {
            upstream: peer,
            prefix: self.replica.url().map_or("", BaseUrl::prefix),
            by: ServedBy::Agent,
            load: &self.replica.load,
            idle: self.upstreams.connector().timeouts.idle,
        };
        let response = relay.run(context, exchange, response)?;
        Ok(Some(Served { source: context.source(peer.origin(), target), ..response.into() }))
    }

    fn keeps_sessions(&self, exchange: &Exchange) -> bool {
        self.replica.advert.is_sticky() || exchange.is_bound()
    }

    /// A session is left only for a peer whose web server cannot be reached.
    fn may_repeat(&self, exchange: &Exchange, delivery: Delivery) -> bool {
        exchange.may_repeat(delivery)
            && (delivery == Delivery::Unsent || !self.keeps_sessions(exchange))
    }
}

#[cfg(test)]
mod tests {
    use fareway_proxy::Connector;

    use super::*;
    use crate::stages::testing::{answered, context, exchange, handed_on};

    #[tokio::test]
    async fn a_plain_client_is_redirected_once_and_never_away_from_its_cookies() {
        let replica = LocalReplica::first_of(&["http://a.test", "http://b.test/mirror"]);
        let peers = Peers::unheard(Mode::Redirect, &replica);
        peers.set_max_load(Some(0.0));
        peers.hear_of("http://b.test/mirror");
        let upstreams = Upstreams::new(Connector::default());
        let stage = PassToPeer { replica, signer: peers.signer(), peers, upstreams };
        let run =
            async |sender, headers| stage.run(&context(sender), &exchange("/page", headers)).await;

        let served = answered(run(Sender::Plain, &[]).await);
        assert_eq!(
            served.response.headers()["location"],
            "http://b.test/mirror/page?fareway-hop=1"
        );
        handed_on(run(Sender::Redirected, &[]).await);
        handed_on(run(Sender::ClientAgent, &[]).await);
        handed_on(run(Sender::Plain, &[("x-forwarded-proto", "https")]).await);
        handed_on(run(Sender::Plain, &[("forwarded", "for=a;Proto=\"https\", for=b")]).await);
        handed_on(run(Sender::Plain, &[("cookie", "session=1")]).await);
    }
}
