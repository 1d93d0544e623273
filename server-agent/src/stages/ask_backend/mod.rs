//! Sends a request to this replica's own web servers, and measures how long they take.

mod mapped;

use std::sync::Arc;

use fareway_formats::address::BaseUrl;
use fareway_proxy::{Error, Exchange, Upstreams};

use crate::backend::{Backend, CurrentBackend};
use crate::load::Load;
use crate::request::{Context, Flow, Relay, Route, Served, ServedBy};

pub(crate) struct AskBackend {
    pub(crate) backend: Arc<CurrentBackend>,
    pub(crate) load: Arc<Load>,
    pub(crate) upstreams: Upstreams,
}

impl AskBackend {
    pub(crate) async fn run(
        &self,
        context: &Context,
        exchange: &Exchange,
        route: &Route<'_>,
    ) -> Flow<Served> {
        Ok(match route {
            Route::Backend { backend, target } => {
                self.ask(context, exchange, backend, target).await?
            }
            Route::Mapped(ranking) => {
                Box::pin(self.try_versions(context, exchange, ranking)).await?
            }
        })
    }

    async fn ask(
        &self,
        context: &Context,
        exchange: &Exchange,
        backend: &Backend,
        target: &str,
    ) -> Result<Served, Error> {
        let mut guard = self.load.queue.enter(context.class);
        let reply = self.upstreams.send(&backend.address.to, target, exchange, |_| ()).await;
        backend.note(reply.as_ref().err().map(|error| error.fault));
        let reply = reply?;
        guard.on_head(exchange, &reply);
        Ok(Served {
            response: self.relay(&backend.address.url, "").run(
                context,
                exchange,
                reply.response,
            )?,
            by: ServedBy::Backend,
            queue_guard: Some(guard),
            host_guard: None,
            source: context.source(backend.address.url.origin(), target),
        })
    }

    fn relay<'a>(&'a self, upstream: &'a BaseUrl, prefix: &'a str) -> Relay<'a> {
        let idle = self.upstreams.connector().timeouts.idle;
        Relay { upstream, prefix, by: ServedBy::Backend, load: &self.load, idle }
    }
}
