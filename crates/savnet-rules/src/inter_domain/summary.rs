//! Figures that help to choose between an allowlist and a blocklist (§7 of the Bicone draft).

use hashbrown::HashSet;
use ipnet::IpNet;
use savnet_codec::{Afi, Asn};

use super::graph::Reach;
use super::index::Index;
use super::neighbors::Route;
use super::selection::Selection;
use crate::AddrSet;

/// How much address space a set is.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Extent {
    /// The number of prefixes, after aggregation.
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
    /// What each of Bicone's four guards exempts, beyond what the guards before it exempt.
    pub spared: Option<[Extent; 4]>,
    /// The ASes seen behind the neighbours, and how many of them have a ROA or TOA, or an ASPA.
    pub cone_ases: usize,
    pub cone_ases_with_roas: usize,
    pub cone_ases_with_aspas: usize,
    /// The prefixes that the neighbours announce, and how many of them a ROA or TOA covers.
    pub announced: usize,
    pub announced_with_roas: usize,
}

/// The part of a [`Summary`] that depends on the method.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct ListFigures {
    /// The number of prefixes, before aggregation.
    pub(crate) prefixes: usize,
    pub(crate) exempt_by_guard: Option<[Extent; 4]>,
}

impl ListFigures {
    pub(crate) fn of_allowlist(selection: &Selection, index: &Index) -> Self {
        let prefixes: HashSet<_> = selection.received(index).chain(selection.held(index)).collect();
        Self { prefixes: prefixes.len(), exempt_by_guard: None }
    }
}

impl Summary {
    /// `routes` are those from `neighbors`.
    pub(crate) fn new<'a>(
        list: ListFigures,
        neighbors: &[Asn],
        routes: impl Iterator<Item = Route<'a>>,
        index: &Index,
    ) -> Self {
        let mut announced = Vec::new();
        let mut on_paths = HashSet::<Asn>::new();
        for route in routes {
            announced.push(route.prefix);
            on_paths.extend(route.path.asns());
        }
        // With sorted prefixes, each lookup below finds its part of the RPKI data in the
        // processor's cache.
        announced.sort();
        announced.dedup();
        let is_covered = |&&prefix: &&IpNet| index.rpki.covering(prefix).next().is_some();

        let mut cone = Reach::from_roots(on_paths.into_iter().chain(neighbors.iter().copied()));
        cone.settle(&index.aspa_customers);
        let has_roas = |&asn: &Asn| index.authorized.get(asn).next().is_some();
        let has_aspa = |&asn: &Asn| index.rpki.providers(asn).is_some();
        Self {
            prefixes_before_aggregation: list.prefixes,
            spared: list.exempt_by_guard,
            cone_ases: cone.members().len(),
            cone_ases_with_roas: cone.members().filter(has_roas).count(),
            cone_ases_with_aspas: cone.members().filter(has_aspa).count(),
            announced: announced.len(),
            announced_with_roas: announced.iter().filter(is_covered).count(),
        }
    }
}
