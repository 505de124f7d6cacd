//! The link-scope exemptions that a filter can state with prefixes alone.

use ipnet::IpNet;
use savnet_codec::Afi;
use savnet_rules::link_scope::{self, Recipient, Traffic};

/// A packet is exempt if it comes from one of the sources, or goes to one of the destinations.
#[derive(Debug, Default)]
pub(super) struct ExemptPrefixes {
    pub(super) sources: Vec<IpNet>,
    pub(super) destinations: Vec<IpNet>,
}

impl ExemptPrefixes {
    pub(super) fn of(afi: Afi) -> Self {
        let mut exempt = Self::default();
        for traffic in link_scope::traffic_to(Recipient::Any) {
            let (prefixes, prefix) = match *traffic {
                Traffic::From(prefix) => (&mut exempt.sources, prefix),
                Traffic::To(prefix) => (&mut exempt.destinations, prefix),
                // A prefix cannot skip the flags, so it covers only the groups without any.
                Traffic::ToMulticast(prefix) => (&mut exempt.destinations, prefix.into()),
                Traffic::Udp(..)
                | Traffic::Protocol(_)
                | Traffic::Icmpv6(_)
                | Traffic::Decrypted => {
                    continue;
                }
            };
            if Afi::of(prefix) == afi {
                prefixes.push(prefix);
            }
        }
        exempt.sources.sort();
        exempt.destinations.sort();
        exempt
    }
}
