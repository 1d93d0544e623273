//! Tells the backend who a client has proved to be, in Envoy's `X-Forwarded-Client-Cert`.

use std::fmt::Write;

use aws_lc_rs::digest::{SHA256, digest};
use fareway_proxy::{Client, headers};
use http::{HeaderMap, HeaderName, HeaderValue};
use x509_parser::extensions::GeneralName;

const CLIENT_CERT: HeaderName = HeaderName::from_static("x-forwarded-client-cert");

/// Any such header that is still there is a trusted proxy's, and is added to.
pub(crate) fn add(headers: &mut HeaderMap, client: &Client) {
    if let Some(identity) = client.identity(describe) {
        headers::extend_list(headers, CLIENT_CERT, identity.clone());
    }
}

pub(crate) fn is_shown(client: &Client) -> bool {
    client.identity(describe).is_some()
}

fn describe(der: &[u8]) -> Option<HeaderValue> {
    let (_, certificate) = x509_parser::parse_x509_certificate(der).ok()?;
    let mut text = String::from("Hash=");
    digest(&SHA256, der).as_ref().iter().try_for_each(|byte| write!(text, "{byte:02x}")).ok()?;
    write!(text, ";Subject={}", quoted(&certificate.subject().to_string())).ok()?;
    let names = certificate.subject_alternative_name().ok()?;
    for name in names.iter().flat_map(|names| &names.value.general_names) {
        let (key, value) = match name {
            GeneralName::URI(uri) => ("URI", uri),
            GeneralName::DNSName(host) => ("DNS", host),
            _ => continue,
        };
        let is_plain = !value.contains([',', ';', '=', '"']);
        write!(text, ";{key}={}", if is_plain { value.to_string() } else { quoted(value) }).ok()?;
    }
    HeaderValue::try_from(text).ok()
}

/// So that no name can pass for a further one.
fn quoted(value: &str) -> String {
    format!("\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\""))
}
