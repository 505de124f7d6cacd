//! Which neighbours, and which of their families, are missing from the route feeds.
//!
//! Many neighbours have only one family. So a family without routes is a gap only if something shows
//! that the neighbour uses it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use ipnet::IpNet;
use savnet_codec::{Afi, Asn};
use savnet_rules::{InterfaceName, InterfacePolicy, ListKind, Policy, Rules, Tracker};

use super::gaps::{FeedGap, Findings, Party, UnconfirmedFamily, blocks_family};

/// What tells us which families are in use, apart from the routes themselves.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct FamiliesInUse {
    /// Each neighbour and family that has had routes before.
    pub(super) seen: Arc<BTreeSet<(Asn, Afi)>>,
    /// Each neighbour and family that a BMP router has a session with, sorted.
    pub(super) sessions: Vec<(Asn, Afi)>,
    /// By AFI: whether the session with some `unicast` peer does not carry the family.
    pub(super) not_carried: [bool; 2],
    /// By AFI: whether some feed's routes are kept from a lost connection.
    pub(super) stale: [bool; 2],
    pub(super) links: LinkFamilies,
}

impl FamiliesInUse {
    /// Whether a neighbour is known to use a family, and so should have such routes in the feeds.
    pub(super) fn is_known(&self, asn: Asn, afi: Afi) -> bool {
        self.seen.contains(&(asn, afi)) || self.sessions.binary_search(&(asn, afi)).is_ok()
    }
}

/// By the name or pattern of an external interface: the families of its subnets.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct LinkFamilies(Arc<BTreeMap<InterfaceName, BTreeSet<Afi>>>);

impl LinkFamilies {
    pub(crate) fn of(rules: &Rules) -> Self {
        let mut links = BTreeMap::<_, BTreeSet<_>>::new();
        for (name, interface) in rules.external_interfaces() {
            for subnet in rules.subnets(name).filter(|&subnet| !is_local(subnet)) {
                links.entry(interface.name.text()).or_default().insert(Afi::of(subnet));
            }
        }
        Self(Arc::new(links))
    }
}

fn is_local(subnet: IpNet) -> bool {
    subnet.addr().is_loopback() || matches!(subnet, IpNet::V4(net) if net.addr().is_link_local())
}

/// For each neighbour that an interface names, by AFI: whether some feed has a route from it.
type Sightings = BTreeMap<Asn, [bool; 2]>;

fn sightings(policy: &Policy, tracker: &Tracker) -> Sightings {
    let mut sightings = Sightings::new();
    for external in policy.interfaces.iter().filter_map(InterfacePolicy::external) {
        for &asn in &external.neighbors {
            sightings.insert(asn, [false; 2]);
        }
    }
    for (sender, afi) in tracker.sighted() {
        if let Some(families) = sightings.get_mut(&sender) {
            families[afi as usize] = true;
        }
    }
    sightings
}

pub(super) fn review(policy: &Policy, tracker: &Tracker, in_use: &FamiliesInUse) -> Findings {
    let sightings = sightings(policy, tracker);
    let mut findings = Findings::default();
    for afi in Afi::ALL {
        let family =
            Family { afi, sightings: &sightings, in_use, is_in_feeds: tracker.has_family(afi) };
        for &asn in sightings.keys() {
            if family.has_routes_from(asn) {
                findings.seen.push((asn, afi));
            }
        }
        for interface in &policy.interfaces {
            if !blocks_family(interface, afi) {
                family.review(interface, &mut findings);
            }
        }
    }
    findings
}

/// What the feeds have of one address family.
struct Family<'a> {
    afi: Afi,
    sightings: &'a Sightings,
    in_use: &'a FamiliesInUse,
    /// Whether any feed has any route of the family.
    is_in_feeds: bool,
}

impl Family<'_> {
    fn has_routes_from(&self, asn: Asn) -> bool {
        self.sightings[&asn][self.afi as usize]
    }

    /// Whether the feeds may have lost a neighbour altogether, and not only this family of it.
    fn may_lack_neighbor(&self, asn: Asn) -> bool {
        // Stale routes of the other family do not show that the new table has the neighbour.
        let stale = self.in_use.stale;
        let only_other_family_is_stale = stale.contains(&true) && !stale[self.afi as usize];
        self.sightings[&asn] == [false; 2] || only_other_family_is_stale
    }

    fn review(&self, interface: &InterfacePolicy, findings: &mut Findings) {
        let Some(external) = interface.external() else { return };
        let afi = self.afi;

        // On an exchange, the link's subnet says nothing about any one member. So the link counts
        // as a sign of use only if neither `prefixes` nor any neighbour gives a source.
        let has_sources = interface.sources.prefixes.iter().any(|&prefix| Afi::of(prefix) == afi)
            || external.neighbors.iter().any(|&asn| self.has_routes_from(asn));
        let subnet_families = self.in_use.links.0.get(&interface.name.text());
        let has_subnet = subnet_families.is_some_and(|families| families.contains(&afi));
        let use_is_unknown = !has_sources && subnet_families.is_none() && !self.is_in_feeds;
        let link_uses_family = (!has_sources && has_subnet)
            || (use_is_unknown && self.in_use.not_carried[afi as usize]);

        let should_have_routes =
            |asn| self.may_lack_neighbor(asn) || link_uses_family || self.in_use.is_known(asn, afi);
        let is_missing = |&asn: &Asn| !self.has_routes_from(asn) && should_have_routes(asn);
        let missing: Vec<_> = external.neighbors.iter().copied().filter(is_missing).collect();

        let is_allowlist = external.method.uses_routes() && interface.list() == ListKind::Allow;
        if use_is_unknown && is_allowlist && missing.is_empty() {
            let interface = interface.name.text();
            findings.unconfirmed_families.push(UnconfirmedFamily { interface, afi });
        }
        let gap = |asn| FeedGap { afi, party: Party::Neighbor(asn) };
        findings.gaps.extend(missing.into_iter().map(gap));
    }
}
