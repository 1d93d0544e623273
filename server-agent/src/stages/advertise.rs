//! Adds the headers that client agents and balancers route by: the list, the price and the load.

use std::sync::Arc;

use fareway_formats::wire::{LoadHint, REPLICA_DISCOUNT, REPLICA_LOAD};
use fareway_proxy::{RequestMark, shared_cache};
use http::HeaderValue;
use http::header::CONNECTION;

use crate::load::Load;
use crate::peers::Peers;
use crate::pool::Advert;
use crate::pool::balancers::LoadMetrics;
use crate::request::{Caching, Context, HeldList, Served, ServedBy};

pub(crate) struct Advertise {
    pub(crate) advert: Arc<Advert>,
    pub(crate) load: Arc<Load>,
    pub(crate) load_metrics: Arc<LoadMetrics>,
    pub(crate) peers: Arc<Peers>,
}

impl Advertise {
    pub(crate) fn run(&self, context: &Context, served: &mut Served) {
        // Another site's clients must not learn this site's list.
        if served.by == ServedBy::Rescuer {
            return;
        }
        self.load_metrics.write(served.response.headers_mut());
        let Some(HeldList { date, method, host, target, caching }) = &context.held_list else {
            return;
        };
        if served.by == ServedBy::Agent {
            let target = target.as_ref().map_or("/", |target| target.as_str());
            let mark = || RequestMark::of(method, host.as_ref(), target);
            RequestMark::sign(served.response.headers_mut(), mark);
        }
        if *caching != Caching::Never && shared_cache::may_be_stored(&served.response) {
            if *caching == Caching::Likely {
                return;
            }
            shared_cache::add_vary(served.response.headers_mut());
        }
        let headers = served.response.headers_mut();
        self.advert.write(headers, *date, host.as_ref().and_then(|host| host.to_str().ok()));
        if self.peers.on_client_agent(&context.client) {
            // The client opened this connection to a peer, which handed it here as packets. It
            // would credit our price and load to that peer, so they are left out. Closing makes it
            // connect again, and by then the peer has been told not to hand this client off.
            headers.remove(REPLICA_DISCOUNT);
            headers.insert(CONNECTION, HeaderValue::from_static("close"));
        } else if let Some(hint) =
            self.load.hint(context.class, context.arrived, served.queue_guard.as_ref())
        {
            let hint = LoadHint { tolerance: self.advert.tolerance(), ..hint };
            headers.insert(REPLICA_LOAD, hint.header_value());
        }
    }
}

#[cfg(test)]
mod tests {
    use fareway_formats::wire::{ListDate, REPLICA_DATE};
    use http::Response;

    use super::*;
    use crate::peers::Mode;
    use crate::pool::LocalReplica;
    use crate::request::Sender;
    use crate::stages::testing::context;

    #[test]
    fn only_this_sites_client_agents_get_the_headers_and_only_a_stale_one_the_list() {
        let replica = LocalReplica::first_of(&["http://a.test", "http://b.test"]);
        let stage = Advertise {
            peers: Peers::unheard(Mode::Local, &replica),
            advert: replica.advert,
            load: replica.load,
            load_metrics: Arc::default(),
        };
        let headers = |date: Option<ListDate>, by| {
            let held_list = date.map(|date| HeldList {
                date,
                method: http::Method::GET,
                host: None,
                target: None,
                caching: Caching::Never,
            });
            let mut served = Served::new(Response::default(), by);
            stage.run(&Context { held_list, ..context(Sender::ClientAgent) }, &mut served);
            served.response.into_parts().0.headers
        };
        let stale = Some(ListDate::default());
        assert!(headers(None, ServedBy::Backend).is_empty());
        assert!(headers(stale, ServedBy::Rescuer).is_empty());
        let with_list = headers(stale, ServedBy::Backend);
        assert!(format!("{with_list:?}").contains("b.test"));
        let current = headers(ListDate::read(&with_list), ServedBy::Backend);
        assert_eq!(Vec::from_iter(current.keys()), [&REPLICA_DATE, &REPLICA_DISCOUNT]);
    }
}
