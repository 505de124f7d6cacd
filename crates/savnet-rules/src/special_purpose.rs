//! Sources that no packet from another AS should have, by IANA's special-purpose registries.
//!
//! Unallocated space is left out on purpose: such a list goes stale, and then drops real traffic.

use std::sync::LazyLock;

use ipnet::IpNet;

use crate::AddrSet;

/// The entries that are not valid as a source, or not globally reachable.
const BLOCKED: &str = "
    0.0.0.0/8 10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 169.254.0.0/16 172.16.0.0/12 192.0.0.0/24
    192.0.2.0/24 192.88.99.2/32 192.168.0.0/16 198.18.0.0/15 198.51.100.0/24 203.0.113.0/24 240.0.0.0/4
    ::/127 ::ffff:0:0/96 64:ff9b:1::/48 100::/63 2001::/23 2001:db8::/32 3fff::/20 5f00::/16 fc00::/7
    fe80::/10";

/// The reachable prefixes inside `BLOCKED`. For Teredo, 2001::/32, the registry does not say.
const REACHABLE: &str = "
    192.0.0.9/32 192.0.0.10/32
    2001::/32 2001:1::1/128 2001:1::2/127 2001:3::/32 2001:4:112::/48 2001:20::/27";

pub(crate) static SPECIAL_PURPOSE: LazyLock<AddrSet> = LazyLock::new(|| {
    let set = |list: &str| -> AddrSet {
        list.split_whitespace()
            .map(|prefix| prefix.parse::<IpNet>().expect("the list is well-formed"))
            .collect()
    };
    set(BLOCKED).difference(&set(REACHABLE))
});
