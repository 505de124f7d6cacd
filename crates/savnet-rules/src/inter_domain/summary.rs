//! Figures that help to choose between an allowlist and a blocklist (§7 of the Bicone draft).

use hashbrown::HashSet;
use savnet_codec::Afi;

use super::Analysis;
use super::bicone::{Bicone, Spared};
use crate::{AddrSet, External, Method};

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
    /// One for each of `interfaces`.
    pub fn summaries<'e>(
        &self,
        interfaces: impl IntoIterator<Item = &'e External>,
    ) -> Vec<Summary> {
        let drafted = std::cell::LazyCell::new(|| Bicone::new(self, false));
        let summary = |external: &External| {
            let cone = self.behind(&external.neighbors);
            let announced: HashSet<_> =
                self.index.routes_from(&external.neighbors).map(|route| route.prefix).collect();
            let bicone = (external.method == Method::Bicone).then(|| self.bicone());
            let allowed = || self.allowed(external).into_iter().collect::<HashSet<_>>().len();
            let rpki = self.index.rpki;
            let holders: HashSet<_> = rpki
                .authorizations()
                .iter()
                .map(|it| it.asn)
                .filter(|asn| cone.contains_key(asn))
                .collect();
            Summary {
                prefixes_before_aggregation: bicone.map_or_else(allowed, |bicone| bicone.counted),
                spared: bicone
                    .filter(|_| self.policy.bicone.guards)
                    .map(|guarded| self.spared_by_guards(&drafted, guarded, external)),
                cone_ases: cone.len(),
                cone_ases_with_roas: holders.len(),
                cone_ases_with_aspas: cone
                    .keys()
                    .filter(|&&asn| rpki.providers(asn).is_some())
                    .count(),
                announced: announced.len(),
                announced_with_roas: announced
                    .iter()
                    .filter(|&&prefix| rpki.covering(prefix).next().is_some())
                    .count(),
            }
        };
        interfaces.into_iter().map(summary).collect()
    }

    fn spared_by_guards(
        &self,
        drafted: &Bicone<'_>,
        guarded: &Bicone<'_>,
        external: &External,
    ) -> [Extent; 4] {
        let Spared { announced, authorized } = guarded.spared(self, &external.neighbors);
        let mut left = guarded.blocked.clone();
        let [second, third, fourth] = [&announced, &authorized, &guarded.foreign].map(|spared| {
            let taken = spared.intersection(&left);
            left = left.difference(spared);
            Extent::from(&taken)
        });
        [Extent::from(&drafted.blocked.difference(&guarded.blocked)), second, third, fourth]
    }
}
