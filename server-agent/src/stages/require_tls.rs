//! With `--redirect-http`, sends a client that came in the clear to the same address over TLS. With
//! `--client-ca`, refuses any other that has shown no certificate.

use fareway_formats::address::Origin;
use fareway_formats::wire;
use fareway_proxy::{Error, Exchange, Fault, body};
use http::header::{HOST, LOCATION};
use http::{Method, StatusCode};

use crate::acme::CHALLENGE_PREFIX;
use crate::request::{Context, Flow, Sender, answer, client_certificate};

pub(crate) struct RequireTls {
    /// The site over TLS. `None` without the setting.
    pub(crate) site: Option<Origin>,
    pub(crate) needs_certificate: bool,
}

impl RequireTls {
    pub(crate) fn run(&self, context: &Context, exchange: &Exchange) -> Flow<()> {
        self.redirect(context, exchange)?;
        // A peer has checked its own client.
        let is_known =
            || context.sender == Sender::Peer || client_certificate::is_shown(&context.client);
        if self.needs_certificate && !is_known() {
            Err(Error::new(Fault::Denied, "this server needs TLS with a client certificate"))?;
        }
        Ok(())
    }

    fn redirect(&self, context: &Context, exchange: &Exchange) -> Flow<()> {
        let Some(site) = &self.site else { return Ok(()) };
        let (head, target) = (&exchange.head, exchange.target());
        // Another ACME client may be at work behind this agent.
        let is_exempt = !target.starts_with('/') || target.starts_with(CHALLENGE_PREFIX);
        if is_exempt || context.is_over_tls(exchange) {
            return Ok(());
        }
        let asked =
            head.headers.get(HOST).and_then(|host| Origin::parse(host.to_str().ok()?, true).ok());
        let origin = asked.map_or(site.clone(), |asked| asked.with_port(site.port()));
        // Every client knows 301, but only 308 keeps a method and its body.
        let status = match head.method {
            Method::GET | Method::HEAD => StatusCode::MOVED_PERMANENTLY,
            _ => StatusCode::PERMANENT_REDIRECT,
        };
        let mut response = body::text(status, "");
        response.headers_mut().insert(LOCATION, wire::value(format!("{origin}{target}")));
        answer(response)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::stages::testing::{answered, context, exchange, handed_on};

    #[test]
    fn only_a_client_in_the_clear_is_redirected_and_never_for_a_challenge() {
        let stage = RequireTls {
            site: Origin::parse("www.test:8443", true).ok(),
            needs_certificate: false,
        };
        let plain = context(Sender::Plain);
        let redirect = answered(stage.run(&plain, &exchange("//a?b", &[]))).response;
        assert_eq!(redirect.headers()[LOCATION], "https://site.test:8443//a?b");
        handed_on(stage.run(&plain, &exchange("/.well-known/acme-challenge/x", &[])));
        handed_on(stage.run(&plain, &exchange("/", &[("x-forwarded-proto", "https")])));
        handed_on(stage.run(&Context { is_https: true, ..plain }, &exchange("/", &[])));
    }
}
