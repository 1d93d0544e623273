//! This agent, as the other members of its community know it.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::Duration;

use fareway_formats::address::BaseUrl;
use fareway_support::control::Token;

pub(super) struct Member {
    /// Where the others reach this agent, and the address behind that.
    pub(super) url: BaseUrl,
    pub(super) ip: IpAddr,
    pub(super) registries: Vec<BaseUrl>,
    pub(super) token: Token,
    /// The period of the control.
    pub(super) interval: Duration,
}

/// Why the agent cannot tell where other members would reach it.
#[derive(Debug, thiserror::Error)]
pub(crate) enum AddressUnknown {
    #[error("cannot resolve {0}")]
    OwnName(String),
    #[error("cannot resolve {0}, so --advertise is required")]
    RegistryName(String),
    #[error("there is no route to {0} ({1}), so --advertise is required")]
    NoRoute(BaseUrl, io::Error),
}

async fn resolve(url: &BaseUrl) -> Option<SocketAddr> {
    fareway_proxy::resolve(url.origin()).await.ok()?.first().copied()
}

/// The address behind this agent's own `url`.
pub(super) async fn own_ip(url: &BaseUrl) -> Result<IpAddr, AddressUnknown> {
    let address = resolve(url).await;
    Ok(address.ok_or_else(|| AddressUnknown::OwnName(url.origin().host().into()))?.ip())
}

/// The address that this machine would send from to reach `registry`. Nothing is sent.
pub(super) async fn source_toward(registry: &BaseUrl) -> Result<IpAddr, AddressUnknown> {
    let to = resolve(registry).await;
    let to = to.ok_or_else(|| AddressUnknown::RegistryName(registry.origin().host().into()))?;
    let socket = UdpSocket::bind(if to.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" });
    let local = socket.and_then(|socket| socket.connect(to).and_then(|()| socket.local_addr()));
    Ok(local.map_err(|error| AddressUnknown::NoRoute(registry.clone(), error))?.ip())
}
