//! Which of the kernel's routes and addresses concern the policy, and the facts that they yield.

use std::net::IpAddr;

use ipnet::IpNet;
use savnet_rules::{Fact, FactKind, InterfacePolicy, Policy, Urpf};
use smallvec::SmallVec;

use super::event::RouteKey;
use super::links::{Interest, Links, Tie};
use super::route_table::RouteHop;

/// The routes that the policy needs, whichever link they lead out of.
#[derive(Debug, Clone, Copy)]
pub(super) struct Scope {
    /// Some interface has a loose reverse-path check.
    pub(super) needs_default_routes: bool,
    /// Some interface ignores default routes.
    needs_all_routes: bool,
}

impl Scope {
    pub(super) fn new(policy: &Policy) -> Self {
        let interfaces = &policy.interfaces;
        Self {
            needs_default_routes: interfaces.iter().any(|entry| entry.urpf() == Urpf::Loose),
            needs_all_routes: interfaces.iter().any(InterfacePolicy::ignores_default_routes),
        }
    }

    /// Whether the view must keep this hop of a route.
    pub(super) fn includes(self, key: RouteKey, hop: RouteHop, links: &Links) -> bool {
        (key.is_default() && self.needs_default_routes) || !self.facts(key, hop, links).is_empty()
    }

    pub(super) fn facts(self, key: RouteKey, hop: RouteHop, links: &Links) -> SmallVec<[Fact; 2]> {
        let mut facts = SmallVec::new();
        for interest in links.interests(hop.via.link) {
            if let Some(kind) = route_kind(interest, key, hop) {
                facts.push(fact(interest, key.destination, kind));
            }
            // An on-link gateway is the far end of an unnumbered link. A link-local gateway is left
            // out, since every route of a full table may have one.
            if let Some(gateway) = hop.via.gateway
                && hop.via.onlink
                && !is_link_local(gateway)
            {
                facts.push(subnet_fact(interest, gateway.into()));
            }
        }
        if self.needs_all_routes && !key.is_default() {
            facts.push(Fact::routed(key.destination));
        }
        facts
    }
}

pub(super) fn subnet_fact(interest: &Interest, subnet: IpNet) -> Fact {
    fact(interest, subnet, FactKind::Connected)
}

fn fact(interest: &Interest, prefix: IpNet, kind: FactKind) -> Fact {
    // An edge interface permits the prefixes of a relative, but must not advertise them.
    let is_borrowed = interest.tie == Tie::Relative && interest.edge;
    let kind = if is_borrowed { FactKind::PolicyRoute } else { kind };
    Fact { interface: interest.name, prefix, kind }
}

/// What a route's destination is to an interface, or `None` if the interface does not need it.
fn route_kind(interest: &Interest, key: RouteKey, hop: RouteHop) -> Option<FactKind> {
    let in_own_table = key.table == interest.table;
    if interest.edge {
        return Some(if in_own_table { FactKind::Route } else { FactKind::PolicyRoute });
    }
    let is_host_route = key.destination.prefix_len() == key.destination.max_prefix_len();
    let is_on_link = hop.via.gateway.is_none() && (hop.automatic || is_host_route);
    (in_own_table && is_on_link).then_some(FactKind::Connected)
}

pub(super) fn is_link_local(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => address.is_link_local(),
        IpAddr::V6(address) => address.is_unicast_link_local(),
    }
}
