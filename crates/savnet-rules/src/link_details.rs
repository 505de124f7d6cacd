//! How a link is stacked and routed, as far as that changes how its packets must be checked.

use std::net::IpAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::InterfaceName;

pub type MacAddress = [u8; 6];

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LinkDetails {
    pub address: Option<MacAddress>,
    pub is_bond: bool,
    /// The index of the device of the link's VRF.
    pub vrf: Option<u32>,
    /// The link's macvlans that have no policy of their own. Their packets meet this link's filter.
    pub aliases: Vec<Alias>,
    /// For a macvlan on a bridge: that bridge. Under `br_netfilter`, netfilter sees the macvlan's
    /// packets only as the bridge's.
    pub bridge: Option<InterfaceName>,
    /// Whether the link is a macvlan or has one. A host's packets may then arrive on another link than
    /// the one through which the host is routed.
    pub shares_segment: bool,
    /// By AFI.
    pub routing: [Routing; 2],
    /// The router's own addresses, in each family in which a route lookup cannot tell them from
    /// others: see [`Routing::is_opaque`].
    pub local_addresses: Arc<[IpAddr]>,
}

/// A macvlan whose packets are checked by its parent's filter.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Alias {
    pub name: InterfaceName,
    pub index: u32,
}

/// What the kernel's choice of a route depends on, besides the destination.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Routing {
    /// There is a `from` rule, or a source-specific IPv6 route.
    pub by_source: bool,
    /// There is an `iif` rule.
    pub by_input: bool,
    /// There is an `fwmark` rule.
    pub by_mark: bool,
    /// A rule looks at another header field, such as a port or the DSCP.
    pub by_header: bool,
    /// A multipath route has led out of the link. Known only for a link with a strict check.
    pub multipath: bool,
    /// One such route has used a nexthop group.
    pub nexthop_group: bool,
    /// Some table that the link may use has a default route. Known only for a link with a loose check.
    pub default_route: bool,
}

impl Routing {
    /// Whether two packets to one destination can be routed by different tables or prefixes.
    pub fn has_policy(self) -> bool {
        self.by_source || self.by_input || self.is_opaque()
    }

    /// Whether a packet's addresses and its link are not enough to find its route.
    pub fn is_opaque(self) -> bool {
        self.by_mark || self.by_header
    }
}
