//! What the kernel says about interfaces.

use ipnet::IpNet;

use crate::{InterfaceName, LinkDetails, MacAddress};

/// An interface that exists.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Link {
    pub index: u32,
    pub up: bool,
    /// Whether its frames start with an Ethernet header.
    pub ethernet: bool,
    /// For a bridge: the destinations for which it hands a frame to the router.
    pub bridge_addresses: Vec<MacAddress>,
    /// Devices such as macvlans that take packets from this one before any filter sees them.
    pub children: Vec<InterfaceName>,
    pub has_vlans: bool,
    /// The bridge or bond that takes all its packets.
    pub master: Option<InterfaceName>,
    /// Whether one of `children` takes all its packets.
    pub passthru: bool,
    /// The filtered link of which this is a child.
    pub parent: Option<InterfaceName>,
    pub details: LinkDetails,
}

/// A route or a subnet, by which the kernel ties a prefix to an interface.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Fact {
    pub interface: InterfaceName,
    pub prefix: IpNet,
    pub kind: FactKind,
}

impl Fact {
    /// See [`FactKind::Routed`].
    pub fn routed(prefix: IpNet) -> Self {
        Self { interface: InterfaceName::any(), prefix, kind: FactKind::Routed }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum FactKind {
    /// A subnet or a peer on the link itself.
    Connected,
    /// A route in the interface's own table: the main one, or that of its VRF.
    Route,
    /// A route in another table, or a route that a macvlan and its parent take from each other. Such
    /// a route may steer traffic for somebody else's prefix, so the prefix is permitted on this
    /// interface but never advertised.
    PolicyRoute,
    /// One of a sample of the routes that the router has from BGP, out of any link. The sample
    /// changes no list, but a route feed that is missing one of its routes is incomplete.
    BgpRoute,
    /// As [`BgpRoute`](Self::BgpRoute), but the route may also be static or come from an IGP.
    PossibleBgpRoute,
    /// A route other than a default route, out of any link and in any table. Its interface is `*`.
    /// These are reported only if some interface ignores default routes.
    Routed,
}
