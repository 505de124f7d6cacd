//! Bicone's blocklist: steps 12 to 15 of draft-qin-savnet-bicone-sav-00, §6.2, and our guards.
//!
//! The draft assumes that no route leaks, and that no peer lies inside our provider cone. Real
//! tables have both. `docs/inter-domain.md` numbers the guards.

use hashbrown::HashSet;
use ipnet::IpNet;
use savnet_codec::Asn;

use super::cone::Cone;
use super::index::{Closure, Route, closure};
use super::{Analysis, Authorization};
use crate::AddrSet;

#[derive(Debug)]
pub(super) struct Bicone<'a> {
    pub(super) cone: Cone<'a>,
    /// The prefixes P that count, before more-specifics are taken out of them.
    pub(super) counted: usize,
    /// The list before guards 2 to 4.
    pub(super) blocked: AddrSet,
    /// Guard 4.
    pub(super) foreign: AddrSet,
    guards: bool,
}

/// What guards 2 and 3 spare on one interface.
#[derive(Debug, Default)]
pub(super) struct Spared {
    pub(super) announced: AddrSet,
    pub(super) authorized: AddrSet,
}

impl<'a> Bicone<'a> {
    pub(super) fn new(analysis: &Analysis<'a>, guards: bool) -> Self {
        let cone = Cone::new(analysis, guards);
        let mut bicone = Self {
            cone,
            counted: 0,
            blocked: AddrSet::default(),
            foreign: AddrSet::default(),
            guards,
        };
        let rpki = analysis.index.rpki;
        // The widest of the prefixes P, counted or left out. They are in order and do not overlap.
        let mut outermost = Vec::<IpNet>::new();
        let mut end = 0;
        // Wider prefixes come first, so each more-specific overrules those around it.
        for same in rpki.authorizations().chunk_by(|a, b| a.prefix == b.prefix) {
            end += same.len();
            let prefix = same[0].prefix;
            let nested = outermost.last().is_some_and(|outer| outer.contains(&prefix));
            let inside = same.iter().any(|it| bicone.side(analysis, it) == Some(true));
            if inside && !nested {
                outermost.push(prefix);
            }
            let outside = |it: &Authorization| bicone.side(analysis, it) == Some(false);
            if inside
                && !rpki.chain(end - 1).any(|it| outside(it) && it.reaches(prefix.prefix_len()))
            {
                bicone.counted += 1;
                bicone.blocked.insert(prefix);
            } else if nested && same.iter().any(outside) {
                bicone.blocked.remove(prefix);
            }
        }
        if guards {
            let within = |prefix: &IpNet| {
                let before = outermost.partition_point(|outer| outer <= prefix).checked_sub(1);
                before.is_some_and(|index| outermost[index].contains(prefix))
            };
            let foreign = analysis.index.routes().filter(|route| bicone.is_foreign(route));
            bicone.foreign = foreign.map(|route| route.prefix).filter(within).collect();
        }
        bicone
    }

    /// Whether an authorization is of an AS in the cone. `None` if it says nothing either way.
    pub(super) fn side(
        &self,
        analysis: &Analysis<'_>,
        authorization: &Authorization,
    ) -> Option<bool> {
        let settings = &analysis.policy.bicone;
        let used = if authorization.is_roa() { settings.roas } else { settings.toas };
        (used && authorization.asn != Asn(0)).then(|| self.cone.contains(authorization.asn))
    }

    pub(super) fn is_foreign(&self, route: &Route<'_>) -> bool {
        route.path.origin().is_none_or(|origin| !self.cone.contains(origin))
    }

    pub(super) fn spared(&self, analysis: &Analysis<'_>, neighbors: &[Asn]) -> Spared {
        if !self.guards {
            return Spared::default();
        }
        let senders = analysis.with_customers(neighbors);
        let behind = analysis.behind(&senders);
        Spared {
            announced: analysis.index.routes_from(&senders).map(|route| route.prefix).collect(),
            authorized: behind
                .into_keys()
                .flat_map(|asn| analysis.index.authorized_for(asn))
                .collect(),
        }
    }

    /// One interface's blocklist, and all that the guards vouch for on it.
    pub(super) fn list(&self, analysis: &Analysis<'_>, neighbors: &[Asn]) -> (AddrSet, AddrSet) {
        let Spared { announced, authorized } = self.spared(analysis, neighbors);
        let spared: AddrSet =
            announced.spans().chain(authorized.spans()).chain(self.foreign.spans()).collect();
        (self.blocked.difference(&spared), spared)
    }
}

impl Analysis<'_> {
    pub(super) fn with_customers(&self, neighbors: &[Asn]) -> Vec<Asn> {
        let others = self.customers.iter().filter(|customer| !neighbors.contains(customer));
        neighbors.iter().chain(others).copied().collect()
    }

    /// The senders, every AS on their paths, and repeatedly every AS but ours whose ASPA names one of these.
    pub(super) fn behind(&self, senders: &[Asn]) -> Closure {
        let on_paths: HashSet<_> =
            self.index.routes_from(senders).flat_map(|route| route.path.asns()).copied().collect();
        let start = senders.iter().copied().chain(on_paths);
        closure(start, |asn| {
            self.index.aspa_customers(asn).filter(|&customer| customer != self.policy.asn)
        })
    }
}
