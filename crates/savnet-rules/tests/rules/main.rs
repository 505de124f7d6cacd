//! The rules and the safety stage, by example and against simple models.

mod address_sets;
mod inter_domain;
mod inter_domain_model;
mod intra_domain;
mod model;
mod safety;
mod tracker;

use std::net::IpAddr;

use ipnet::IpNet;
use savnet_codec::*;
use savnet_rules::*;

fn net(text: &str) -> IpNet {
    text.parse().unwrap()
}

fn nets(text: &str) -> Vec<IpNet> {
    text.split_whitespace().map(net).collect()
}

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn name(text: &str) -> InterfaceName {
    text.parse().unwrap()
}

fn multi(tag: u32) -> Role {
    Role::Edge(Homing::Multi(Tag::new(tag).unwrap()))
}

fn single() -> Role {
    Role::Edge(Homing::Single(None))
}

fn border() -> Role {
    Role::External(External::new(Relation::Provider, Method::Savnet))
}

/// The policy of router 0.0.0.1.
fn policy(interfaces: impl IntoIterator<Item = (&'static str, Role)>) -> Policy {
    let mut policy = Policy::new(Asn(64500), RouterId::from(1));
    let entry = |(name, role): (&str, Role)| InterfacePolicy::new(name.parse().unwrap(), role);
    policy.interfaces.extend(interfaces.into_iter().map(entry));
    policy
}

fn fact(interface: &str, prefix: &str, kind: FactKind) -> Fact {
    Fact { interface: name(interface), prefix: net(prefix), kind }
}

fn route(interface: &str, prefix: &str) -> Fact {
    fact(interface, prefix, FactKind::Route)
}

/// An SPA of router 0.0.0.2, multi-homing.
fn learned(prefix: &str, tag: u32, source_only: bool) -> LearnedSpa {
    let key = SpaKey { origin: RouterId::from(2), prefix: net(prefix) };
    LearnedSpa { spa: Spa { key, miig: Miig::new(2, tag).unwrap(), source_only }, blockable: true }
}

fn list(filters: &Filters, interface: &str) -> Vec<IpNet> {
    filters[&name(interface)].list().prefixes().collect()
}

/// Applies the pending edits, as a data plane would.
fn install(safety: &mut Safety, installed: &mut Filters) {
    for edit in safety.take_edits() {
        edit.apply(installed, &mut Touched::new());
    }
}
