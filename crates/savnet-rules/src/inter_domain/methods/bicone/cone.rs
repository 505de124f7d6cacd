//! The provider cone Z: steps 1 to 11 of draft-qin-savnet-bicone-sav-00, §6.2.

use std::collections::BTreeMap;

use hashbrown::{HashMap, HashSet};
use savnet_codec::Asn;
use smallvec::SmallVec;

use super::BiconeSettings;
use crate::count::Step;
use crate::inter_domain::graph::Reach;
use crate::inter_domain::index::Index;
use crate::inter_domain::neighbors::Neighbors;
use crate::inter_domain::{Path, Rpki};

/// With the guards, a provider's paths admit an AS only if they do so for one in this many of
/// that provider's prefixes. A leak affects only a few prefixes.
const SHARE: u32 = 1000;

/// Which of the ASes on the way up in a provider's paths join the cone.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Admission {
    /// All of them do, as the draft says.
    AsDrafted,
    /// Only the Tier-1s do, and the ASes that are there for enough prefixes.
    Guard1,
}

/// What one provider's routes show.
#[derive(Debug, Default)]
struct Support {
    prefixes: u32,
    /// For each AS on the way up in some path: the number of prefixes that have such a path.
    ases: HashMap<Asn, u32>,
}

impl Support {
    /// The count at which guard 1 admits an AS.
    fn least(&self) -> u32 {
        self.prefixes.div_ceil(SHARE)
    }
}

#[derive(Debug)]
pub(super) struct Cone {
    local: Asn,
    tier1: HashSet<Asn>,
    admission: Admission,
    providers: BTreeMap<Asn, Support>,
    roots_outdated: bool,
    /// The roots are our providers and the ASes that step 6 admits.
    pub(super) members: Reach,
}

impl Cone {
    pub(super) fn new(settings: &BiconeSettings, neighbors: &Neighbors) -> Self {
        Self {
            local: neighbors.local,
            tier1: settings.tier1.iter().copied().collect(),
            admission: if settings.guards { Admission::Guard1 } else { Admission::AsDrafted },
            providers: neighbors.providers.iter().map(|&asn| (asn, Support::default())).collect(),
            roots_outdated: true,
            members: Reach::default(),
        }
    }

    pub(super) fn is_tier1(&self, asn: Asn) -> bool {
        self.tier1.contains(&asn)
    }

    /// Steps 4 to 7: the start of a provider's path, up to the last hop that is known to lead upwards.
    pub(super) fn climb<'p>(&self, path: &'p Path, rpki: &Rpki) -> &'p [Asn] {
        let upwards = |pair: &[Asn]| {
            self.is_tier1(pair[1]) || rpki.names_provider(pair[0], pair[1]) == Some(true)
        };
        path.asns().windows(2).rposition(upwards).map_or(&[], |hop| &path.asns()[..hop + 2])
    }

    /// Counts one prefix of a provider. `paths` are those of all its routes with that prefix.
    pub(super) fn count_prefix<'p>(
        &mut self,
        provider: Asn,
        paths: impl Iterator<Item = &'p Path>,
        rpki: &Rpki,
        step: Step,
    ) {
        let mut paths = paths.peekable();
        if paths.peek().is_none() {
            return;
        }
        let mut ases: SmallVec<[Asn; 8]> =
            paths.flat_map(|path| self.climb(path, rpki)).copied().collect();
        ases.sort_unstable();
        ases.dedup();
        let Some(support) = self.providers.get_mut(&provider) else { return };
        step.apply(&mut support.prefixes);
        let least = support.least();
        for asn in ases {
            let came_or_went = step.apply_in(&mut support.ases, asn);
            // Only a count that is next to the threshold can have crossed it.
            let count = support.ases.get(&asn).copied().unwrap_or(0);
            if came_or_went || count.abs_diff(least) <= 1 {
                self.roots_outdated = true;
            }
        }
        // The threshold itself moves at each multiple of `SHARE`.
        if support.prefixes % SHARE <= 1 {
            self.roots_outdated = true;
        }
    }

    /// The providers whose paths admit an AS.
    pub(super) fn admitting(&self, asn: Asn) -> impl Iterator<Item = Asn> {
        self.providers.iter().filter_map(move |(&provider, support)| {
            let admits = self.admitted(support, self.admission).any(|other| other == asn);
            admits.then_some(provider)
        })
    }

    fn admitted(&self, support: &Support, admission: Admission) -> impl Iterator<Item = Asn> {
        support.ases.iter().filter_map(move |(&asn, &count)| {
            let is_admitted = match admission {
                Admission::AsDrafted => true,
                Admission::Guard1 => count >= support.least() || self.is_tier1(asn),
            };
            is_admitted.then_some(asn)
        })
    }

    fn roots(&self, admission: Admission) -> HashSet<Asn> {
        let admitted =
            self.providers.values().flat_map(|support| self.admitted(support, admission));
        let roots = self.providers.keys().copied().chain(admitted);
        roots.filter(|&asn| asn != self.local && asn != Asn(0)).collect()
    }

    /// Brings the members up to date, and returns the ASes that came or went.
    pub(super) fn settle(&mut self, index: &Index) -> Vec<Asn> {
        if self.roots_outdated {
            self.roots_outdated = false;
            let roots = self.roots(self.admission);
            let old_and_new: Vec<_> = self.members.roots().chain(roots.iter().copied()).collect();
            for asn in old_and_new {
                self.members.set_root(asn, roots.contains(&asn));
            }
        }
        for &(customer, provider) in &index.aspa_providers.changed {
            self.members.handle_edge(customer, provider);
        }
        self.members.settle(&index.aspa_providers)
    }

    /// The members that the cone would have without guard 1.
    pub(super) fn as_drafted(&self, index: &Index) -> Reach {
        let mut members = Reach::from_roots(self.roots(Admission::AsDrafted));
        members.settle(&index.aspa_providers);
        members
    }
}
