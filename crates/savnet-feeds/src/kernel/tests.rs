//! Cases that the test kernel cannot produce, from messages built here. `proto-tests` has the rest.

use std::io;
use std::sync::Arc;

use savnet_netlink::{Message, Writer};
use savnet_rules::{FactKind, Homing, InterfacePolicy, Policy, Role};

use super::change::Change;
use super::event::Event;
use super::facts::Coverage::{Complete, Partial};
use super::facts::Reported;
use super::parse::{self, IFLA_VRF_TABLE};
use super::view::View;

fn link(index: u32, name: &str, kind: &str, more: impl FnOnce(&mut Writer)) -> Writer {
    let mut header = [0; 16];
    header[4..8].copy_from_slice(&index.to_ne_bytes());
    let mut writer = Writer::default();
    writer.message(libc::RTM_NEWLINK, 0, &header, |link| {
        link.text(libc::IFLA_IFNAME, name).nest(libc::IFLA_LINKINFO, |info| {
            info.text(libc::IFLA_INFO_KIND, kind)
                .nest(libc::IFLA_INFO_DATA, |data| _ = data.u32(IFLA_VRF_TABLE, 1000));
        });
        more(link);
    });
    writer
}

fn route(third_octet: u8, table: u32, link: &[u8]) -> Writer {
    let header = [libc::AF_INET as u8, 24, 0, 0, 0, 0, 0, libc::RTN_UNICAST, 0, 0, 0, 0];
    let mut writer = Writer::default();
    writer.message(libc::RTM_NEWROUTE, 0, &header, |route| {
        route
            .bytes(libc::RTA_DST, &[10, 0, third_octet, 0])
            .u32(libc::RTA_TABLE, table)
            .bytes(libc::RTA_OIF, link);
    });
    writer
}

fn parse(message: &Writer) -> io::Result<Option<Event>> {
    parse::event(Message::all(message.as_bytes()).next().unwrap()?)
}

/// A view of `eth*`, loaded from these messages.
fn view(links: &[Writer], routes: &[Writer]) -> View {
    let mut policy = Policy::new(savnet_codec::Asn(1), 1.into());
    let edge = InterfacePolicy::new("eth*".parse().unwrap(), Role::Edge(Homing::Single(None)));
    policy.interfaces.push(edge);

    let mut view = View::new(Arc::new(policy));
    for link in links {
        view.load(parse(link).unwrap().unwrap());
    }
    view.links_loaded();
    for route in routes {
        view.load(parse(route).unwrap().unwrap());
    }
    view
}

fn facts(changes: Vec<Change>) -> Vec<(String, FactKind, bool)> {
    let fact = |change| match change {
        Change::Fact(fact, present) => Some((fact.prefix.to_string(), fact.kind, present)),
        Change::Link(..) => None,
    };
    let mut facts: Vec<_> = changes.into_iter().filter_map(fact).collect();
    facts.sort();
    facts
}

const LINK_2: [u8; 4] = 2u32.to_ne_bytes();

#[test]
fn an_interface_in_a_vrf_takes_the_routes_of_its_own_table() {
    let links = [
        link(2, "eth1", "veth", |link| _ = link.u32(libc::IFLA_MASTER, 9)),
        link(9, "red", "vrf", |_| {}),
    ];
    let mut view = view(&links, &[route(1, 1000, &LINK_2), route(2, 254, &LINK_2)]);
    let expected = [
        ("10.0.1.0/24".into(), FactKind::Route, true),
        ("10.0.2.0/24".into(), FactKind::PolicyRoute, true),
    ];
    assert_eq!(facts(view.report(&mut Reported::default(), Complete)), expected);
}

#[test]
fn a_vlan_is_an_interface_of_its_own_and_a_bond_takes_its_members_packets() {
    let links = [
        link(2, "eth1", "veth", |link| _ = link.u32(libc::IFLA_MASTER, 4)),
        link(3, "vlan7", "vlan", |link| _ = link.u32(libc::IFLA_LINK, 2)),
        link(4, "bond0", "bond", |_| {}),
    ];
    let changes = view(&links, &[route(1, 254, &3u32.to_ne_bytes())])
        .report(&mut Reported::default(), Complete);
    let [Change::Link(_, Some(eth1))] = &changes[..] else { panic!("{changes:?}") };
    assert_eq!(eth1.master, "bond0".parse().ok());
    assert!(eth1.children.is_empty());
    assert!(eth1.has_vlans);
}

#[test]
fn an_attribute_of_an_unexpected_length_is_an_error_only_if_we_need_it() {
    assert!(parse(&route(1, 254, &[2, 0])).is_err());
    assert!(
        parse(&link(2, "eth1", "veth", |link| _ = link.bytes(libc::IFLA_STATS64, &[0; 3]))).is_ok()
    );
}

#[test]
fn a_partial_dump_adds_but_removes_nothing() {
    let links = [link(2, "eth1", "veth", |_| {})];
    let mut reported = Reported::default();
    view(&links, &[route(1, 254, &LINK_2)]).report(&mut reported, Complete);
    assert_eq!(view(&[], &[]).report(&mut reported, Partial), []);
    let second = || view(&links, &[route(2, 254, &LINK_2)]);
    assert_eq!(
        facts(second().report(&mut reported, Partial)),
        [("10.0.2.0/24".into(), FactKind::Route, true)]
    );
    assert_eq!(
        facts(second().report(&mut reported, Complete)),
        [("10.0.1.0/24".into(), FactKind::Route, false)]
    );
}
