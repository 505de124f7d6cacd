//! The messages of the routing family, reduced to what we need.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use savnet_codec::Afi;
use savnet_netlink::{Attributes, Message, malformed};
use savnet_rules::{InterfaceName, MacAddress};
use smallvec::SmallVec;

use super::policy_routing::Selectors;

// From <linux/rtnetlink.h>, <linux/nexthop.h> and <linux/if_link.h>, where libc has no name.
pub(super) const RTM_NEWNEXTHOP: u16 = 104;
pub(super) const RTM_DELNEXTHOP: u16 = 105;
pub(super) const RTM_GETNEXTHOP: u16 = 106;
const RTA_VIA: u16 = 18;
const RTA_NH_ID: u16 = 30;
const RTNH_F_ONLINK: u8 = 4;
const RTPROT_RA: u8 = 9;
const RTPROT_BIRD: u8 = 12;
const RTPROT_BGP: u8 = 186;
pub(super) const NHA_ID: u16 = 1;
const NHA_GROUP: u16 = 2;
const NHA_OIF: u16 = 5;
const NHA_GATEWAY: u16 = 6;
pub(super) const IFLA_VRF_TABLE: u16 = 1;
const IFLA_MACVLAN_MODE: u16 = 1;
const MACVLAN_MODE_PASSTHRU: u32 = 8;

pub(super) type Index = u32;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Event {
    Link(Index, Option<Box<RawLink>>),
    Address(Address, bool),
    Nexthop(u32, Option<Nexthop>),
    Route(Route, RouteChange),
    /// A routing rule came or went.
    Rule(Afi, Selectors, bool),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct RawLink {
    /// `None` if no configuration could spell it.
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
        /// Whether it takes them all.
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
    metric: u32,
    tos: u8,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Route {
    pub(super) key: RouteKey,
    /// Empty for a blackhole and the like.
    pub(super) hops: Hops,
    /// False for a blackhole, one of our own addresses, and the like.
    pub(super) is_unicast: bool,
    /// If present, this stands in for `hops`.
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
    /// No other route has its key.
    First,
    Another,
    Replaces,
    Deleted,
}

impl Event {
    pub(super) fn removes_ipv6_route(&self) -> bool {
        matches!(self, Self::Route(route, RouteChange::Deleted | RouteChange::Replaces) if route.key.destination.addr().is_ipv6())
    }

    /// `None` for a message that does not concern us.
    pub(super) fn parse(message: Message<'_>) -> io::Result<Option<Self>> {
        match message.kind {
            libc::RTM_NEWLINK | libc::RTM_DELLINK => link(message),
            libc::RTM_NEWADDR | libc::RTM_DELADDR => address(message),
            libc::RTM_NEWROUTE | libc::RTM_DELROUTE => route(message),
            RTM_NEWNEXTHOP | RTM_DELNEXTHOP => nexthop(message).map(Some),
            libc::RTM_NEWRULE | libc::RTM_DELRULE => {
                let present = message.kind == libc::RTM_NEWRULE;
                Ok(Selectors::parse(message)?.map(|(afi, it)| Self::Rule(afi, it, present)))
            }
            _ => Ok(None),
        }
    }
}

fn word(bytes: &[u8], offset: usize) -> u32 {
    u32::from_ne_bytes(std::array::from_fn(|index| bytes[offset + index]))
}

/// The zero address of an IP family.
fn unspecified(family: u8) -> Option<IpAddr> {
    match family.into() {
        libc::AF_INET => Some(Ipv4Addr::UNSPECIFIED.into()),
        libc::AF_INET6 => Some(Ipv6Addr::UNSPECIFIED.into()),
        _ => None,
    }
}

fn prefix(address: Option<IpAddr>, len: u8, zero: IpAddr) -> io::Result<IpNet> {
    let address = address
        .or((len == 0).then_some(zero))
        .filter(|address| address.is_ipv4() == zero.is_ipv4());
    let prefix = address.and_then(|address| IpNet::new(address, len).ok());
    prefix.map(|prefix| prefix.trunc()).ok_or_else(|| malformed("prefix"))
}

fn link(message: Message<'_>) -> io::Result<Option<Event>> {
    let (header, attributes) = message.split::<16>()?;
    // A bridge also reports its ports, in a family of its own.
    if i32::from(header[0]) != libc::AF_UNSPEC {
        return Ok(None);
    }
    let info = attributes.nested(libc::IFLA_LINKINFO)?;
    let parent = attributes
        .u32(libc::IFLA_LINK)?
        .filter(|_| attributes.bytes(libc::IFLA_LINK_NETNSID).is_none());
    let kind = match (info.text(libc::IFLA_INFO_KIND), parent) {
        ("bridge", _) => LinkKind::Bridge,
        ("vrf", _) => {
            let table = info.nested(libc::IFLA_INFO_DATA)?.u32(IFLA_VRF_TABLE)?;
            LinkKind::Vrf { table: table.ok_or_else(|| malformed("VRF"))? }
        }
        ("bond", _) => LinkKind::Bond,
        ("macvlan" | "macvtap", Some(parent)) => {
            let mode = info.nested(libc::IFLA_INFO_DATA)?.u32(IFLA_MACVLAN_MODE)?;
            LinkKind::Child { parent, passthru: mode == Some(MACVLAN_MODE_PASSTHRU) }
        }
        ("ipvlan" | "ipvtap", Some(parent)) => LinkKind::Child { parent, passthru: false },
        ("vlan", Some(parent)) => LinkKind::Vlan { parent },
        _ => LinkKind::Other,
    };
    let is_ethernet = u16::from_ne_bytes([header[2], header[3]]) == libc::ARPHRD_ETHER;
    let link = RawLink {
        name: attributes.text(libc::IFLA_IFNAME).parse().ok(),
        state: word(&header, 8) & (libc::IFF_UP | libc::IFF_RUNNING | libc::IFF_LOWER_UP) as u32,
        ethernet: if is_ethernet { attributes.array(libc::IFLA_ADDRESS)? } else { None },
        master: attributes.u32(libc::IFLA_MASTER)?,
        kind,
    };
    Ok(Some(Event::Link(
        word(&header, 4),
        (message.kind == libc::RTM_NEWLINK).then(|| link.into()),
    )))
}

fn address(message: Message<'_>) -> io::Result<Option<Event>> {
    let (header, attributes) = message.split::<8>()?;
    let Some(zero) = unspecified(header[0]) else { return Ok(None) };
    let (far, local) =
        (attributes.address(libc::IFA_ADDRESS)?, attributes.address(libc::IFA_LOCAL)?);
    let subnet = prefix(far.or(local), header[1], zero)?;
    let address = Address { link: word(&header, 4), local: local.or(far).unwrap_or(zero), subnet };
    Ok(Some(Event::Address(address, message.kind == libc::RTM_NEWADDR)))
}

fn hop(link: Index, flags: u8, attributes: Attributes<'_>) -> io::Result<Hop> {
    // `struct rtvia`: a gateway of the other family, after two bytes that name it.
    let via = match attributes.bytes(RTA_VIA) {
        Some([_, _, address @ ..]) => <[u8; 16]>::try_from(address).ok().map(IpAddr::from),
        _ => None,
    };
    Ok(Hop {
        link,
        gateway: attributes.address(libc::RTA_GATEWAY)?.or(via),
        onlink: flags & RTNH_F_ONLINK != 0,
    })
}

/// A list of `struct rtnexthop`, each followed by its attributes.
fn multipath(mut bytes: &[u8]) -> io::Result<Hops> {
    let mut hops = Hops::new();
    while !bytes.is_empty() {
        let header: &[u8; 8] = bytes.first_chunk().ok_or_else(|| malformed("multipath"))?;
        let len = usize::from(u16::from_ne_bytes([header[0], header[1]]));
        let attributes = Attributes::new(bytes.get(8..len).ok_or_else(|| malformed("multipath"))?)?;
        hops.push(hop(word(header, 4), header[2], attributes)?);
        bytes = bytes.get(len.next_multiple_of(4)..).unwrap_or_default();
    }
    Ok(hops)
}

fn route(message: Message<'_>) -> io::Result<Option<Event>> {
    let (header, attributes) = message.split::<12>()?;
    let [family, destination_len, source_len, tos, table, protocol, _scope, kind, ..] = header;
    let flags = word(&header, 8);
    let Some(zero) = unspecified(family).filter(|_| flags & libc::RTM_F_CLONED == 0) else {
        return Ok(None);
    };
    let key = RouteKey {
        destination: prefix(attributes.address(libc::RTA_DST)?, destination_len, zero)?,
        source: prefix(attributes.address(libc::RTA_SRC)?, source_len, zero)?,
        table: attributes.u32(libc::RTA_TABLE)?.unwrap_or(table.into()),
        metric: attributes.u32(libc::RTA_PRIORITY)?.unwrap_or(0),
        tos,
    };
    let mut route = Route {
        key,
        hops: Hops::new(),
        is_unicast: kind == libc::RTN_UNICAST,
        nexthop: None,
        preferred_source: attributes.address(libc::RTA_PREFSRC)?,
        protocol: match protocol {
            libc::RTPROT_KERNEL | RTPROT_RA => Protocol::Automatic,
            RTPROT_BGP => Protocol::Bgp,
            RTPROT_BIRD => Protocol::Bird,
            _ => Protocol::Other,
        },
    };
    if route.is_unicast {
        route.nexthop = attributes.u32(RTA_NH_ID)?;
        route.hops = match attributes.u32(libc::RTA_OIF)? {
            Some(link) => [hop(link, flags as u8, attributes)?].into(),
            None => multipath(attributes.bytes(libc::RTA_MULTIPATH).unwrap_or_default())?,
        };
    }
    let has = |flag: i32| i32::from(message.flags) & flag != 0;
    let change = match message.kind {
        libc::RTM_DELROUTE => RouteChange::Deleted,
        _ if has(libc::NLM_F_REPLACE) => RouteChange::Replaces,
        _ if has(libc::NLM_F_EXCL) => RouteChange::First,
        _ => RouteChange::Another,
    };
    Ok(Some(Event::Route(route, change)))
}

fn nexthop(message: Message<'_>) -> io::Result<Event> {
    let (header, attributes) = message.split::<8>()?;
    let id = attributes.u32(NHA_ID)?.ok_or_else(|| malformed("nexthop"))?;
    let nexthop = match attributes.bytes(NHA_GROUP).map(<[u8]>::as_chunks::<8>) {
        Some((members, [])) => {
            Nexthop::Group(members.iter().map(|member| word(member, 0)).collect())
        }
        Some(_) => return Err(malformed("nexthop group")),
        None => {
            let (gateway, onlink) =
                (attributes.address(NHA_GATEWAY)?, word(&header, 4) as u8 & RTNH_F_ONLINK != 0);
            Nexthop::Single(
                attributes
                    .u32(NHA_OIF)?
                    .map(|link| Hop { link, gateway, onlink })
                    .into_iter()
                    .collect(),
            )
        }
    };
    Ok(Event::Nexthop(id, (message.kind == RTM_NEWNEXTHOP).then_some(nexthop)))
}
