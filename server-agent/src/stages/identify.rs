//! Finds out who sent a request, and makes its context.

use std::sync::Arc;
use std::time::Instant;

use fareway_formats::wire::{self, ListDate, REPLICA_DATE, REPLICA_RETRY, REPLICA_SCHEME};
use fareway_proxy::{Client, Notes, grpc, headers, shared_cache};
use fareway_routing::Class;
use http::header::{HOST, UPGRADE};
use http::{HeaderMap, Method, Request};

use crate::load::{Claim, Priority};
use crate::peers::Signer;
use crate::request::forwarded::{self, TrustedProxies};
use crate::request::priority::{self, CurrentPriorities};
use crate::request::{Caching, Context, HeldList, Sender, hop_mark};
use crate::rescue::{OriginSide, RESCUE};

pub(crate) struct Identify {
    pub(crate) signer: Signer,
    pub(crate) origin: Option<Arc<OriginSide>>,
    pub(crate) trusted_proxies: Arc<TrustedProxies>,
    pub(crate) priorities: Arc<CurrentPriorities>,
}

impl Identify {
    pub(crate) fn run<B>(&self, request: &mut Request<B>, client: Client) -> Context {
        let arrived = Instant::now();
        // An absolute target only names the host (RFC 9112, section 3.2.2), and is not dialled.
        if let Some(authority) = request.uri().authority().map(ToString::to_string) {
            request.headers_mut().insert(HOST, wire::value(authority));
        }
        let was_redirected = hop_mark::take(request.uri_mut());
        let headers = request.headers();
        let sender = self.sender(headers, &client, was_redirected);
        let trusted = self.trusted_proxies.load();
        let is_trusted =
            sender == Sender::Peer || trusted.iter().any(|network| network.contains(&client.ip()));
        let user = is_trusted.then(|| forwarded::first_untrusted(headers, &trusted)).flatten();
        // Through a cache, the claim could get a redirect to HTTPS stored under the HTTPS address.
        let was_plain =
            || headers::has(headers, REPLICA_SCHEME) && !shared_cache::is_via_cache(headers);
        Context {
            is_https: match sender {
                Sender::Peer => forwarded::is_https(headers),
                Sender::ClientAgent => client.is_tls() && !was_plain(),
                _ => client.is_tls(),
            },
            claim: Claim::new(
                self.priority(request, sender, is_trusted),
                user.unwrap_or(client.ip()),
            ),
            client,
            arrived,
            sender,
            is_trusted,
            class: Class::of(request.method().as_str(), request.uri().path()),
            only_reads: request.method().is_safe() && !headers::has(headers, UPGRADE),
            is_grpc: grpc::is_call(request),
            is_gathered: false,
            held_list: held_list(request, sender),
            will_retry: sender == Sender::ClientAgent && headers::has(headers, REPLICA_RETRY),
            is_logged: Notes::of(request.extensions()).is_some(),
        }
    }

    fn priority<B>(&self, request: &Request<B>, sender: Sender, is_trusted: bool) -> Priority {
        if sender == Sender::Rescuer {
            return Priority::RESCUE;
        }
        let stated = || is_trusted.then(|| priority::of_header(request.headers())).flatten();
        self.priorities
            .load()
            .of_path(request.uri().path())
            .or_else(stated)
            .unwrap_or(Priority::USUAL)
    }

    fn sender(&self, headers: &HeaderMap, client: &Client, was_redirected: bool) -> Sender {
        if self.signer.verify(headers, client.ip().is_loopback()) {
            Sender::Peer
        } else if headers::has(headers, REPLICA_DATE) {
            Sender::ClientAgent
        } else if self.origin.as_ref().is_some_and(|origin| origin.is_rescuers_fetch(headers)) {
            Sender::Rescuer
        } else if was_redirected || headers::has(headers, RESCUE) {
            // A rescuer whose rescue has just ended counts as redirected, so that its fetch is not
            // sent to another rescuer.
            Sender::Redirected
        } else {
            Sender::Plain
        }
    }
}

fn held_list<B>(request: &Request<B>, sender: Sender) -> Option<HeldList> {
    let headers = request.headers();
    headers::has(headers, REPLICA_DATE).then(|| HeldList {
        // A date that cannot be read still marks a client agent, which then gets the list.
        date: ListDate::read(headers).unwrap_or_default(),
        method: request.method().clone(),
        host: headers.get(HOST).cloned(),
        target: request.uri().path_and_query().cloned(),
        caching: match *request.method() {
            Method::GET | Method::HEAD if sender == Sender::Peer => Caching::Never,
            Method::GET | Method::HEAD if shared_cache::is_via_cache(headers) => Caching::Likely,
            Method::GET | Method::HEAD => Caching::Possible,
            _ => Caching::Never,
        },
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::stages::testing::{client, get};

    fn stage() -> Identify {
        Identify {
            signer: Signer::default(),
            origin: None,
            trusted_proxies: Arc::default(),
            priorities: Arc::default(),
        }
    }

    #[test]
    fn only_a_trusted_proxy_may_state_a_priority_or_name_the_client() {
        let stage = stage();
        let headers =
            [("priority", "u=0"), ("x-forwarded-for", "10.0.0.1, 203.0.113.1, 192.0.2.9")];
        let claim = || stage.run(&mut get("/", &headers), client()).claim;
        assert_eq!(claim(), Claim::new(Priority::USUAL, client().ip()));
        stage.trusted_proxies.store(Arc::new(vec!["192.0.2.0/24".parse().unwrap()]));
        assert_eq!(claim(), Claim::new(Priority::of_urgency(0), [203, 0, 113, 1].into()));
    }

    #[test]
    fn senders_are_told_apart_and_a_stranger_cannot_pass_for_a_peer() {
        let stage = stage();
        let sender = |target, headers| stage.run(&mut get(target, headers), client()).sender;
        assert_eq!(sender("/", &[]), Sender::Plain);
        assert_eq!(sender("/?fareway-hop=1", &[]), Sender::Redirected);
        assert_eq!(sender("/", &[("replica-date", "unreadable")]), Sender::ClientAgent);
        let signature = stage.signer.sign(&HeaderMap::new());
        let signed = [("fareway-peer", signature.to_str().unwrap())];
        assert_eq!(sender("/", &signed), Sender::Plain);
        let local = Client::unconnected(([127, 0, 0, 1], 4000).into());
        assert_eq!(stage.run(&mut get("/", &signed), local).sender, Sender::Peer);
    }
}
