//! Figures that help to choose between an allowlist and a blocklist (§7 of the Bicone draft).

use hashbrown::HashSet;
use savnet_codec::{Afi, Asn};

use super::bicone::{Bicone, Claims};
use super::graph::Reach;
use super::selection::Selection;
use super::{Analysis, Tracker};
use crate::rules::whole_space;
use crate::{AddrSet, External, InterfacePolicy, Method, NamePattern, Role};

/// How much address space a set is.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Extent {
    /// After aggregation.
    pub prefixes: usize,
    pub ipv4_addresses: u64,
    pub ipv6_slash_48s: u64,
}

impl From<&AddrSet> for Extent {
    fn from(set: &AddrSet) -> Self {
        Self {
            prefixes: set.prefixes().count(),
            ipv4_addresses: set.size(Afi::Ipv4) as u64,
            ipv6_slash_48s: set.size(Afi::Ipv6).div_ceil(1 << 80) as u64,
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// The distinct prefixes from which the method made its list.
    pub prefixes_before_aggregation: usize,
    /// What each of Bicone's four guards takes out of what those before it left.
    pub spared: Option<[Extent; 4]>,
    /// The ASes seen behind the neighbours, and how many of them have a ROA or TOA, or an ASPA.
    pub cone_ases: usize,
    pub cone_ases_with_roas: usize,
    pub cone_ases_with_aspas: usize,
    /// The prefixes that the neighbours announce, and how many of them a ROA or TOA covers.
    pub announced: usize,
    pub announced_with_roas: usize,
}

impl Analysis<'_> {
    /// One for each of `interfaces`. One that the policy lacks takes an analysis of its own.
    pub fn summaries<'e>(
        &self,
        interfaces: impl IntoIterator<Item = &'e External>,
    ) -> Vec<Summary> {
        let bicone = self.tracker.methods.bicone.as_ref().map(|it| BiconeFigures::new(it, self));
        let summary = |external: &External| {
            let mut summary = self.with_cone().adoption(&external.neighbors);
            let Some(selection) = self.selection(external) else {
                return self.summary_of_stranger(external).unwrap_or(summary);
            };
            let index = &self.tracker.methods.index;
            match bicone.as_ref().filter(|_| external.method == Method::Bicone) {
                Some(bicone) => {
                    summary.prefixes_before_aggregation = bicone.counted;
                    let spared = || bicone.spared_by_guards(selection, self);
                    summary.spared = self.policy.bicone.guards.then(spared);
                }
                None => {
                    let prefixes = selection.received(index).chain(selection.held(index));
                    summary.prefixes_before_aggregation = HashSet::<_>::from_iter(prefixes).len();
                }
            }
            summary
        };
        interfaces.into_iter().map(summary).collect()
    }

    /// `None` if its method makes no list.
    fn summary_of_stranger(&self, external: &External) -> Option<Summary> {
        if !external.method.uses_routes() {
            return None;
        }
        let is_taken =
            |name: &NamePattern| self.policy.interfaces.iter().any(|it| it.name == *name);
        let name = (0_u32..).filter_map(|n| n.to_string().parse().ok()).find(|it| !is_taken(it))?;
        let mut policy = self.policy.clone();
        policy.interfaces.push(InterfacePolicy::new(name, Role::External(external.clone())));
        Analysis::new(&policy, self.evidence).summaries([external]).pop()
    }

    fn selection(&self, external: &External) -> Option<&Selection> {
        let methods = &self.tracker.methods;
        let entry = self.policy.interfaces.iter().find(|it| it.external() == Some(external))?;
        Some(&methods.selections[methods.entries.get(&entry.name.text())?.1?])
    }
}

impl Tracker {
    /// The part of a summary that does not depend on the method.
    fn adoption(&self, neighbors: &[Asn]) -> Summary {
        let index = &self.methods.index;
        let (mut announced, mut roots) = (Vec::new(), HashSet::<Asn>::new());
        for route in self.tables.routes_from(neighbors, &self.methods.neighbors) {
            announced.push(route.prefix);
            roots.extend(route.path.asns());
        }
        // In order, each lookup below finds its part of the RPKI data in the processor's cache.
        announced.sort();
        announced.dedup();
        let mut cone = Reach::from_roots(roots.into_iter().chain(neighbors.iter().copied()));
        cone.settle(&index.aspa_customers);
        let has_roas = |&asn: &Asn| index.authorized.get(asn).next().is_some();
        let has_aspa = |&asn: &Asn| index.rpki.providers(asn).is_some();
        let covered = announced.iter().filter(|&&it| index.rpki.covering(it).next().is_some());
        Summary {
            cone_ases: cone.members().len(),
            cone_ases_with_roas: cone.members().filter(has_roas).count(),
            cone_ases_with_aspas: cone.members().filter(has_aspa).count(),
            announced: announced.len(),
            announced_with_roas: covered.count(),
            ..Summary::default()
        }
    }
}

/// What the summaries of all Bicone interfaces share.
struct BiconeFigures<'a> {
    bicone: &'a Bicone,
    counted: usize,
    spared_by_guard_1: Extent,
}

impl<'a> BiconeFigures<'a> {
    fn new(bicone: &'a Bicone, analysis: &Analysis<'_>) -> Self {
        let index = &analysis.tracker.methods.index;
        let claims = |cone: &Reach| -> Vec<Claims> {
            whole_space().map(|window| bicone.claims(window, cone, &index.rpki)).collect()
        };
        let drafted = claims(&bicone.cone.as_drafted(index));
        let drafted: AddrSet = drafted.iter().flat_map(|it| it.blocked.spans()).collect();
        Self {
            bicone,
            counted: claims(&bicone.cone.members).iter().map(|it| it.counted).sum(),
            spared_by_guard_1: Extent::from(&drafted.difference(&bicone.blocked)),
        }
    }

    fn spared_by_guards(&self, selection: &Selection, analysis: &Analysis<'_>) -> [Extent; 4] {
        let index = &analysis.tracker.methods.index;
        let announced: AddrSet = selection.received(index).collect();
        let authorized: AddrSet = selection.held(index).collect();
        let mut left = self.bicone.blocked.clone();
        let [second, third, fourth] =
            [&announced, &authorized, &self.bicone.foreign].map(|spared| {
                let taken = spared.intersection(&left);
                left = left.difference(spared);
                Extent::from(&taken)
            });
        [self.spared_by_guard_1, second, third, fourth]
    }
}
