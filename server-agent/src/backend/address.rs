//! Where the backend listens.

use std::fmt;
use std::sync::Arc;

use fareway_formats::address::{AddressError, BaseUrl};
use fareway_proxy::Destination;
use fareway_support::config::{Invalid, Raw};

/// The bytes that the system has for a socket's path.
const MAX_PATH_BYTES: usize = if cfg!(target_os = "linux") { 107 } else { 103 };

#[derive(Clone)]
pub(crate) struct BackendAddress {
    /// For a Unix socket, `http://localhost/`.
    pub(crate) url: BaseUrl,
    pub(crate) to: Destination,
}

impl BackendAddress {
    /// Parses a URL or `unix:PATH`.
    pub(crate) fn from_setting(raw: &Raw) -> Result<Self, Invalid> {
        if raw.starts_with("http://unix:/") {
            return Err("for a Unix socket, write unix:PATH with no http://".into());
        }
        let Some(written) = raw.strip_prefix("unix:") else {
            return Ok(Self::at(raw)?);
        };
        let path = raw.path(written);
        if written.is_empty() || path.as_os_str().len() > MAX_PATH_BYTES {
            return Err(format!("a socket's path must have 1 to {MAX_PATH_BYTES} bytes").into());
        }
        let mut address = Self::at("http://localhost")?;
        address.to.socket = Some(Arc::new(path));
        Ok(address)
    }

    fn at(url: &str) -> Result<Self, String> {
        let explain = |error| match error {
            AddressError::Scheme => "must start with http://, https:// or unix:".to_owned(),
            error => error.to_string(),
        };
        let url: BaseUrl = url.parse().map_err(explain)?;
        Ok(Self { to: Destination::anywhere(url.origin().clone()), url })
    }
}

impl fmt::Display for BackendAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.to.socket {
            Some(path) => write!(f, "unix:{}", path.display()),
            None => self.url.fmt(f),
        }
    }
}
