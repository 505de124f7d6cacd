//! The addresses to which the kernel has a route other than a default route.

use ipnet::{IpNet, Ipv6Net};
use savnet_codec::Afi;

use crate::addresses::{PrefixCounts, default_routes};
use crate::count::Step;
use crate::{AddrSet, Span};

/// By AFI: a table that covers fewer addresses than this is not a full table. The limits are half of
/// IPv4, and one and a half IPv6 /16s. A real table covers over 70% of IPv4, and over three /16s.
const LEAST_FULL_TABLE: [u128; 2] = [1 << 31, 3 << 111];
/// 2000::/3.
const GLOBAL_UNICAST: Ipv6Net = Ipv6Net::new_assert(std::net::Ipv6Addr::from_bits(1 << 125), 3);

#[derive(Debug, Default)]
pub(super) struct Routed {
    prefixes: PrefixCounts,
    /// The addresses of `prefixes`, without the IPv6 addresses that are not global unicast.
    global: AddrSet,
}

impl Routed {
    /// Returns the addresses for which [`within`](Self::within) may have changed.
    pub(super) fn adjust(&mut self, prefix: IpNet, step: Step) -> Option<IpNet> {
        let came_or_went = self.prefixes.adjust(prefix, step);
        if !came_or_went {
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
            default_routes().find(|&default| Afi::of(default) == afi)
        }
    }

    pub(super) fn is_full_table(&self, afi: Afi) -> bool {
        self.global.size(afi) >= LEAST_FULL_TABLE[afi as usize]
    }

    /// The part of `windows` that has a route. A family without a full table, as before BGP has
    /// started, depends on its default route. All its addresses then count as routed.
    pub(super) fn within(&self, windows: &AddrSet) -> AddrSet {
        let mut routed = self.prefixes.within(windows);
        for afi in Afi::ALL.into_iter().filter(|&afi| !self.is_full_table(afi)) {
            routed.extend(windows.within(Span::all(afi)));
        }
        routed
    }
}
