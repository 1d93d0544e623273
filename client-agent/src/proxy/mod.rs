//! The path of every request through the client agent.
//!
//! A request that `access` admits goes one of three ways: a CONNECT to `tunnel`, and through `route` one
//! for a site with a list down the `pipeline`, and any other to `pass_through`. The requests inside a
//! tunnel that is decrypted, or is to a service, come here again. `tunnel` and `fetch` try replicas
//! through `attempts`, which has `probe` ask after the silent ones. A site may also be `served` at a port
//! of its own, or at the agent's `local` address.

mod access;
mod attempts;
mod credentials;
mod entry;
pub(crate) mod fetch;
mod key;
mod local;
mod mirror_stage;
mod own_routes;
mod pac;
mod pass_through;
mod pipeline;
mod probe;
mod route;
mod served;
mod tunnel;
mod worker;

use std::sync::Arc;

use fareway_formats::address::Origin;
use fareway_formats::wire::{self, is_replica_header};
use fareway_proxy::{Body, Client, Destination, Error, Fault, Handler, Via, connection_auth};
use fareway_support::access_log::{self, AccessLog};
use http::header::{HOST, PROXY_AUTHENTICATE, VIA};
use http::{HeaderName, HeaderValue, Method, Request, Response, Uri, Version};
use hyper::body::Incoming;
use tracing::debug;

pub(crate) use self::access::{Access, Credentials};
pub(crate) use self::served::Served;
pub(crate) use self::tunnel::inside::Decrypter;
use self::tunnel::inside::{self, Answered};
pub(crate) use self::worker::{CurrentOptions, Options, Worker};
use crate::status::Status;

/// One worker's handler.
pub(crate) struct Proxy {
    pub(crate) worker: Arc<Worker>,
    pub(crate) via: Arc<Via>,
    pub(crate) decrypter: Option<Arc<Decrypter>>,
    pub(crate) served: Vec<Served>,
    pub(crate) access_log: Arc<AccessLog>,
    pub(crate) status: Status,
}

/// How a request has come.
enum Way<'a> {
    Inside(Origin),
    Served(&'a Served),
    Local(local::Found),
    Proxied(Result<Origin, Error>),
}

impl Handler for Proxy {
    const NAME: &str = "fareway-client";

    fn withholds(name: &HeaderName) -> bool {
        is_replica_header(name)
    }

    async fn handle(
        self: Arc<Self>,
        mut request: Box<Request<Incoming>>,
        client: Client,
    ) -> Response<Body> {
        let Some(way) = self.way_of(&mut request, &client) else {
            let options = self.worker.options.load();
            return own_routes::respond(&request, &client, &options, &self.status);
        };
        debug!(method = %request.method(), target = %request.uri(), "request");
        let mut entry = self.access_log.begin(&mut request, client.ip());
        let mut response = match way {
            Way::Inside(tunnel) => {
                let routing = async {
                    inside::check(&request, &tunnel)?;
                    self.route(request, tunnel, client).await
                };
                Box::pin(routing).await.unwrap_or_else(explain)
            }
            Way::Served(Served { name, .. }) => {
                Box::pin(self.serve_site(*request, name, client)).await.unwrap_or_else(explain)
            }
            Way::Local(found) => {
                let served = Box::pin(self.serve_locally(*request, client, found)).await;
                let mut response = served.unwrap_or_else(explain);
                local::confine(response.headers_mut());
                response
            }
            Way::Proxied(origin) => {
                let forwarded = self.forward(request, origin, client, &mut entry).await;
                let mut response = forwarded.unwrap_or_else(explain);
                connection_auth::announce_support(&mut response);
                response
            }
        };
        if let Some(entry) = entry {
            entry.follow(&mut response);
        }
        response
    }
}

impl Proxy {
    /// `None` for a request for the agent's own routes.
    fn way_of(&self, request: &mut Request<Incoming>, client: &Client) -> Option<Way<'_>> {
        if let Some(tunnel) = client.tunnel() {
            return Some(Way::Inside(tunnel.clone()));
        }
        if let Some(served) = self.served.iter().find(|served| served.has(client.local())) {
            return Some(Way::Served(served));
        }
        let origin = origin_of(request.uri());
        if request.version() == Version::HTTP_2 && origin.as_ref().is_ok_and(|o| is_own(o, client))
        {
            make_direct(request);
        }
        if let Some(found) = self.find_local(request.uri(), origin.as_ref().ok(), client) {
            return Some(Way::Local(found));
        }
        let is_proxied = request.uri().authority().is_some() || request.method() == Method::CONNECT;
        is_proxied.then_some(Way::Proxied(origin))
    }

    /// The site that a request for the agent's own address names. A program that has both the agent's
    /// URL and a proxy setting asks the agent for itself.
    fn find_local(
        &self,
        uri: &Uri,
        origin: Option<&Origin>,
        client: &Client,
    ) -> Option<local::Found> {
        let is_for_agent = uri.authority().is_none() || origin.is_some_and(|o| is_own(o, client));
        let target = uri.path_and_query().filter(|_| is_for_agent)?;
        local::find(&self.worker.directory.mirrors, target.as_str())
    }

    /// A tunnel takes the log's `entry`, to write it when it closes.
    async fn forward(
        &self,
        request: Box<Request<Incoming>>,
        origin: Result<Origin, Error>,
        client: Client,
        entry: &mut Option<access_log::Entry>,
    ) -> Result<Response<Body>, Error> {
        self.worker.options.load().access.admit(client.ip(), request.headers())?;
        match request.method() == Method::CONNECT {
            true => Box::pin(self.open_tunnel(*request, client, entry)).await,
            false => self.route(request, origin?, client).await,
        }
    }

    async fn open_tunnel(
        &self,
        mut request: Request<Incoming>,
        client: Client,
        entry: &mut Option<access_log::Entry>,
    ) -> Result<Response<Body>, Error> {
        let to = Destination::within(tunnel::target(request.uri())?, route::reach_of(&client));
        let version = request.version();
        self.via.add(request.headers_mut(), version)?;
        let upgrade = hyper::upgrade::on(&mut request);
        let via = request.headers().get(VIA).and_then(|via| via.to_str().ok()).unwrap_or_default();
        let (worker, response) = (self.worker.clone(), Response::default());
        let notes = entry.as_ref().map(access_log::Entry::notes).unwrap_or_default();
        let decrypter =
            self.decrypter.clone().filter(|_| worker.directory.decrypted.covers(&to.origin));
        let takes_cleartext = inside::takes_cleartext(&worker, &to.origin);
        let opened = match decrypter.is_some() || takes_cleartext {
            true => None,
            false => Some(tunnel::open(worker.clone(), to.clone(), via, notes.clone()).await?),
        };
        let via = via.into();
        let answered = Answered { worker, decrypter, takes_cleartext, client, to, via, notes };
        let mut entry = entry.take();
        entry.iter_mut().for_each(|entry| entry.on_head(&response));
        tokio::spawn(async move {
            let Ok(inbound) = upgrade.await.map(Into::into) else { return };
            match opened {
                Some(opened) => opened.carry(inbound).await,
                // The requests inside have lines of their own.
                None if Box::pin(answered.run(inbound)).await => {
                    entry.into_iter().for_each(|e| e.discard())
                }
                None => {}
            }
        });
        Ok(response)
    }
}

fn is_own(origin: &Origin, client: &Client) -> bool {
    origin.port() == client.local().port() && origin.is_loopback() && !origin.is_tls()
}

/// HTTP/2 always names the server. This makes a request for the agent itself look as it does in HTTP/1.
fn make_direct(request: &mut Request<Incoming>) {
    let parts = std::mem::take(request.uri_mut()).into_parts();
    *request.uri_mut() = parts.path_and_query.map(Uri::from).unwrap_or_default();
    request.headers_mut().extend(parts.authority.map(|host| (HOST, wire::value(host.to_string()))));
}

/// The response that tells the client why its request failed.
fn explain(error: Error) -> Response<Body> {
    debug!("request failed: {error}");
    let needs_password = error.fault == Fault::Unauthenticated;
    let mut response = error.into_response(Proxy::NAME);
    if needs_password {
        let basic = HeaderValue::from_static("Basic realm=\"fareway\", charset=\"UTF-8\"");
        response.headers_mut().insert(PROXY_AUTHENTICATE, basic);
    }
    response
}

fn origin_of(target: &Uri) -> Result<Origin, Error> {
    let invalid =
        |cause| Error::new(Fault::BadRequest, format!("the target is not valid: {cause}"));
    match (target.scheme_str(), target.authority()) {
        (Some(scheme @ ("http" | "https")), Some(authority)) => {
            Origin::parse(authority.as_str(), scheme == "https").map_err(invalid)
        }
        _ => Err(Error::new(
            Fault::BadRequest,
            "the target is not valid: only http and https are proxied",
        )),
    }
}
