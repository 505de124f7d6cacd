//! The addresses to which the kernel has a route other than a default route.

use ipnet::{IpNet, Ipv6Net};
use savnet_codec::Afi;

use crate::addresses::PrefixCounts;
use crate::{AddrSet, Span};

/// By AFI: a table with fewer addresses than this is no full table. They are half of IPv4, and one
/// and a half IPv6 /16s. A real one has over 70% of IPv4, and over three /16s.
const LEAST_FULL_TABLE: [u128; 2] = [1 << 31, 3 << 111];
const GLOBAL_UNICAST: Ipv6Net = Ipv6Net::new_assert(std::net::Ipv6Addr::from_bits(1 << 125), 3);

#[derive(Debug, Default)]
pub(super) struct Routed {
    prefixes: PrefixCounts,
    /// Their addresses, but of IPv6 only the global ones.
    global: AddrSet,
}

impl Routed {
    /// Returns the addresses for which [`within`](Self::within) may have changed.
    pub(super) fn adjust(&mut self, prefix: IpNet, present: bool) -> Option<IpNet> {
        if !self.prefixes.adjust(prefix, present) {
            return None;
        }
        let afi = Afi::of(prefix);
        let was_full = self.is_full_table(afi);
        let window = match prefix {
            IpNet::V6(net) if net.contains(&GLOBAL_UNICAST) => GLOBAL_UNICAST.into(),
            IpNet::V6(net) if !GLOBAL_UNICAST.contains(&net) => return Some(prefix),
            _ => prefix,
        };
        self.global.remove(window);
        self.global.extend(self.prefixes.within(&AddrSet::from_iter([window])).spans());
        if self.is_full_table(afi) == was_full {
            Some(prefix)
        } else {
            IpNet::new(prefix.addr(), 0).ok().map(|all| all.trunc())
        }
    }

    pub(super) fn is_full_table(&self, afi: Afi) -> bool {
        self.global.size(afi) >= LEAST_FULL_TABLE[afi as usize]
    }

    /// Without a full table, as before BGP has started, the default route is needed and all counts.
    pub(super) fn within(&self, windows: &AddrSet) -> AddrSet {
        let mut routed = self.prefixes.within(windows);
        for afi in Afi::ALL.into_iter().filter(|&afi| !self.is_full_table(afi)) {
            routed.extend(windows.within(Span::all(afi)));
        }
        routed
    }
}
