//! Sends a new client agent to the rest of the list while the backend is busy or down.
//!
//! Until a client agent has the list, it sends all its requests to the one replica that it knows.
//! A short refusal brings it the list at once, where an answer would first have to queue. A client
//! agent that knows of a rescuer makes the same offer to ask again, and is treated alike.

use std::sync::Arc;

use fareway_proxy::Fault;

use crate::backend::Readiness;
use crate::load::{Event, Load};
use crate::pool::Advert;
use crate::request::{Context, Flow, PROXY_NAME, Served, answer};

pub(crate) struct TurnAway {
    pub(crate) load: Arc<Load>,
    pub(crate) advert: Arc<Advert>,
    pub(crate) readiness: Arc<Readiness>,
}

impl TurnAway {
    pub(crate) fn run(&self, context: &Context) -> Flow<()> {
        if !(context.will_retry && self.advert.offers_choice()) {
            return Ok(());
        }
        let load = &self.load;
        if load.gate.state().proven_wait() > 0.0 {
            return answer(Served::turned_away(&load.meter));
        }
        if load.queue.is_busy() || self.readiness.is_backend_down() {
            // Neither proves overload, so this must not raise the price.
            load.meter.count(Event::HandedBack);
            return answer(Fault::Overloaded.bare_response(PROXY_NAME));
        }
        Ok(())
    }
}
