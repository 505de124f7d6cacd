//! One router's configuration: the keys that the faults change, and the engine's `Setup` for them.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use savnet_codec::{Asn, ExtendedCommunity, FamilySet, RouterId, VpnConvention};
use savnet_decision::PeerPolicy;
use savnet_engine::{Config, PeerConfig, Setup};
use savnet_feeds::kernel::{Change, Health};
use savnet_rules::{
    Action, External, Fact, FactKind, Homing, InterfaceName, InterfacePolicy, Link, Method, Policy,
    Relation, Role,
};
use savnet_session::SessionConfig;
use savnet_session::net::{Password, Transport};

use crate::truth::{Group, Truth, aggregates, own_space};
use crate::{Layout, Node};

pub(crate) const ASN: Asn = Asn(64500);
const FIRST_ADDRESS: u32 = Ipv4Addr::new(10, 255, 0, 1).to_bits();
/// Addresses from this offset on belong to no node.
const NOBODY: u32 = 0x8000;

pub(crate) fn id(node: Node) -> RouterId {
    RouterId::from(FIRST_ADDRESS + node as u32)
}

pub(crate) fn address(node: Node) -> IpAddr {
    id(node).0.into()
}

pub(crate) fn node_at(address: IpAddr) -> Option<Node> {
    let IpAddr::V4(address) = address else { return None };
    let offset = address.to_bits().checked_sub(FIRST_ADDRESS)?;
    (offset < NOBODY).then_some(offset as Node)
}

/// One way in which a `[[peer]]` table differs from the plain one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum PeerKey {
    Removed,
    /// Nobody answers at the peer's `address`.
    Misdirected,
    /// The far end is assumed to have the same password.
    Password,
    HoldTime(u16),
    MaxPrefixes(usize),
    /// `accept_prefixes` covers every customer, but not the presence SPAs.
    AcceptPrefixes,
    NotAClient,
    Passive,
    NextHop,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Settings {
    pub(crate) router_id: RouterId,
    pub(crate) cluster_id: RouterId,
    pub(crate) vpn_rd_number: u16,
    pub(crate) stale_time: Duration,
    pub(crate) tighten_delay: Duration,
    pub(crate) startup_wait: Duration,
    pub(crate) action: Action,
    pub(crate) own_prefixes: bool,
    pub(crate) peers: BTreeMap<Node, PeerKey>,
}

impl Settings {
    /// The product's defaults, except that the action is to drop.
    pub(crate) fn plain(layout: &Layout, node: Node) -> Self {
        Self {
            router_id: id(node),
            cluster_id: id(layout.cluster(node)),
            vpn_rd_number: 65251,
            stale_time: Duration::from_secs(24 * 3600),
            tighten_delay: Duration::from_secs(30),
            startup_wait: Duration::from_secs(120),
            action: Action::Drop,
            own_prefixes: false,
            peers: BTreeMap::new(),
        }
    }

    pub(crate) fn is_client(&self, layout: &Layout, node: Node, peer: Node) -> bool {
        layout.peers(node)[&peer].client && self.peers.get(&peer) != Some(&PeerKey::NotAClient)
    }

    /// The configuration, with the kernel's routes as they are now.
    pub(crate) fn setup(&self, layout: &Layout, truth: &Truth, node: Node) -> Setup {
        let mut config = Config::new(self.policy(truth, node));
        config.speaker.cluster_id = self.cluster_id;
        config.speaker.stale_time = self.stale_time;
        config.speaker.vpn = Some(VpnConvention {
            asn: ASN,
            route_target: ExtendedCommunity::route_target("64500:251").unwrap(),
            rd_number: self.vpn_rd_number,
        });
        config.safety.tighten_delay = self.tighten_delay;
        config.safety.startup_wait = self.startup_wait;
        let peers = layout.peers(node).keys();
        config.peers = peers.filter_map(|&peer| self.peer(layout, node, peer)).collect();

        let mut changes = Vec::new();
        for entry in &config.policy.interfaces {
            changes.push(Change::Link(entry.name.text(), Some(Link::default())));
        }
        for (interface, prefix) in truth.routes(node) {
            changes.push(Change::Fact(route(interface, prefix), true));
        }
        let mut setup = Setup::new(config);
        setup.handle_kernel(changes, healthy_kernel());
        setup
    }

    fn policy(&self, truth: &Truth, node: Node) -> Policy {
        let mut policy = Policy::new(ASN, self.router_id);
        let entry = |name: InterfaceName, role| {
            let mut entry = InterfacePolicy::new(name.as_str().parse().unwrap(), role);
            entry.action = self.action;
            entry
        };
        for customer in &truth.customers {
            let homing = match customer.group {
                Group::Alone => Homing::Single(None),
                Group::Tagged(tag) => Homing::Single(Some(tag)),
                Group::MultiHomed(tag) => Homing::Multi(tag),
            };
            for (index, link) in customer.links.iter().enumerate() {
                if link.port.router == node {
                    let mut edge = entry(link.port.name, Role::Edge(homing));
                    if index == 0 {
                        let anycast = customer.prefixes.iter().filter(|prefix| prefix.anycast);
                        edge.sources.shared_prefixes = anycast.map(|prefix| prefix.net).collect();
                    }
                    policy.interfaces.push(edge);
                }
            }
        }

        for border in truth.borders.iter().filter(|port| port.router == node) {
            let role = Role::External(External::new(Relation::Provider, Method::Savnet));
            policy.interfaces.push(entry(border.name, role));
        }

        if truth.aggregator == Some(node) {
            policy.local.prefixes = aggregates().into();
        }
        if self.own_prefixes {
            policy.own_prefixes = own_space().into();
        }
        policy
    }

    fn peer(&self, layout: &Layout, node: Node, peer: Node) -> Option<PeerConfig> {
        let mut session = SessionConfig::new(ASN, self.router_id);
        session.families = FamilySet::dual_stack([layout.peers(node)[&peer].safi]);
        let mut transport = Transport::new(SocketAddr::new(address(peer), 1790));
        let mut policy = PeerPolicy::default();
        policy.reflector_client = self.is_client(layout, node, peer);
        match self.peers.get(&peer) {
            Some(PeerKey::Removed) => return None,
            Some(PeerKey::Misdirected) => transport.remote.set_ip(address(peer + NOBODY as Node)),
            Some(PeerKey::Password) => transport.password = Password::new(b"key"),
            Some(&PeerKey::HoldTime(seconds)) => session.hold_time = seconds,
            Some(&PeerKey::MaxPrefixes(limit)) => policy.max_prefixes = limit,
            Some(PeerKey::AcceptPrefixes) => policy.accept_prefixes = own_space().into(),
            Some(PeerKey::Passive) => session.passive = true,
            Some(PeerKey::NextHop) => policy.send_next_hop = true,
            Some(PeerKey::NotAClient) | None => {}
        }
        Some(PeerConfig::new(session, transport, policy))
    }
}

pub(crate) fn route(interface: InterfaceName, prefix: ipnet::IpNet) -> Fact {
    Fact { interface, prefix, kind: FactKind::Route }
}

pub(crate) fn healthy_kernel() -> Health {
    let mut health = Health::default();
    health.whole = true;
    health
}
