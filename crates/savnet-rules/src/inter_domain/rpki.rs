//! Validated RPKI data: who may originate or send from a prefix, and who is whose provider.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, OnceLock};

use ipnet::IpNet;
use savnet_codec::{Afi, Asn};

use super::Path;
use crate::maps::{PrefixMap, SharedMap};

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

    /// Whether the authorization applies to a prefix of this length inside its own.
    pub(crate) fn reaches(&self, length: u8) -> bool {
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

type Holder = (Asn, AuthorizationKind);

fn authorization((prefix, (asn, kind), ()): (IpNet, Holder, &())) -> Authorization {
    Authorization { prefix, asn, kind }
}

/// A clone is cheap, and shares all records that neither side changes.
#[derive(Debug, Clone, Default)]
pub struct Rpki {
    authorizations: PrefixMap<Holder, ()>,
    /// By AFI: how many of the authorizations are TOAs.
    toas: [usize; 2],
    /// Each customer's providers, in order and without AS 0. An empty list attests that
    /// the customer has no provider.
    aspas: SharedMap<Asn, Arc<[Asn]>>,
    /// Made only if [`authorizations`](Self::authorizations) is called.
    flat: OnceLock<Arc<[Authorization]>>,
}

impl PartialEq for Rpki {
    fn eq(&self, other: &Self) -> bool {
        self.changed_authorizations(other).next().is_none()
            && self.changed_aspas(other).next().is_none()
    }
}

impl Eq for Rpki {}

impl Rpki {
    /// Several ASPAs of one customer add up.
    pub fn new(
        mut authorizations: Vec<Authorization>,
        aspas: impl IntoIterator<Item = (Asn, Vec<Asn>)>,
    ) -> Self {
        let mut rpki = Self::default();
        // Sorted insertion fills the map's nodes. The stable sort is quick on partly sorted input.
        authorizations.sort();
        for authorization in authorizations {
            rpki.set_authorization(authorization, true);
        }
        let mut merged = BTreeMap::<Asn, Vec<Asn>>::new();
        for (customer, providers) in aspas {
            merged.entry(customer).or_default().extend(providers);
        }
        for (customer, providers) in merged {
            rpki.set_aspa(customer, Some(providers));
        }
        rpki
    }

    /// Adds an authorization if `present` is true, and removes it otherwise. Returns whether that
    /// changed anything.
    pub fn set_authorization(&mut self, authorization: Authorization, present: bool) -> bool {
        let Authorization { prefix, asn, kind } = authorization;
        let changed =
            self.authorizations.update(prefix.trunc(), (asn, kind), |_| present.then_some(()));
        if changed && !authorization.is_roa() {
            let toas = &mut self.toas[Afi::of(prefix) as usize];
            *toas = if present { *toas + 1 } else { *toas - 1 };
        }
        self.flat.take();
        changed
    }

    /// Replaces a customer's ASPA. `None` removes it.
    pub fn set_aspa(&mut self, customer: Asn, providers: Option<Vec<Asn>>) {
        if customer == Asn(0) {
            return;
        }
        let providers = providers.map(|mut providers| {
            providers.retain(|&asn| asn != Asn(0));
            providers.sort_unstable();
            providers.dedup();
            providers.into()
        });
        self.aspas.update(customer, |_| providers);
    }

    /// The authorizations, in order. The first call copies them all, which
    /// [`iter`](Self::iter) does not.
    pub fn authorizations(&self) -> &[Authorization] {
        self.flat.get_or_init(|| self.iter().collect())
    }

    /// The authorizations, in order.
    pub fn iter(&self) -> impl Iterator<Item = Authorization> {
        self.authorizations.iter().map(authorization)
    }

    pub fn contains(&self, Authorization { prefix, asn, kind }: Authorization) -> bool {
        self.authorizations.get(prefix.trunc(), (asn, kind)).is_some()
    }

    /// Each customer with its providers.
    pub fn aspas(&self) -> impl ExactSizeIterator<Item = (Asn, &[Asn])> {
        let mut aspas = self.aspas.iter();
        (0..self.aspas.len()).map(move |_| {
            let (customer, providers) = aspas.next().expect("the map knows its length");
            (*customer, &providers[..])
        })
    }

    /// How many authorizations and ASPAs there are.
    pub fn entries(&self) -> usize {
        self.authorizations.len() + self.aspas.len()
    }

    pub fn roa_count(&self, afi: Afi) -> usize {
        self.authorizations.family_len(afi) - self.toas[afi as usize]
    }

    pub fn toa_count(&self) -> usize {
        self.toas.iter().sum()
    }

    /// The authorizations that only one of the two has, in order. If one was made from a clone of the
    /// other, this takes time in proportion to the result.
    pub fn changed_authorizations<'a>(
        &'a self,
        other: &'a Self,
    ) -> impl Iterator<Item = Authorization> {
        self.changed_from(other, None)
    }

    /// As [`changed_authorizations`](Self::changed_authorizations), from the prefix `first` on.
    pub(crate) fn changed_from<'a>(
        &'a self,
        other: &'a Self,
        first: Option<IpNet>,
    ) -> impl Iterator<Item = Authorization> {
        let changed = self.authorizations.differences(&other.authorizations, first);
        changed.map(|(prefix, (asn, kind))| Authorization { prefix, asn, kind })
    }

    /// The customers whose ASPAs differ.
    pub fn changed_aspas<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = Asn> {
        self.aspas.differences(&other.aspas, |_| false)
    }

    /// Whether the two are known to be equal without a look at their records.
    pub(crate) fn is_copy_of(&self, other: &Self) -> bool {
        self.authorizations.is_copy_of(&other.authorizations) && self.aspas.is_copy_of(&other.aspas)
    }

    pub(crate) fn copy_aspas(&mut self, from: &Self) {
        self.aspas = from.aspas.clone();
    }

    /// `None` if the AS has no ASPA.
    pub fn providers(&self, customer: Asn) -> Option<&[Asn]> {
        self.aspas.get(customer).map(AsRef::as_ref)
    }

    /// `None` if the customer has no ASPA.
    pub(crate) fn names_provider(&self, customer: Asn, provider: Asn) -> Option<bool> {
        self.providers(customer).map(|providers| providers.binary_search(&provider).is_ok())
    }

    /// The authorizations whose prefix equals or covers `prefix`, the most specific first.
    pub(crate) fn covering(&self, prefix: IpNet) -> impl Iterator<Item = Authorization> {
        self.authorizations.covering(prefix).map(authorization)
    }

    /// The authorizations whose prefix equals `window` or lies inside it, in order.
    pub(crate) fn inside(&self, window: IpNet) -> impl Iterator<Item = Authorization> {
        self.authorizations.inside(window).map(authorization)
    }

    /// Whether an AS has a ROA or TOA for exactly this prefix.
    pub(crate) fn authorizes(&self, asn: Asn, prefix: IpNet) -> bool {
        self.authorizations.at(prefix).any(|(_, (holder, _), ())| holder == asn)
    }

    /// RFC 6811 §2: some ROA covers the route, and none matches it.
    pub(crate) fn origin_is_invalid(&self, prefix: IpNet, origin: Asn) -> bool {
        let mut roas = self.covering(prefix).filter(Authorization::is_roa).peekable();
        let matches = |roa: Authorization| {
            roa.asn != Asn(0) && roa.asn == origin && roa.reaches(prefix.prefix_len())
        };
        roas.peek().is_some() && !roas.any(matches)
    }

    /// ASPA verification (draft-ietf-sidrops-aspa-verification) of a path from a customer or peer.
    pub(crate) fn may_only_climb(&self, path: &Path) -> bool {
        self.up_ramp(path) >= path.asns().len()
    }

    /// ASPA verification of a path from a provider.
    pub(crate) fn may_climb_then_descend(&self, path: &Path) -> bool {
        self.up_ramp(path) + self.down_ramp(path) >= path.asns().len()
    }

    /// How many ASes, counted from the origin, may each be a customer of the next.
    fn up_ramp(&self, path: &Path) -> usize {
        let hops = path.asns().windows(2).rev();
        1 + hops.take_while(|hop| self.may_be_customer(hop[1], hop[0])).count()
    }

    /// How many ASes, counted from our end, may each be a customer of the next.
    fn down_ramp(&self, path: &Path) -> usize {
        let hops = path.asns().windows(2);
        1 + hops.take_while(|hop| self.may_be_customer(hop[0], hop[1])).count()
    }

    fn may_be_customer(&self, customer: Asn, provider: Asn) -> bool {
        self.names_provider(customer, provider) != Some(false)
    }
}
