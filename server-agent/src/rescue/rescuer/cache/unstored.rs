//! A response that may not be stored, on its way to the one client that caused its fetch.
//!
//! Sending that client back would have the origin do the work twice, and a link that is good for
//! one use would be spent.

use fareway_formats::wire;
use fareway_proxy::{Answerer, Body, Delivery, Download, headers};
use http::header::{RANGE, SET_COOKIE};
use http::request::Parts;
use http::{Method, Response};

use crate::rescue::sharing::is_plain_body;

/// Whether a fetch, which is a GET of the whole body, asks for what this request does.
pub(super) fn is_wanted_by(request: &Parts) -> bool {
    request.method == Method::GET && !request.headers.contains_key(RANGE)
}

/// The response for the client; `None` if the client does better to ask the origin itself.
pub(super) fn passed_on(response: Response<Download>) -> Option<Response<Body>> {
    // These may be about the rescuer's address, or would have a password sent to the rescuer.
    let is_about_asker = matches!(response.status().as_u16(), 401 | 403 | 407 | 421 | 429 | 451);
    let must_go_back = is_about_asker
        || Delivery::of(&response, || Answerer::Member) == Delivery::Unsent
        || response.headers().contains_key(SET_COOKIE)
        || !is_plain_body(response.headers());
    if must_go_back {
        return None;
    }
    let mut response = response.map(Body::new);
    super::remove_host_wide(response.headers_mut());
    let report = wire::value("fareway-rescuer; fwd=miss".to_owned());
    headers::extend_list(response.headers_mut(), wire::CACHE_STATUS, report);
    Some(response)
}
