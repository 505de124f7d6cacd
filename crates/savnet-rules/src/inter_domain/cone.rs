//! The provider cone Z: steps 1 to 11 of draft-qin-savnet-bicone-sav-00, §6.2.

use std::collections::BTreeMap;

use hashbrown::{HashMap, HashSet};
use savnet_codec::Asn;

use super::index::{Closure, closure};
use super::{Analysis, Path};

/// With the guards, a path vouches for an AS only if such paths carry one in this many of a
/// provider's prefixes. A leak shows on a handful.
const SHARE: usize = 1000;

#[derive(Debug)]
pub(super) struct Cone<'a> {
    /// The members that an ASPA brought in name its customer.
    pub(super) members: Closure,
    /// The members that step 6 admitted, each with the least of the shortest paths that did.
    pub(super) paths: BTreeMap<Asn, &'a Path>,
    lookup: HashSet<Asn>,
}

impl<'a> Cone<'a> {
    pub(super) fn new(analysis: &Analysis<'a>, guards: bool) -> Self {
        let (tier1, local) = (&analysis.policy.bicone.tier1, analysis.policy.asn);
        let mut paths = BTreeMap::<Asn, &Path>::new();
        let order = |path: &'a Path| (path.asns().len(), path.asns());
        for &provider in &analysis.providers {
            let mut routes: Vec<_> = analysis
                .index
                .routes_from(&[provider])
                .map(|route| (route.prefix, route.path))
                .collect();
            if guards {
                routes.sort_unstable_by_key(|&(prefix, _)| prefix);
            }
            // For each admitted AS: on how many distinct prefixes, the last of them, and a path.
            let (mut support, mut distinct) = (HashMap::new(), 0);
            for routes in routes.chunk_by(|a, b| a.0 == b.0) {
                distinct += 1;
                for (path, &asn) in routes
                    .iter()
                    .flat_map(|&(_, path)| analysis.climb(path).iter().map(move |asn| (path, asn)))
                {
                    let (count, last, best) = support.entry(asn).or_insert((0, 0, path));
                    *count += usize::from(std::mem::replace(last, distinct) != distinct);
                    *best = std::cmp::min_by_key(*best, path, |&path| order(path));
                }
            }
            for (asn, (count, _, path)) in support {
                if !guards || tier1.contains(&asn) || count * SHARE >= distinct {
                    paths.entry(asn).or_insert(path);
                }
            }
        }
        let eligible = |asn: &Asn| ![local, Asn(0)].contains(asn);
        let start = analysis.providers.iter().chain(paths.keys()).copied().filter(eligible);
        let members = closure(start, |asn| {
            analysis.index.rpki.providers(asn).unwrap_or_default().iter().copied().filter(eligible)
        });
        Self { lookup: members.keys().copied().collect(), members, paths }
    }

    pub(super) fn contains(&self, asn: Asn) -> bool {
        self.lookup.contains(&asn)
    }

    pub(super) fn members(&self) -> impl Iterator<Item = Asn> {
        self.members.keys().copied()
    }
}

impl Analysis<'_> {
    /// Steps 4 to 7: the start of a provider's path, up to the last hop that is known to lead upwards.
    pub(super) fn climb<'p>(&self, path: &'p Path) -> &'p [Asn] {
        let upwards = |pair: &[Asn]| {
            self.policy.bicone.tier1.contains(&pair[1])
                || self.index.rpki.names_provider(pair[0], pair[1]) == Some(true)
        };
        path.asns().windows(2).rposition(upwards).map_or(&[], |hop| &path.asns()[..hop + 2])
    }
}
