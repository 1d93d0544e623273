//! Where a request goes, and how long that server may take.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use fareway_formats::address::{Origin, Scope};

/// Where a request goes.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Destination {
    /// The server.
    pub origin: Origin,
    /// The least public address that its name may lead to.
    pub reach: Scope,
    /// The one of its name's addresses to connect to, if not any.
    pub address: Option<IpAddr>,
    /// The Unix socket that it listens on. Its origin is then only a name for `Host`.
    pub socket: Option<Arc<PathBuf>>,
    /// The name that its certificate must hold.
    pub certified: Certified,
    /// Whether its name has a final dot. With none it may be another server, so connections are
    /// kept apart.
    pub is_absolute: bool,
    /// Whether this program stands in for a client of TLS. It lacks that client's certificate, and so
    /// refuses a server that asks for one.
    pub is_decrypted: bool,
    /// Whether it is one of the user's own servers, which may see this program's certificate.
    pub is_service: bool,
    /// In place of the connector's.
    pub timeouts: Option<Arc<Timeouts>>,
}

/// Whose name a server is asked for over TLS, and must hold a certificate for.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Certified {
    /// Its own.
    Own,
    /// That of the site of which it is a replica.
    Site(Origin),
    /// The site's or, at the cost of a second handshake, its own.
    SiteOrOwn(Origin),
}

impl Destination {
    /// A server that the user chose, which may be at any address.
    pub fn anywhere(origin: Origin) -> Self {
        Self::within(origin, Scope::Loopback)
    }

    /// A server whose name must lead to an address at least as public as `reach`.
    pub fn within(origin: Origin, reach: Scope) -> Self {
        Self {
            is_absolute: origin.is_absolute(),
            origin,
            reach,
            address: None,
            socket: None,
            certified: Certified::Own,
            is_decrypted: false,
            is_service: false,
            timeouts: None,
        }
    }

    /// The name to ask for over TLS, and the one to ask for if that fails.
    pub(crate) fn tls_names(&self) -> (&str, Option<&str>) {
        let own = self.origin.host();
        match &self.certified {
            Certified::Own => (own, None),
            Certified::Site(site) => (site.host(), None),
            Certified::SiteOrOwn(site) => {
                (site.host(), Some(own).filter(|own| *own != site.host()))
            }
        }
    }

    /// What an error calls it.
    pub(crate) fn name(&self) -> String {
        match &self.socket {
            Some(path) => format!("unix:{}", path.display()),
            None => self.origin.host_and_port(),
        }
    }

    /// What a log calls it.
    pub(crate) fn url(&self) -> String {
        if self.socket.is_some() { self.name() } else { self.dialled().to_string() }
    }

    /// What is connected to. The name stays what TLS is asked for.
    pub(crate) fn dialled(&self) -> Origin {
        self.address.map_or_else(|| self.origin.clone(), |address| self.origin.at(address))
    }
}

/// How long a server may take.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Timeouts {
    /// To resolve, connect and shake hands.
    pub connect: Duration,
    /// In silence, before the head of its response.
    pub response: Duration,
    /// In silence, within a body or a tunnel.
    pub idle: Duration,
}

/// For the manager and the subcommands, whose requests are small. The agents have settings.
impl Default for Timeouts {
    fn default() -> Self {
        Self {
            connect: Duration::from_secs(5),
            response: Duration::from_secs(30),
            idle: Duration::from_secs(30),
        }
    }
}
