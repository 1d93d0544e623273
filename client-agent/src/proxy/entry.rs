//! The address by which a client has asked for a site.

use std::borrow::Cow;

use fareway_formats::address::{BaseUrl, Origin};

#[derive(Clone)]
pub(crate) enum Entry {
    /// Its name, through the proxy.
    Name,
    /// Its name by `https`, inside a tunnel that the agent decrypts.
    Decrypted,
    /// Its name, and the site's own address has just had no room for the request.
    TurnedAway,
    /// The URL of one of its mirrors, through the proxy: the mirror, and that as the client spelled
    /// it.
    Mirror(BaseUrl, BaseUrl),
    /// A port of `--serve`, as the client calls that.
    Served(Origin),
    /// `/NAME/` at the agent's own address, which is this.
    Local(Origin),
    /// The agent's own address, as a container registry. This is where the site's `/v2` is.
    Registry(BaseUrl),
}

impl Entry {
    pub(super) fn mirror(&self) -> Option<&BaseUrl> {
        if let Self::Mirror(mirror, _) = self { Some(mirror) } else { None }
    }

    /// The part of a replica that [`address_of`](Self::address_of) stands for.
    pub(super) fn part_of<'a>(&self, replica: &'a BaseUrl) -> Cow<'a, BaseUrl> {
        let registry = || format!("{}{}", replica.origin(), replica.join("/v2")).parse().ok();
        let part = matches!(self, Self::Registry(_)).then(registry).flatten();
        part.map_or(Cow::Borrowed(replica), Cow::Owned)
    }

    /// What the client calls the site `name`.
    pub(super) fn address_of(&self, name: &BaseUrl) -> BaseUrl {
        match self {
            Self::Name | Self::TurnedAway => name.clone(),
            Self::Decrypted => name.secure(),
            Self::Mirror(_, spelled) => spelled.clone(),
            Self::Registry(address) => address.clone(),
            Self::Served(port) => port.clone().into(),
            Self::Local(agent) => {
                let url = format!("{agent}/{}{}", name.origin().authority(), name.prefix());
                url.parse().unwrap_or_else(|_| name.clone())
            }
        }
    }
}
