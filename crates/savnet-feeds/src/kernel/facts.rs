//! The facts that routes and addresses yield, and what of them is still to be reported.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use hashbrown::hash_map::Entry;
use hashbrown::{HashMap, HashSet};
use ipnet::IpNet;
use savnet_rules::{Fact, FactKind, InterfaceName, Link};

use super::Change;
use super::event::RouteKey;
use super::held::Leg;
use super::links::{Interest, Tie};

#[derive(Debug, Default)]
pub(super) struct Facts {
    /// How many addresses and hops yield each fact.
    counts: HashMap<Fact, u32>,
    /// Facts that came or went since the last report; `None` before the first.
    unreported: Option<Vec<Fact>>,
}

/// What the receiver of the changes knows.
#[derive(Debug, Default)]
pub(super) struct Reported {
    links: BTreeMap<InterfaceName, Link>,
    facts: HashSet<Fact>,
}

impl Facts {
    pub(super) fn count(&mut self, fact: Fact, present: bool) {
        match (self.counts.entry(fact), present) {
            (entry, true) => *entry.or_default() += 1,
            (Entry::Occupied(entry), false) if *entry.get() == 1 => _ = entry.remove(),
            (entry, false) => _ = entry.and_modify(|count| *count -= 1),
        }
        self.unreported.iter_mut().for_each(|unreported| unreported.push(fact));
    }

    /// What `reported` must learn to equal these facts. `describe` gives a filtered link, and
    /// `outdated` are the names for which its answer may have changed. With `grow_only`, `reported`
    /// loses nothing.
    pub(super) fn report(
        &mut self,
        mut outdated: BTreeSet<InterfaceName>,
        describe: impl Fn(InterfaceName) -> Option<Link>,
        reported: &mut Reported,
        grow_only: bool,
    ) -> Vec<Change> {
        let (mut changes, mut gone) = (Vec::new(), Vec::new());
        if self.unreported.is_none() {
            outdated.extend(reported.links.keys());
        }
        for name in outdated {
            match describe(name) {
                Some(link) if reported.links.get(&name) != Some(&link) => {
                    reported.links.insert(name, link.clone());
                    changes.push(Change::Link(name, Some(link)));
                }
                None if !grow_only => gone.extend(reported.links.remove(&name).map(|_| name)),
                _ => {}
            }
        }
        let everything = || self.counts.keys().chain(&reported.facts).copied().collect();
        let candidates = self.unreported.replace(Vec::new()).unwrap_or_else(everything);
        let came = candidates
            .iter()
            .filter(|fact| self.counts.contains_key(*fact) && reported.facts.insert(**fact));
        changes.extend(came.map(|&fact| Change::Fact(fact, true)));
        let went = |fact: &&Fact| {
            !grow_only && !self.counts.contains_key(*fact) && reported.facts.remove(*fact)
        };
        changes.extend(candidates.iter().filter(went).map(|&fact| Change::Fact(fact, false)));
        changes.extend(gone.into_iter().map(|name| Change::Link(name, None)));
        changes
    }
}

fn fact(interest: &Interest, prefix: IpNet, kind: FactKind) -> Fact {
    let is_lent = interest.tie == Tie::Relative && interest.edge;
    let kind = if is_lent { FactKind::PolicyRoute } else { kind };
    Fact { interface: interest.name, prefix, kind }
}

pub(super) fn of_subnet(interest: &Interest, subnet: IpNet) -> Fact {
    fact(interest, subnet, FactKind::Connected)
}

pub(super) fn of_route(interest: &Interest, key: RouteKey, leg: Leg) -> [Option<Fact>; 2] {
    let (own_table, prefix, hop) = (key.table == interest.table, key.destination, leg.hop);
    let on_the_link =
        hop.gateway.is_none() && (leg.automatic || prefix.prefix_len() == prefix.max_prefix_len());
    let kind = match (interest.edge, own_table) {
        (true, true) => Some(FactKind::Route),
        (true, false) => Some(FactKind::PolicyRoute),
        (false, _) => (own_table && on_the_link).then_some(FactKind::Connected),
    };
    // The far end of an unnumbered link. A link-local one is on every route of a full table.
    let far_end = hop.gateway.filter(|&gateway| hop.onlink && !is_link_local(gateway));
    [
        kind.map(|kind| fact(interest, prefix, kind)),
        far_end.map(|gateway| of_subnet(interest, gateway.into())),
    ]
}

pub(super) fn is_link_local(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => address.is_link_local(),
        IpAddr::V6(address) => address.is_unicast_link_local(),
    }
}
