//! Which neighbours, and which of their families, the route feeds do not show.
//!
//! Many neighbours have only one family. So the lack of the other is a gap only if something says
//! that they use it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use ipnet::IpNet;
use savnet_codec::{Afi, Asn};
use savnet_rules::{InterfaceName, InterfacePolicy, ListKind, Policy, Rules, Tracker};

use super::gaps::{FeedGap, Party, blocks_family};

/// What tells us which families are in use, apart from the routes themselves.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct FamiliesInUse {
    /// Each neighbour and family that has had routes before.
    pub(super) seen: Arc<BTreeSet<(Asn, Afi)>>,
    /// Each that a router has a session with, in order.
    pub(super) sessions: Vec<(Asn, Afi)>,
    /// By AFI: whether the session with some `unicast` peer lacks the family.
    pub(super) not_carried: [bool; 2],
    /// By AFI: whether some feed's routes are kept from before a loss.
    pub(super) stale: [bool; 2],
    pub(super) links: LinkFamilies,
}

impl FamiliesInUse {
    /// Whether a neighbour should have routes of a family in the feeds.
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
        for (name, entry) in rules.external_interfaces() {
            for subnet in rules.subnets(name).filter(|subnet| !is_local(*subnet)) {
                links.entry(entry.name.text()).or_default().insert(Afi::of(subnet));
            }
        }
        Self(links.into())
    }
}

fn is_local(subnet: IpNet) -> bool {
    subnet.addr().is_loopback() || matches!(subnet, IpNet::V4(net) if net.addr().is_link_local())
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Findings {
    pub(crate) gaps: Vec<FeedGap>,
    /// Each neighbour and family that has routes now.
    pub(crate) seen: Vec<(Asn, Afi)>,
    /// The allowlists that deny a family of which no feed has any route, with nothing to say whether
    /// their neighbours use it.
    pub(crate) unconfirmed: Vec<(InterfaceName, Afi)>,
    /// The links with routes that may be from BGP, none of which any feed has.
    pub(crate) unexplained_links: BTreeSet<InterfaceName>,
}

/// By AFI: whether each neighbour that an interface names has a route.
fn sightings(policy: &Policy, tracker: &Tracker) -> BTreeMap<Asn, [bool; 2]> {
    let externals = policy.interfaces.iter().filter_map(InterfacePolicy::external);
    let mut seen: BTreeMap<_, _> =
        externals.flat_map(|it| &it.neighbors).map(|&asn| (asn, [false; 2])).collect();
    for (sender, afi) in tracker.sighted() {
        seen.entry(sender).and_modify(|families| families[afi as usize] = true);
    }
    seen
}

pub(super) fn review(policy: &Policy, tracker: &Tracker, in_use: &FamiliesInUse) -> Findings {
    let (seen, mut findings) = (sightings(policy, tracker), Findings::default());
    for afi in Afi::ALL {
        let has_family = |asn: &Asn| seen[asn][afi as usize];
        findings.seen.extend(seen.keys().filter(|asn| has_family(asn)).map(|&asn| (asn, afi)));
        let no_feed_has_family = !tracker.has_family(afi);
        for entry in policy.interfaces.iter().filter(|entry| !blocks_family(entry, afi)) {
            let Some(external) = entry.external() else { continue };
            let is_configured = entry.sources.prefixes.iter().any(|&it| Afi::of(it) == afi);
            // On an exchange, the link's subnet says nothing about any one member.
            let is_silent = !is_configured && !external.neighbors.iter().any(has_family);
            let subnets = in_use.links.0.get(&entry.name.text());
            let is_unknown = is_silent && subnets.is_none() && no_feed_has_family;
            let link_needs_family = (is_silent && subnets.is_some_and(|it| it.contains(&afi)))
                || (is_unknown && in_use.not_carried[afi as usize]);

            let is_missing = |asn: &&Asn| {
                // Old routes of the other family do not show that a new table has the neighbour.
                let is_absent = seen[*asn] == [false; 2]
                    || (in_use.stale.contains(&true) && !in_use.stale[afi as usize]);
                !has_family(asn) && (is_absent || link_needs_family || in_use.is_known(**asn, afi))
            };
            let missing: Vec<_> = external.neighbors.iter().filter(is_missing).collect();
            let is_allowlist = external.method.uses_routes() && entry.list() == ListKind::Allow;
            if is_unknown && is_allowlist && missing.is_empty() {
                findings.unconfirmed.push((entry.name.text(), afi));
            }
            let gap = |&asn| FeedGap { afi, party: Party::Neighbor(asn) };
            findings.gaps.extend(missing.into_iter().map(gap));
        }
    }
    findings
}
