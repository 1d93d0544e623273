//! How public an address is, and which ports no web content should reach.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use serde::{Deserialize, Serialize};

/// An address space, from the least public to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Scope {
    /// This machine.
    Loopback,
    /// This link, where cloud hosts keep their credentials.
    LinkLocal,
    /// A private network, or a range that is not routed on the Internet.
    Private,
    /// The Internet.
    Public,
}

impl Scope {
    /// The space that `address` lies in.
    pub fn of(address: IpAddr) -> Self {
        match address.to_canonical() {
            IpAddr::V4(address) => Self::of_v4(address),
            IpAddr::V6(address) => Self::of_v6(address),
        }
    }

    fn of_v4(address: Ipv4Addr) -> Self {
        match address.octets() {
            // Connecting to 0.0.0.0 reaches this machine.
            [0 | 127, ..] => Self::Loopback,
            [169, 254, ..] => Self::LinkLocal,
            [10 | 224.., ..]
            | [100, 64..=127, ..]
            | [172, 16..=31, ..]
            | [192, 168, ..]
            | [192, 0, 0, _]
            | [198, 18 | 19, ..] => Self::Private,
            _ => Self::Public,
        }
    }

    fn of_v6(address: Ipv6Addr) -> Self {
        let embedded = |high: u16, low: u16| {
            Self::of_v4(Ipv4Addr::from(u32::from(high) << 16 | u32::from(low)))
        };
        match address.segments() {
            // `::`, `::1`, and the forms that carry an IPv4 address: compatible, NAT64, 6to4.
            [0 | 0x64, 0 | 0xff9b, 0, 0, 0, 0, high, low] | [0x2002, high, low, ..] => {
                embedded(high, low)
            }
            [0xfe80..=0xfebf, ..] => Self::LinkLocal,
            [0x2000..=0x3fff, ..] => Self::Public,
            _ => Self::Private,
        }
    }
}

/// Whether browsers refuse the port, because its protocol could mistake HTTP for commands
/// (the Fetch standard's "bad ports").
pub fn is_blocked_port(port: u16) -> bool {
    const BLOCKED: &[u16] = &[
        0, 1, 7, 9, 11, 13, 15, 17, 19, 20, 21, 22, 23, 25, 37, 42, 43, 53, 69, 77, 79, 87, 95,
        101, 102, 103, 104, 109, 110, 111, 113, 115, 117, 119, 123, 135, 137, 139, 143, 161, 179,
        389, 427, 465, 512, 513, 514, 515, 526, 530, 531, 532, 540, 548, 554, 556, 563, 587, 601,
        636, 989, 990, 993, 995, 1719, 1720, 1723, 2049, 3659, 4045, 4190, 5060, 5061, 6000, 6566,
        6665, 6666, 6667, 6668, 6669, 6679, 6697, 10080,
    ];
    BLOCKED.binary_search(&port).is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn disguised_addresses_keep_their_scope() {
        for (scope, addresses) in [
            (Scope::Loopback, "127.9.9.9 0.0.0.0 ::1 :: ::ffff:127.0.0.1 64:ff9b::7f00:1"),
            (Scope::LinkLocal, "169.254.169.254 fe80::1 ::ffff:169.254.0.1 2002:a9fe:1::"),
            (Scope::Private, "10.0.0.1 172.31.0.1 192.168.1.1 100.64.0.1 fd00::1 ff02::1"),
            (Scope::Public, "203.0.113.7 172.32.0.1 2001:db8::1 64:ff9b::cb00:7107"),
        ] {
            for address in addresses.split(' ') {
                assert_eq!(Scope::of(address.parse().unwrap()), scope, "{address}");
            }
        }
    }

    #[test]
    fn mail_and_shell_ports_are_blocked_and_web_ports_are_not() {
        assert!([22, 25, 6667, 10080].into_iter().all(is_blocked_port));
        assert!(![80, 443, 8080, 8888].into_iter().any(is_blocked_port));
    }
}
