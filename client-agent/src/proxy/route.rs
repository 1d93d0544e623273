//! Finds the site that a request is for, by each of the ways that it may have come.

use std::sync::Arc;

use fareway_formats::address::{BaseUrl, Origin, Scope};
use fareway_formats::wire::{self, is_replica_header};
use fareway_proxy::{Body, Client, Destination, Error, Exchange, Fault};
use http::header::{COOKIE, HOST};
use http::{Method, Request, Response, Uri};
use hyper::body::Incoming;

use super::entry::Entry;
use super::{Proxy, local, pass_through, pipeline};
use crate::site::Site;

impl Proxy {
    /// A request for `origin`, through the proxy or inside a tunnel.
    pub(super) async fn route(
        &self,
        request: Box<Request<Incoming>>,
        origin: Origin,
        client: Client,
    ) -> Result<Response<Body>, Error> {
        let reach = reach_of(&client);
        let is_decrypted = client.tunnel().is_some_and(Origin::is_tls);
        let mut exchange = Exchange::new(*request, client, is_replica_header);
        if let Some(response) = exchange.apply_max_forwards() {
            return Ok(response);
        }
        self.prepare(&mut exchange)?;
        let entry = if is_decrypted { Entry::Decrypted } else { Entry::Name };
        self.send(exchange, origin, entry, reach).await
    }

    /// A request at a port that is the site `name`.
    pub(super) async fn serve_site(
        &self,
        request: Request<Incoming>,
        name: &BaseUrl,
        client: Client,
    ) -> Result<Response<Body>, Error> {
        if !client.ip().is_loopback() && !self.worker.options.load().access.knows(client.ip()) {
            return Err(Error::new(Fault::Denied, format!("{} is not in --allow", client.ip())));
        }
        if request.method() == Method::CONNECT {
            return Err(Error::new(
                Fault::BadRequest,
                format!("this port is {name}, and no proxy"),
            ));
        }
        let own = client.local().into();
        let mut exchange = Exchange::new(request, client, is_replica_header);
        self.prepare(&mut exchange)?;
        let host = exchange.head.headers.get(HOST).and_then(|host| host.to_str().ok());
        let port = host.and_then(|host| Origin::parse(host, false).ok()).unwrap_or(own);
        if !name.prefix().is_empty() {
            let target = name.join(exchange.target());
            retarget(&mut exchange, name, &target)?;
        }
        // The user has chosen the site, wherever it is.
        self.send(exchange, name.origin().clone(), Entry::Served(port), Scope::Loopback).await
    }

    pub(super) async fn serve_locally(
        &self,
        request: Request<Incoming>,
        client: Client,
        local::Found { site, target, registry }: local::Found,
    ) -> Result<Response<Body>, Error> {
        let options = self.worker.options.load_full();
        options.access.admit(client.ip(), request.headers())?;
        let agent = local::admit(&request, client.local().into(), &options.status_hosts)?;
        // A browser's cookies for this machine belong to its other services.
        let mut exchange =
            Exchange::new(request, client, |name| is_replica_header(name) || name == COOKIE);
        retarget(&mut exchange, &site.name, &target)?;
        self.prepare(&mut exchange)?;
        let address = registry.and_then(|path| format!("{agent}{path}").parse().ok());
        let entry = address.map_or(Entry::Local(agent), Entry::Registry);
        pipeline::serve(self.worker.clone(), site, exchange, entry).await
    }

    async fn send(
        &self,
        mut exchange: Exchange,
        origin: Origin,
        entry: Entry,
        reach: Scope,
    ) -> Result<Response<Body>, Error> {
        let (worker, is_decrypted) = (&self.worker, matches!(entry, Entry::Decrypted));
        let site = match is_decrypted {
            true => worker.directory.find_decrypted(&origin, exchange.target()),
            false => worker.directory.find(&origin, exchange.target()),
        };
        match (site.filter(|site| site.is_within(reach)), entry) {
            (Some(site), entry) => {
                if site.needs_own_confirmation() {
                    tokio::spawn(pass_through::confirm_list(worker.clone(), site.clone()));
                }
                pipeline::serve(worker.clone(), site, exchange, entry).await
            }
            (_, Entry::Name)
                if let Some((site, entry)) = self.find_by_link(&origin, &mut exchange) =>
            {
                Box::pin(pipeline::serve(worker.clone(), site, exchange, entry)).await
            }
            _ => {
                let tuning = worker.options.load().tunings.of(&origin.clone().into());
                if tuning.is_service() {
                    pipeline::give_id(&mut exchange);
                }
                let to = Destination { is_decrypted, ..tuning.destination(origin, reach) };
                Box::pin(pass_through::run(worker.clone(), to, exchange)).await
            }
        }
    }

    /// The site whose mirror a public read names, and the request turned into one for that site.
    fn find_by_link(&self, origin: &Origin, exchange: &mut Exchange) -> Option<(Arc<Site>, Entry)> {
        let is_read =
            exchange.only_reads() && matches!(exchange.head.method, Method::GET | Method::HEAD);
        if !is_read || exchange.is_private() {
            return None;
        }
        let sites = &self.worker.directory.mirrors;
        let asked = sites.as_listed(origin, exchange.target().into());
        let (mirror, site) = sites.find_by_mirror(origin, &asked, None)?;
        let spelled = format!("{origin}{}", mirror.prefix()).parse().ok()?;
        let target = site.name.join(mirror.strip(&asked)?);
        retarget(exchange, &site.name, &target).ok()?;
        Some((site, Entry::Mirror(mirror, spelled)))
    }

    fn prepare(&self, exchange: &mut Exchange) -> Result<(), Error> {
        let head = &mut exchange.head;
        self.via.add(&mut head.headers, head.version)?;
        // The target's authority overrides the header (RFC 9112, section 3.2.2).
        if let Some(authority) = head.uri.authority().map(|authority| authority.as_str())
            && head.headers.get(HOST).is_none_or(|host| host != authority)
        {
            head.headers.insert(HOST, wire::value(authority.to_owned()));
        }
        Ok(())
    }
}

/// A user on another machine must not reach the services that are private to this one.
pub(super) fn reach_of(client: &Client) -> Scope {
    if client.ip().is_loopback() { Scope::Loopback } else { Scope::Private }
}

/// Makes the request one for `target` under the site's name.
fn retarget(exchange: &mut Exchange, site: &BaseUrl, target: &str) -> Result<(), Error> {
    let invalid =
        |cause| Error::new(Fault::BadRequest, format!("the target is not valid: {cause}"));
    exchange.head.uri = format!("{}{target}", site.origin()).parse::<Uri>().map_err(invalid)?;
    Ok(())
}
