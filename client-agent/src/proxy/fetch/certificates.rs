//! Tells the client when it is certificates that leave a site with no replica.

use fareway_formats::address::Origin;
use fareway_proxy::{Error, Fault, TlsFault};
use fareway_routing::Failure;

use crate::site::Site;

/// The most replicas that an error names.
const MAX_NAMED: usize = 3;

/// `error` is that of one attempt, at a site where none has had an answer.
pub(in crate::proxy) fn explain(site: &Site, error: Error) -> Error {
    if !error.fault.is_unsent() {
        return error;
    }
    let statuses = site.statuses();
    let failing = statuses.iter().filter(|(_, status)| status.ejected == Some(Failure::Tls));
    let faults = failing.filter_map(|(r, _)| Some((&r.url, site.tls_fault(&r.url)?)));
    let faults = Vec::from_iter(faults);
    if let Some((url, _)) = faults.iter().find(|(_, fault)| *fault == TlsFault::WantsCertificate) {
        return wants_certificate(url.origin(), site.name.origin());
    }
    if faults.is_empty() || statuses.iter().any(|(_, status)| status.ejected.is_none()) {
        return error;
    }
    let named = faults.iter().take(MAX_NAMED).map(|(url, fault)| format!("{url} {fault}"));
    let cause = Vec::from_iter(named).join("; ");
    Error::new(Fault::Tls, format!("no replica that is up has a valid certificate: {cause}"))
}

/// The error for a `server` of `site` that has asked for a client certificate.
pub(in crate::proxy) fn wants_certificate(server: &Origin, site: &Origin) -> Error {
    let cause = format!(
        "{server} asks for a client certificate, which only your own program can give; take {} off \
         the --decrypt list",
        site.host()
    );
    Error::new(Fault::Tls, cause)
}
