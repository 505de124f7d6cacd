//! The rules that let [link-scope traffic](savnet_rules::link_scope) pass.

use ipnet::IpNet;
use savnet_codec::Afi;
use savnet_rules::link_scope::{EXEMPTIONS, MULTICAST_FLAGS, Recipient, Traffic};

use super::batch::address_key;
use super::rule::{Field, Rule, Verdict};
use crate::kernel;

const UDP_DESTINATION_PORT: Field = Field::Transport { offset: 2, len: 2 };
const ICMPV6_TYPE: Field = Field::Transport { offset: 0, len: 1 };

pub(super) fn rules() -> Vec<Rule> {
    let mut rules = Vec::new();
    for exemption in EXEMPTIONS {
        for rule in match_traffic(&exemption.traffic) {
            for rule in match_recipient(rule, exemption.recipient) {
                rules.push(rule.then(Verdict::Accept));
            }
        }
    }
    rules
}

/// A packet is such traffic if any of the rules matches.
fn match_traffic(traffic: &Traffic) -> Vec<Rule> {
    let protocol = |afi, number: u8| Rule::only(afi).load(Field::Protocol).equals(&[number]);
    match traffic {
        Traffic::From(prefix) => vec![match_address(Field::Source, *prefix, mask_of(*prefix))],
        Traffic::To(prefix) => vec![match_address(Field::Destination, *prefix, mask_of(*prefix))],
        Traffic::ToMulticast(prefix) => {
            let mut mask = mask_of(IpNet::V6(*prefix));
            for (byte, flags) in mask.iter_mut().zip(MULTICAST_FLAGS.octets()) {
                *byte &= !flags;
            }
            vec![match_address(Field::Destination, IpNet::V6(*prefix), mask)]
        }
        Traffic::Udp(afi, ports) => {
            let port = protocol(*afi, libc::IPPROTO_UDP as u8).load(UDP_DESTINATION_PORT);
            vec![port.between(&ports.start().to_be_bytes(), &ports.end().to_be_bytes())]
        }
        Traffic::Protocol(number) => Afi::ALL.map(|afi| protocol(afi, *number)).into(),
        Traffic::Icmpv6(types) => {
            let kind = protocol(Afi::Ipv6, libc::IPPROTO_ICMPV6 as u8).load(ICMPV6_TYPE);
            vec![kind.between(&[*types.start()], &[*types.end()])]
        }
        Traffic::Decrypted if kernel::has_ipsec() => {
            vec![Rule::default().load(Field::Decrypted).equals(&[1])]
        }
        Traffic::Decrypted => Vec::new(),
    }
}

/// Continues a rule. A packet has the recipient if any of the results matches.
fn match_recipient(rule: Rule, recipient: Recipient) -> Vec<Rule> {
    let has_type = |field, route_type: u8| {
        rule.clone().load(field).equals(&u32::from(route_type).to_ne_bytes())
    };
    match recipient {
        Recipient::Any => vec![rule],
        // The first lookup finds any address of the host, the second that of an interface in a VRF.
        Recipient::Router => vec![
            has_type(Field::DestinationType, libc::RTN_LOCAL),
            has_type(Field::DestinationTypeOnInput, libc::RTN_LOCAL),
        ],
        Recipient::SubnetBroadcast => {
            vec![has_type(Field::DestinationTypeOnInput, libc::RTN_BROADCAST)]
        }
    }
}

/// Loads only as many bytes of the address as the mask has.
fn match_address(field: fn(Afi, u32) -> Field, prefix: IpNet, mask: Vec<u8>) -> Rule {
    let afi = Afi::of(prefix);
    let mut rule = Rule::only(afi).load(field(afi, mask.len() as u32));
    if mask.iter().any(|&byte| byte != 0xFF) {
        rule = rule.masked(&mask);
    }
    rule.equals(&address_key(prefix.network())[..mask.len()])
}

/// The netmask without its trailing zero bytes.
fn mask_of(prefix: IpNet) -> Vec<u8> {
    let mut mask = address_key(prefix.netmask());
    mask.truncate(prefix.prefix_len().div_ceil(8).into());
    mask
}
