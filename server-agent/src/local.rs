//! Serves a request from this replica's own web server.

use fareway_shared::address::{BaseUrl, Origin};
use fareway_shared::fields::is_replica_field;
use fareway_shared::proxy::{Body, Client, Error, Exchange, Fault, Relocation};
use http::Response;
use http::header::HOST;

use crate::front::Front;

pub(crate) async fn serve(
    front: &Front,
    exchange: &Exchange,
    client: &Client,
) -> Result<Response<Body>, Error> {
    let agent = &front.agent;
    let backend = agent
        .backend
        .as_ref()
        .ok_or_else(|| Error::new(Fault::NotFound, "nothing is at this path"))?;
    let joined = (!backend.url.prefix().is_empty()).then(|| backend.url.join(exchange.target()));
    let place = agent.queue.enter();
    let reply = front
        .upstreams
        .send(&backend.to, joined.as_deref().unwrap_or(exchange.target()), exchange, |_| ())
        .await;
    backend.note(reply.is_ok());
    let mut reply = reply?;
    place.leave(exchange, &reply);
    let idle = front.upstreams.connector().timeouts.idle;
    exchange.finish(&mut reply.response, idle, is_replica_field)?;
    if Relocation::concerns(reply.response.headers())
        && let Some(asked) = asked(exchange, client)
    {
        Relocation { served: &backend.url, asked: &asked, foreign: false }
            .apply(reply.response.headers_mut());
    }
    Ok(reply.response.map(Body::new))
}

/// The site's address as the client wrote it.
fn asked(exchange: &Exchange, client: &Client) -> Option<BaseUrl> {
    let host = exchange.head.headers.get(HOST)?.to_str().ok()?;
    Origin::parse(host, client.is_tls()).ok().map(BaseUrl::from)
}
