//! Counts a plain client's request against its TLS connection, which may be retired after it.

use std::sync::Arc;

use fareway_proxy::Exchange;

use crate::pool::Connections;
use crate::request::{Context, Sender};

pub(crate) struct Retire {
    pub(crate) connections: Arc<Connections>,
}

impl Retire {
    pub(crate) fn run(&self, context: &Context, exchange: &Exchange) {
        // Others are routed request by request, and a login that is bound to its connection is sticky.
        if context.sender == Sender::Plain && !exchange.is_bound() {
            self.connections.on_request(context.arrived, &context.client);
        }
    }
}
