//! The path of every request through the server agent. Each stage is a module in `stages/`.

use std::sync::Arc;

use fareway_proxy::{Body, Client, Handler};
use http::{Request, Response};
use hyper::body::Incoming;

use crate::buffers::Gathered;
use crate::request::{Answered, Context, Flow, PROXY_NAME, Served};
use crate::stages;

/// Each worker has one, which `parts.rs` builds.
pub(super) struct Pipeline {
    pub(super) identify: stages::Identify,
    pub(super) serve_guest: stages::ServeGuest,
    pub(super) hand_back: stages::HandBack,
    pub(super) own_routes: stages::OwnRoutes,
    pub(super) turn_away: stages::TurnAway,
    pub(super) gather: stages::Gather,
    pub(super) prepare: stages::Prepare,
    pub(super) require_tls: stages::RequireTls,
    pub(super) retire: stages::Retire,
    pub(super) pass_to_peer: stages::PassToPeer,
    pub(super) send_to_rescuer: stages::SendToRescuer,
    pub(super) choose_version: stages::ChooseVersion,
    pub(super) admit: stages::Admit,
    pub(super) ask_backend: stages::AskBackend,
    pub(super) advertise: stages::Advertise,
    pub(super) pace: stages::Pace,
    pub(super) record: stages::Record,
}

impl Handler for Pipeline {
    const NAME: &str = PROXY_NAME;

    async fn handle(
        self: Arc<Self>,
        request: Box<Request<Incoming>>,
        client: Client,
    ) -> Response<Body> {
        let mut request = Box::new(request.map(Gathered::new));
        let entry = self.record.begin(&mut request, &client);
        let mut context = self.identify.run(&mut request, client);
        let mut served =
            self.serve(&mut context, request).await.unwrap_or_else(|Answered(early)| *early);
        // A response that the link has no room for gives way to a refusal, which takes the same steps.
        loop {
            self.advertise.run(&context, &mut served);
            self.record.meter(&context, &mut served);
            match self.pace.run(&context, served).await {
                Ok(mut served) => {
                    self.record.log(entry, &mut served);
                    return served.response;
                }
                Err(Answered(refusal)) => served = *refusal,
            }
        }
    }
}

impl Pipeline {
    /// At each `?`, a stage may answer the request itself, which skips the rest of these.
    async fn serve(
        &self,
        context: &mut Context,
        mut request: Box<Request<Gathered<Incoming>>>,
    ) -> Flow<Served> {
        // Is it for this site at all, and should it be taken on?
        request = self.serve_guest.run(context, request).await?;
        request = self.hand_back.run(context, request).await?;
        request = self.own_routes.run(context, request).await?;
        self.turn_away.run(context)?;
        self.gather.run(context, &mut request).await?;
        let exchange = self.prepare.run(context, *request)?;
        self.require_tls.run(context, &exchange)?;

        // Under load, another server may serve it better.
        self.pass_to_peer.run(context, &exchange).await?;
        self.send_to_rescuer.run(context, &exchange).await?;

        // It is served here. The version comes first, since a light one need not wait for the backend.
        self.retire.run(context, &exchange);
        let route = self.choose_version.run(context, &exchange)?;
        let admitted = self.admit.run(context, &exchange, &route).await?;
        let mut served = self.ask_backend.run(context, &exchange, &route).await?;
        admitted.on_response(&served);
        self.pass_to_peer.on_response(context, &exchange, &mut served);
        self.send_to_rescuer.on_response(context, &exchange, &mut served);
        Ok(served)
    }
}
