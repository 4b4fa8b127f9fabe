//! Which addresses a guarded fetch may dial.

use std::{
    net::{IpAddr, Ipv4Addr},
    sync::LazyLock,
};

use ipnet::IpNet;

/// What is not on the public internet, from IANA's registries of special-purpose addresses, and
/// the address by which Azure's machines reach their host.
const NOT_PUBLIC: [&str; 19] = [
    "0.0.0.0/8",
    "10.0.0.0/8",
    "100.64.0.0/10",
    "127.0.0.0/8",
    "169.254.0.0/16",
    "172.16.0.0/12",
    "192.0.0.0/24",
    "192.0.2.0/24",
    "192.88.99.0/24",
    "192.168.0.0/16",
    "198.18.0.0/15",
    "198.51.100.0/24",
    "203.0.113.0/24",
    "224.0.0.0/3",
    "2001::/23",
    "2001:db8::/32",
    "2002::/16",
    "3fff::/20",
    "168.63.129.16/32",
];

/// Whether `address` may be dialled: it is public, or in one of the `allowed` networks.
pub(super) fn may_dial(address: IpAddr, allowed: &[IpNet]) -> bool {
    static SPECIAL: LazyLock<[IpNet; NOT_PUBLIC.len()]> =
        LazyLock::new(|| NOT_PUBLIC.map(|range| range.parse().expect("each is a range")));
    let address = match address.to_canonical() {
        // NAT64 leads to the IPv4 address in the last bits.
        IpAddr::V6(v6) if v6.segments()[..6] == [0x64, 0xff9b, 0, 0, 0, 0] => {
            Ipv4Addr::from_bits(v6.to_bits() as u32).into()
        }
        other => other,
    };
    let is_global_unicast = match address {
        IpAddr::V4(_) => true,
        IpAddr::V6(v6) => v6.segments()[0] >> 13 == 1,
    };
    allowed.iter().any(|network| network.contains(&address))
        || (is_global_unicast && !SPECIAL.iter().any(|range| range.contains(&address)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_public_and_allowed_addresses_may_be_dialled_in_any_spelling() {
        let may =
            |address: &str| may_dial(address.parse().unwrap(), &["10.7.0.0/16".parse().unwrap()]);
        for address in
            ["93.184.216.34", "2606:2800::1", "10.7.1.1", "::ffff:10.7.1.1", "64:ff9b::5db8:d822"]
        {
            assert!(may(address), "{address}");
        }
        for address in [
            "127.0.0.1",
            "0.0.0.0",
            "10.8.0.1",
            "172.31.0.1",
            "192.168.1.1",
            "169.254.0.7",
            "100.100.0.1",
            "255.255.255.255",
            "::",
            "::1",
            "fe80::1",
            "fd00::1",
            "ff02::1",
            "::ffff:127.0.0.1",
            "::127.0.0.1",
            "64:ff9b::7f00:1",
            "2002:7f00:1::",
            "2001::1",
        ] {
            assert!(!may(address), "{address}");
        }
    }
}
