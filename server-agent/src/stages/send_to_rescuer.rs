//! Sends a client to one of this site's rescuers, once the site has used up its own share.

use std::sync::Arc;

use fareway_proxy::Exchange;

use crate::load::{Event, Load};
use crate::pool::Advert;
use crate::request::{Context, Flow, Sender, Served, answer, hop_mark};
use crate::rescue::{Diversion, OriginSide, Treatment};

pub(crate) struct SendToRescuer {
    /// `None` for an agent in no community.
    pub(crate) origin: Option<Arc<OriginSide>>,
    pub(crate) advert: Arc<Advert>,
    pub(crate) load: Arc<Load>,
}

impl SendToRescuer {
    pub(crate) async fn run(&self, context: &Context, exchange: &Exchange) -> Flow<()> {
        let Some(origin) = &self.origin else { return Ok(()) };
        let meter = &self.load.meter;
        match origin.treat(exchange, self.diversion(context, exchange)).await {
            Treatment::Serve => Ok(()),
            Treatment::Overdrawn => {
                meter.count(Event::Overdrawn);
                Ok(())
            }
            Treatment::Redirect(url) => {
                meter.count(Event::Redirected);
                answer(hop_mark::redirect(url))
            }
            Treatment::TurnAway => answer(Served::turned_away(meter)),
        }
    }

    /// Learns from the backend's response which paths a rescuer could serve, and how large they
    /// are.
    pub(crate) fn on_response(&self, context: &Context, exchange: &Exchange, served: &mut Served) {
        if let Some(origin) = &self.origin {
            origin.on_response(exchange, &mut served.response, context.sender == Sender::Rescuer);
        }
    }

    fn diversion(&self, context: &Context, exchange: &Exchange) -> Diversion {
        match context.sender {
            // Rescuers have no certificate for the site, and a client must not be led out of TLS.
            _ if context.is_over_tls(exchange) => Diversion::None,
            Sender::Plain => Diversion::Redirect,
            Sender::ClientAgent if self.advert.is_sticky() => Diversion::None,
            Sender::ClientAgent if context.will_retry => Diversion::Retry,
            Sender::ClientAgent => Diversion::List,
            Sender::Redirected | Sender::Peer | Sender::Rescuer => Diversion::None,
        }
    }
}
