//! Reads the messages of netlink's routing family into events.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use savnet_netlink::{Attributes, Message, malformed};

use super::event::{
    Address, Event, Hop, Hops, Index, LinkKind, Nexthop, Protocol, RawLink, Route, RouteChange,
    RouteKey,
};
use super::policy_routing::Selectors;

// From <linux/rtnetlink.h>, <linux/nexthop.h> and <linux/if_link.h>, where libc has no name.
const RTM_NEWNEXTHOP: u16 = 104;
const RTM_DELNEXTHOP: u16 = 105;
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

/// Returns `None` for a message that does not concern us.
pub(super) fn event(message: Message<'_>) -> io::Result<Option<Event>> {
    match message.kind {
        libc::RTM_NEWLINK | libc::RTM_DELLINK => link(message),
        libc::RTM_NEWADDR | libc::RTM_DELADDR => address(message),
        libc::RTM_NEWROUTE | libc::RTM_DELROUTE => route(message),
        RTM_NEWNEXTHOP | RTM_DELNEXTHOP => nexthop(message).map(Some),
        libc::RTM_NEWRULE | libc::RTM_DELRULE => rule(message),
        _ => Ok(None),
    }
}

fn u32_at(bytes: &[u8], offset: usize) -> u32 {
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

/// `zero` gives the family. The kernel leaves out the address of a prefix of length 0.
fn prefix(address: Option<IpAddr>, len: u8, zero: IpAddr) -> io::Result<IpNet> {
    let address = match address {
        Some(address) if address.is_ipv4() == zero.is_ipv4() => address,
        None if len == 0 => zero,
        _ => return Err(malformed("prefix")),
    };
    let prefix = IpNet::new(address, len).map_err(|_| malformed("prefix"))?;
    Ok(prefix.trunc())
}

fn link(message: Message<'_>) -> io::Result<Option<Event>> {
    let (header, attributes) = message.split::<16>()?;
    // A bridge also reports its ports, in a family of its own.
    if i32::from(header[0]) != libc::AF_UNSPEC {
        return Ok(None);
    }
    let kind = link_kind(attributes)?;
    let is_ethernet = u16::from_ne_bytes([header[2], header[3]]) == libc::ARPHRD_ETHER;
    let index = u32_at(&header, 4);
    let flags = u32_at(&header, 8);
    let link = RawLink {
        name: attributes.text(libc::IFLA_IFNAME).parse().ok(),
        state: flags & (libc::IFF_UP | libc::IFF_RUNNING | libc::IFF_LOWER_UP) as u32,
        ethernet: if is_ethernet { attributes.array(libc::IFLA_ADDRESS)? } else { None },
        master: attributes.u32(libc::IFLA_MASTER)?,
        kind,
    };
    let exists = message.kind == libc::RTM_NEWLINK;
    Ok(Some(Event::Link(index, exists.then(|| Box::new(link)))))
}

fn link_kind(attributes: Attributes<'_>) -> io::Result<LinkKind> {
    let info = attributes.nested(libc::IFLA_LINKINFO)?;
    let mut parent = attributes.u32(libc::IFLA_LINK)?;
    // The index of a parent in another namespace means nothing in ours.
    if attributes.bytes(libc::IFLA_LINK_NETNSID).is_some() {
        parent = None;
    }
    Ok(match (info.text(libc::IFLA_INFO_KIND), parent) {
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
    })
}

fn address(message: Message<'_>) -> io::Result<Option<Event>> {
    let (header, attributes) = message.split::<8>()?;
    let [family, prefix_len, ..] = header;
    let Some(zero) = unspecified(family) else { return Ok(None) };
    let peer = attributes.address(libc::IFA_ADDRESS)?;
    let local = attributes.address(libc::IFA_LOCAL)?;
    let address = Address {
        link: u32_at(&header, 4),
        local: local.or(peer).unwrap_or(zero),
        subnet: prefix(peer.or(local), prefix_len, zero)?,
    };
    Ok(Some(match message.kind {
        libc::RTM_NEWADDR => Event::AddressAdded(address),
        _ => Event::AddressRemoved(address),
    }))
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
        hops.push(hop(u32_at(header, 4), header[2], attributes)?);
        bytes = bytes.get(len.next_multiple_of(4)..).unwrap_or_default();
    }
    Ok(hops)
}

fn route(message: Message<'_>) -> io::Result<Option<Event>> {
    let (header, attributes) = message.split::<12>()?;
    let [family, destination_len, source_len, tos, table, protocol, _scope, kind, ..] = header;
    let flags = u32_at(&header, 8);
    let Some(zero) = unspecified(family) else { return Ok(None) };
    if flags & libc::RTM_F_CLONED != 0 {
        return Ok(None);
    }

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
            Nexthop::Group(members.iter().map(|member| u32_at(member, 0)).collect())
        }
        Some(_) => return Err(malformed("nexthop group")),
        None => {
            let gateway = attributes.address(NHA_GATEWAY)?;
            let onlink = u32_at(&header, 4) as u8 & RTNH_F_ONLINK != 0;
            let hop = attributes.u32(NHA_OIF)?.map(|link| Hop { link, gateway, onlink });
            Nexthop::Single(Hops::from_iter(hop))
        }
    };
    Ok(Event::Nexthop(id, (message.kind == RTM_NEWNEXTHOP).then_some(nexthop)))
}

fn rule(message: Message<'_>) -> io::Result<Option<Event>> {
    let Some((afi, selectors)) = Selectors::parse(message)? else { return Ok(None) };
    Ok(Some(match message.kind {
        libc::RTM_NEWRULE => Event::RuleAdded(afi, selectors),
        _ => Event::RuleRemoved,
    }))
}
