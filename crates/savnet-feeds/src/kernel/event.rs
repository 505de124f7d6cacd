//! What the kernel says about its links, addresses and routes, reduced to what we need.

use std::net::IpAddr;

use ipnet::IpNet;
use savnet_codec::Afi;
use savnet_rules::{InterfaceName, MacAddress};
use smallvec::SmallVec;

use super::policy_routing::Selectors;

/// A link's `ifindex`.
pub(super) type Index = u32;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Event {
    /// A link's new state, or `None` if the link was removed.
    Link(Index, Option<Box<RawLink>>),
    AddressAdded(Address),
    AddressRemoved(Address),
    /// A nexthop object's new state, or `None` if the object was removed.
    Nexthop(u32, Option<Nexthop>),
    Route(Route, RouteChange),
    RuleAdded(Afi, Selectors),
    RuleRemoved,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct RawLink {
    /// `None` if the name could not be written in a configuration.
    pub(super) name: Option<InterfaceName>,
    /// Those of `IFF_UP`, `IFF_RUNNING` and `IFF_LOWER_UP` that are set.
    pub(super) state: u32,
    pub(super) ethernet: Option<MacAddress>,
    pub(super) master: Option<Index>,
    pub(super) kind: LinkKind,
}

impl RawLink {
    pub(super) fn is_up(&self) -> bool {
        self.state & libc::IFF_UP as u32 != 0
    }

    /// The kernel's own test of whether a link can keep its nexthop objects.
    pub(super) fn has_carrier(&self) -> bool {
        self.state & (libc::IFF_RUNNING | libc::IFF_LOWER_UP) as u32 != 0
    }

    /// Whether the kernel may silently remove routes when this link changes to `new`.
    pub(super) fn may_lose_routes(&self, new: Option<&Self>) -> bool {
        let Some(new) = new else { return true };
        let lost_flags = self.state & !new.state;
        lost_flags != 0 || self.master != new.master
    }

    /// The link of which this is a macvlan or the like.
    pub(super) fn parent(&self) -> Option<Index> {
        match self.kind {
            LinkKind::Child { parent, .. } => Some(parent),
            _ => None,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum LinkKind {
    Bridge,
    Bond,
    Vrf {
        table: u32,
    },
    /// A macvlan or the like, which takes some of its parent's untagged packets.
    Child {
        parent: Index,
        /// Whether the child takes all of those packets.
        passthru: bool,
    },
    Vlan {
        parent: Index,
    },
    Other,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Address {
    pub(super) link: Index,
    pub(super) local: IpAddr,
    /// The subnet, or on a point-to-point link the peer.
    pub(super) subnet: IpNet,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Hop {
    pub(super) link: Index,
    pub(super) gateway: Option<IpAddr>,
    /// The gateway is on the link although no subnet says so.
    pub(super) onlink: bool,
}

pub(super) type Hops = SmallVec<[Hop; 1]>;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Nexthop {
    Single(Hops),
    Group(Vec<u32>),
}

/// What the kernel matches when it replaces a route. Several routes can share it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct RouteKey {
    pub(super) destination: IpNet,
    pub(super) table: u32,
    pub(super) source: IpNet,
    pub(super) metric: u32,
    pub(super) tos: u8,
}

impl RouteKey {
    pub(super) fn is_default(&self) -> bool {
        self.destination.prefix_len() == 0
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Route {
    pub(super) key: RouteKey,
    /// Empty for a blackhole and the like.
    pub(super) hops: Hops,
    /// False for a blackhole, one of our own addresses, and the like.
    pub(super) is_unicast: bool,
    /// The id of a nexthop object, which takes the place of `hops`.
    pub(super) nexthop: Option<u32>,
    pub(super) preferred_source: Option<IpAddr>,
    pub(super) protocol: Protocol,
}

/// Who made a route.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Protocol {
    /// The kernel, for an address or a router advertisement.
    Automatic,
    Bgp,
    Bird,
    Other,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum RouteChange {
    /// The route was added, and no other route has its key.
    First,
    /// The route was added, and others may have its key.
    Another,
    Replaces,
    Deleted,
}

impl RouteChange {
    pub(super) fn removes_route(self) -> bool {
        matches!(self, Self::Replaces | Self::Deleted)
    }
}

impl Event {
    pub(super) fn removes_ipv6_route(&self) -> bool {
        let Self::Route(route, change) = self else { return false };
        change.removes_route() && route.key.destination.addr().is_ipv6()
    }
}
