//! What can be wrong with an address.

/// Each message reads after the name of the thing: "the replica must be a URL that…".
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AddressError {
    /// The scheme is missing, or is neither `http` nor `https`.
    #[error("must be a URL that starts with http:// or https://")]
    Scheme,
    /// There is user information before the host.
    #[error("must not hold a user name or password")]
    Credentials,
    /// The host is empty, too long, or has a character that no name has.
    #[error("the host must be an ASCII name, an IPv4 address or [an IPv6 address]")]
    Host,
    /// What stands in brackets is no IPv6 address.
    #[error("the IPv6 address is not valid")]
    Ipv6,
    /// The port is no number, or out of range.
    #[error("the port must be from 1 to 65535")]
    Port,
    /// The path has more than this many bytes.
    #[error("the path must be at most {0} bytes")]
    LongPath(usize),
    /// Something follows the path.
    #[error("must have no query or fragment")]
    Query,
}
