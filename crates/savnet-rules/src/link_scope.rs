//! The traffic that keeps a link working, and so passes whatever the list says about its source.
//!
//! [`EXEMPTIONS`] is the one statement of that traffic. The nftables rules and the exports are
//! generated from it. The eBPF program repeats it in C, and tests send the same packets through all.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use savnet_codec::Afi;

/// A packet is exempt if it is such traffic, and has such a recipient.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Exemption {
    pub traffic: Traffic,
    pub recipient: Recipient,
}

/// What an exempt packet looks like.
///
/// This enum and [`Recipient`] are exhaustive on purpose. A data plane that skipped an unknown variant
/// would drop traffic that must pass, so a new variant has to stop it from compiling.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Traffic {
    From(IpNet),
    To(IpNet),
    /// To an IPv6 multicast group in this prefix, whatever the group's [flags](MULTICAST_FLAGS) are.
    ToMulticast(Ipv6Net),
    /// UDP to one of these ports.
    Udp(Afi, RangeInclusive<u16>),
    /// This IP protocol, in either family.
    Protocol(u8),
    /// ICMPv6 of one of these types.
    Icmpv6(RangeInclusive<u8>),
    /// Packets that IPsec has decrypted. They seem to come from the link that carried the tunnel, but
    /// the IPsec policy decides which sources they may have.
    Decrypted,
}

/// Where an exempt packet must be going.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Recipient {
    Any,
    /// One of the router's own addresses.
    Router,
    /// The broadcast address of the subnet on which the packet arrives. No router forwards such a packet.
    SubnetBroadcast,
}

/// The bits of an IPv6 multicast address that hold its flags (RFC 4291, section 2.7).
pub const MULTICAST_FLAGS: Ipv6Addr = Ipv6Addr::new(0x00F0, 0, 0, 0, 0, 0, 0, 0);

const LIMITED_BROADCAST: IpNet = ipv4(Ipv4Addr::BROADCAST, 32);
const IPV4_LINK_MULTICAST: IpNet = ipv4(Ipv4Addr::new(224, 0, 0, 0), 24);
const IPV4_LINK_LOCAL: IpNet = ipv4(Ipv4Addr::new(169, 254, 0, 0), 16);
const UNSPECIFIED: IpNet = IpNet::V6(ipv6(0, 128));
const IPV6_LINK_LOCAL: IpNet = IpNet::V6(ipv6(0xFE80, 10));
const IPV6_LINK_MULTICAST: Ipv6Net = ipv6(0xFF02, 16);
const DHCP: Traffic = Traffic::Udp(Afi::Ipv4, 67..=68);
const DHCPV6: Traffic = Traffic::Udp(Afi::Ipv6, 546..=547);
const VRRP: Traffic = Traffic::Protocol(112);
const NEIGHBOR_DISCOVERY: Traffic = Traffic::Icmpv6(133..=137);

/// All exempt traffic. A port, protocol or type counts only together with a recipient, so that a
/// forwarded packet gains nothing from it.
pub const EXEMPTIONS: &[Exemption] = &[
    // No router forwards packets with these addresses.
    exempt(Traffic::To(LIMITED_BROADCAST), Recipient::Any),
    exempt(Traffic::To(IPV4_LINK_MULTICAST), Recipient::Any),
    exempt(Traffic::From(UNSPECIFIED), Recipient::Any),
    exempt(Traffic::From(IPV6_LINK_LOCAL), Recipient::Any),
    exempt(Traffic::To(IPV6_LINK_LOCAL), Recipient::Any),
    exempt(Traffic::ToMulticast(IPV6_LINK_MULTICAST), Recipient::Any),
    exempt(DHCP, Recipient::SubnetBroadcast),
    exempt(Traffic::Decrypted, Recipient::Any),
    // Linux forwards these sources, although RFC 3927 forbids it.
    exempt(Traffic::From(IPV4_LINK_LOCAL), Recipient::Router),
    // DHCP renewals and relays, unicast VRRP, and neighbour discovery between global addresses.
    exempt(DHCP, Recipient::Router),
    exempt(DHCPV6, Recipient::Router),
    exempt(VRRP, Recipient::Router),
    exempt(NEIGHBOR_DISCOVERY, Recipient::Router),
];

/// Whether every packet from this source is exempt, wherever the packet goes.
pub fn is_link_scope_source(address: IpAddr) -> bool {
    traffic_to(Recipient::Any)
        .any(|traffic| matches!(traffic, Traffic::From(prefix) if prefix.contains(&address)))
}

/// The traffic of the exemptions that name this recipient.
pub fn traffic_to(recipient: Recipient) -> impl Iterator<Item = &'static Traffic> {
    let named = EXEMPTIONS.iter().filter(move |exemption| exemption.recipient == recipient);
    named.map(|exemption| &exemption.traffic)
}

const fn exempt(traffic: Traffic, recipient: Recipient) -> Exemption {
    Exemption { traffic, recipient }
}

const fn ipv4(network: Ipv4Addr, length: u8) -> IpNet {
    IpNet::V4(Ipv4Net::new_assert(network, length))
}

const fn ipv6(first_group: u16, length: u8) -> Ipv6Net {
    Ipv6Net::new_assert(Ipv6Addr::new(first_group, 0, 0, 0, 0, 0, 0, 0), length)
}
