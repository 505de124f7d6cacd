//! Validated RPKI data: who may originate or send from a prefix, and who is whose provider.

use std::collections::BTreeMap;
use std::fmt;

use ipnet::IpNet;
use savnet_codec::Asn;

use super::Path;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum AuthorizationKind {
    /// The AS may originate routes up to this length.
    Roa { max_length: u8 },
    /// The AS may send from the prefix.
    Toa,
}

/// One prefix and one AS of a ROA or a TOA. They order by address, and wider prefixes first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Authorization {
    pub prefix: IpNet,
    pub asn: Asn,
    pub kind: AuthorizationKind,
}

impl Authorization {
    /// Returns `None` if the maximum length does not fit the prefix.
    pub fn roa(prefix: IpNet, max_length: u8, asn: Asn) -> Option<Self> {
        let fits = (prefix.prefix_len()..=prefix.max_prefix_len()).contains(&max_length);
        fits.then(|| Self {
            prefix: prefix.trunc(),
            asn,
            kind: AuthorizationKind::Roa { max_length },
        })
    }

    pub fn toa(prefix: IpNet, asn: Asn) -> Self {
        Self { prefix: prefix.trunc(), asn, kind: AuthorizationKind::Toa }
    }

    pub fn is_roa(&self) -> bool {
        self.kind != AuthorizationKind::Toa
    }

    /// Whether it speaks for a prefix of this length inside its own.
    pub(super) fn reaches(&self, length: u8) -> bool {
        match self.kind {
            AuthorizationKind::Roa { max_length } => length <= max_length,
            AuthorizationKind::Toa => true,
        }
    }
}

impl fmt::Display for Authorization {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.kind {
            AuthorizationKind::Roa { max_length } => {
                write!(f, "the ROA of {} for {} up to /{max_length}", self.asn, self.prefix)
            }
            AuthorizationKind::Toa => write!(f, "the TOA of {} for {}", self.asn, self.prefix),
        }
    }
}

const NO_PARENT: u32 = u32::MAX;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Rpki {
    /// In order, without repeats.
    authorizations: Vec<Authorization>,
    /// For each, the nearest one before it whose prefix covers its own.
    parents: Vec<u32>,
    /// Each customer's providers, in order and without AS 0. None at all is an attestation too.
    aspas: BTreeMap<Asn, Vec<Asn>>,
}

impl Rpki {
    /// Several ASPAs of one customer add up.
    pub fn new(
        mut authorizations: Vec<Authorization>,
        aspas: impl IntoIterator<Item = (Asn, Vec<Asn>)>,
    ) -> Self {
        // A stable sort merges runs that are already in order.
        authorizations.sort();
        authorizations.dedup();
        let mut parents: Vec<u32> = Vec::with_capacity(authorizations.len());
        for (index, authorization) in authorizations.iter().enumerate() {
            let mut parent = (index as u32).wrapping_sub(1);
            while authorizations
                .get(parent as usize)
                .is_some_and(|outer| !outer.prefix.contains(&authorization.prefix))
            {
                parent = parents[parent as usize];
            }
            parents.push(parent);
        }
        let mut merged = BTreeMap::<Asn, Vec<Asn>>::new();
        for (customer, providers) in aspas.into_iter().filter(|(customer, _)| *customer != Asn(0)) {
            merged
                .entry(customer)
                .or_default()
                .extend(providers.into_iter().filter(|&asn| asn != Asn(0)));
        }
        for providers in merged.values_mut() {
            providers.sort_unstable();
            providers.dedup();
        }
        Self { authorizations, parents, aspas: merged }
    }

    pub fn authorizations(&self) -> &[Authorization] {
        &self.authorizations
    }

    /// Each customer with its providers.
    pub fn aspas(&self) -> impl ExactSizeIterator<Item = (Asn, &[Asn])> {
        self.aspas.iter().map(|(&customer, providers)| (customer, &providers[..]))
    }

    /// How many authorizations and ASPAs it has.
    pub fn entries(&self) -> usize {
        self.authorizations.len() + self.aspas.len()
    }

    /// `None` if the AS has no ASPA.
    pub(super) fn providers(&self, customer: Asn) -> Option<&[Asn]> {
        self.aspas.get(&customer).map(Vec::as_slice)
    }

    /// `None` if the customer has no ASPA.
    pub(super) fn names_provider(&self, customer: Asn, provider: Asn) -> Option<bool> {
        self.providers(customer).map(|providers| providers.binary_search(&provider).is_ok())
    }

    /// The authorization at `index`, and all before it that cover it.
    pub(super) fn chain(&self, index: usize) -> impl Iterator<Item = &Authorization> {
        let first = Some(index).filter(|&index| index < self.authorizations.len());
        let parent = |&index: &usize| {
            Some(self.parents[index])
                .filter(|&parent| parent != NO_PARENT)
                .map(|parent| parent as usize)
        };
        std::iter::successors(first, parent).map(|index| &self.authorizations[index])
    }

    /// Those whose prefix equals or covers `prefix`, the most specific first.
    pub(super) fn covering(&self, prefix: IpNet) -> impl Iterator<Item = &Authorization> {
        let after = self.authorizations.partition_point(|other| other.prefix <= prefix);
        self.chain(after.wrapping_sub(1)).skip_while(move |other| !other.prefix.contains(&prefix))
    }

    /// RFC 6811 §2: some ROA covers the route, and none matches it.
    pub(super) fn origin_is_invalid(&self, prefix: IpNet, origin: Option<Asn>) -> bool {
        let mut roas = self.covering(prefix).filter(|it| it.is_roa()).peekable();
        let matches = |roa: &Authorization| {
            roa.asn != Asn(0) && Some(roa.asn) == origin && roa.reaches(prefix.prefix_len())
        };
        roas.peek().is_some() && !roas.any(matches)
    }

    /// ASPA verification (draft-ietf-sidrops-aspa-verification). A path from a provider may go up
    /// and then down; any other must go only up.
    pub(super) fn path_is_invalid(&self, path: &Path, from_provider: bool) -> bool {
        let asns = path.asns();
        let may_climb = |from: Asn, to: Asn| self.names_provider(from, to) != Some(false);
        let up_ramp =
            1 + asns.windows(2).rev().take_while(|pair| may_climb(pair[1], pair[0])).count();
        let down_ramp = 1 + asns.windows(2).take_while(|pair| may_climb(pair[0], pair[1])).count();
        up_ramp + if from_provider { down_ramp } else { 0 } < asns.len()
    }
}
