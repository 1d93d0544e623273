//! Refuses a request that the link has no room for, and makes one wait for the backend or refuses it.

use std::sync::Arc;

use fareway_proxy::{Error, Exchange, Fault, grpc};
use fareway_routing::Class;

use crate::load::{Entry, Event, Load, Permit};
use crate::request::{Context, Flow, Route, Served, answer};

pub(crate) struct Admit {
    pub(crate) load: Arc<Load>,
}

/// Holds a request's room at the backend until it is answered.
pub(crate) struct Admitted(Option<Permit>);

impl Admit {
    pub(crate) async fn run(
        &self,
        context: &Context,
        exchange: &Exchange,
        route: &Route<'_>,
    ) -> Flow<Admitted> {
        if let Some(link) = &self.load.link
            && !link.admits(context.claim, context.only_reads)
        {
            return answer(Served::link_full(context, link, &self.load.meter));
        }
        let mut has_waited = false;
        let permit =
            match class_at_gate(context, route).map(|c| self.load.gate.enter(c, context.claim)) {
                Some(Entry::Now(permit)) => Some(permit),
                Some(Entry::Later(turn)) => {
                    has_waited = self.load.gate.state().is_proven;
                    Some(turn.await.map_err(|_| self.refuse())?)
                }
                None => None,
            };
        if has_waited {
            self.load.meter.count(Event::Queued);
        }
        // A streamed upload goes at its client's pace, which says nothing of the backend. Most gRPC
        // calls come whole at once, and the others look like long polls.
        let permit =
            permit.filter(|_| !exchange.has_body() || context.is_gathered || context.is_grpc);
        Ok(Admitted(permit))
    }

    fn refuse(&self) -> Error {
        self.load.meter.count(Event::Refused);
        Error::new(Fault::Overloaded, "the backend is overloaded")
    }
}

/// `None` for a lighter version that has room, which must not queue behind the full one.
fn class_at_gate(context: &Context, route: &Route<'_>) -> Option<Class> {
    match route {
        Route::Mapped(ranking)
            if let Some(version) = ranking.versions.first().filter(|v| v.is_light) =>
        {
            let has_room = version.physical.gauge.figures(context.arrived).throttle > 0.0;
            (!has_room).then(|| Class::of(&version.physical.url, ""))
        }
        _ => Some(context.class),
    }
}

impl Admitted {
    /// Takes the backend's answer. An error's time is not learned from, since it may be quick.
    pub(crate) fn on_response(self, served: &Served) {
        let is_good = !grpc::effective_status(&served.response).is_server_error();
        self.0.filter(|_| is_good).into_iter().for_each(Permit::on_answer);
    }
}
