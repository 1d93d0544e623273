//! `--serve`: a port that is one site, for programs that take an address and no proxy.

use std::net::SocketAddr;

use fareway_formats::address::BaseUrl;
use fareway_support::config::{Invalid, Raw, parse};

#[derive(Clone)]
pub(crate) struct Served {
    pub(crate) address: SocketAddr,
    pub(crate) name: BaseUrl,
}

impl Served {
    pub(crate) fn from_setting(raw: &Raw) -> Result<Self, Invalid> {
        let (address, name) = raw.split_once('=').ok_or("must be ADDR=NAME")?;
        let address = parse::address(&address.into()).map_err(|cause| format!("ADDR {cause}"))?;
        let scheme = if name.contains("://") { "" } else { "http://" };
        let name = format!("{scheme}{}", name.trim()).parse();
        Ok(Self { address, name: name.map_err(|cause| format!("in NAME, {cause}"))? })
    }

    /// Whether a connection that has reached the address `local` is one of its own.
    pub(super) fn has(&self, local: SocketAddr) -> bool {
        let own = self.address;
        own.port() == local.port() && (own.ip().is_unspecified() || own.ip() == local.ip())
    }
}
