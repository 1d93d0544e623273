//! The one place where an error becomes a response.

use http::header::{CACHE_CONTROL, RETRY_AFTER, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, Response, StatusCode};

use super::body::{self, Body};
use crate::error::{Error, Fault};
use fareway_formats::wire::{self, PROXY_STATUS};

/// The most characters of an error's detail in `Proxy-Status`. The body has all of it.
const MAX_DETAIL: usize = 300;

impl Fault {
    /// A response with no explanation, for a client agent that will ask elsewhere. It is short,
    /// since in a traffic spike an origin's link carries little but these.
    pub fn bare_response(self, proxy: &str) -> Response<Body> {
        self.respond(Response::default(), proxy, "")
    }

    fn respond(self, mut response: Response<Body>, proxy: &str, more: &str) -> Response<Body> {
        let status = self.status();
        let kind = self.on_the_wire().1;
        *response.status_mut() = status;
        let headers = response.headers_mut();
        headers.insert(PROXY_STATUS, wire::value(format!("{proxy}; error={kind}{more}")));
        if status == StatusCode::SERVICE_UNAVAILABLE {
            headers.insert(RETRY_AFTER, HeaderValue::from_static("1"));
        }
        response
    }
}

impl Error {
    /// The response that tells the client, in the name of `proxy`.
    pub fn into_response(self, proxy: &str) -> Response<Body> {
        let status = self.fault.status();
        let mut response = body::text(status, format!("{status}\n{proxy}: {}\n", self.detail));
        let headers = response.headers_mut();
        headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        let quotable = |c: &char| matches!(c, ' '..='~') && !matches!(c, '"' | '\\');
        let details: String = self.detail.chars().filter(quotable).take(MAX_DETAIL).collect();
        response.extensions_mut().insert(self.clone());
        self.fault.respond(response, proxy, &format!("; details=\"{details}\""))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn proxy_status_is_a_structured_field_whatever_the_detail() {
        let response = Error::new(Fault::Dns, "no \"é\"\r\nX: y\\").into_response("fareway-a");
        let list: sfv::List = sfv::Parser::new(&response.headers()[PROXY_STATUS]).parse().unwrap();
        assert_eq!(list.len(), 1);
    }
}
