//! The traffic that keeps a link working, and passes whatever its source.
//!
//! Each rule needs an address that no router forwards, or delivery to this host. A port alone
//! earns nothing.
//!
//! Packets that IPsec has decrypted pass too. They seem to come from the link that carried the
//! tunnel, but it is the IPsec policy that says which sources they may have.

use savnet_codec::Afi::{self, Ipv4, Ipv6};

use super::rule::{Field, Rule, Verdict};
use crate::kernel;

const VRRP: u8 = 112;

pub(super) fn rules() -> Vec<Rule> {
    let source = |afi, len| Rule::only(afi).load(Field::Source(afi, len));
    let destination = |afi, len| Rule::only(afi).load(Field::Destination(afi, len));
    let link_local = |rule: Rule| rule.masked(&[0xFF, 0xC0]).equals(&[0xFE, 0x80]);
    let protocol = |afi: Afi, protocol| Rule::only(afi).load(Field::Protocol).equals(&[protocol]);
    let udp_to = |afi, low: u16, high: u16| {
        protocol(afi, libc::IPPROTO_UDP as u8)
            .load(Field::Transport(2, 2))
            .between(&low.to_be_bytes(), &high.to_be_bytes())
    };

    let by_scope = [
        destination(Ipv4, 4).equals(&[255; 4]),
        destination(Ipv4, 3).equals(&[224, 0, 0]),
        source(Ipv6, 16).equals(&[0; 16]),
        link_local(source(Ipv6, 2)),
        link_local(destination(Ipv6, 2)),
        destination(Ipv6, 2).masked(&[0xFF, 0x0F]).equals(&[0xFF, 0x02]),
    ];
    let if_for_us = [
        // Linux forwards these sources, although RFC 3927 forbids it.
        source(Ipv4, 2).equals(&[169, 254]),
        // DHCP renewals and relays, and unicast VRRP.
        udp_to(Ipv4, 67, 68),
        udp_to(Ipv6, 546, 547),
        protocol(Ipv4, VRRP),
        protocol(Ipv6, VRRP),
        // Neighbour discovery between global addresses.
        protocol(Ipv6, libc::IPPROTO_ICMPV6 as u8)
            .load(Field::Transport(0, 1))
            .between(&[133], &[137]),
    ];
    // The first finds any address of the host, the second that of an interface in a VRF.
    let local = u32::from(libc::RTN_LOCAL).to_ne_bytes();
    let for_us = |rule: Rule| {
        [false, true]
            .map(|by_input| rule.clone().load(Field::DestinationType(by_input)).equals(&local))
    };
    // No router forwards a broadcast to the subnet that it came from.
    let broadcast = u32::from(libc::RTN_BROADCAST).to_ne_bytes();
    let dhcp_broadcast = udp_to(Ipv4, 67, 68).load(Field::DestinationType(true)).equals(&broadcast);
    let decrypted =
        kernel::has_ipsec().then(|| Rule::default().load(Field::Decrypted).equals(&[1]));
    by_scope
        .into_iter()
        .chain([dhcp_broadcast])
        .chain(decrypted)
        .chain(if_for_us.into_iter().flat_map(for_us))
        .map(|rule| rule.then(Verdict::Accept))
        .collect()
}
