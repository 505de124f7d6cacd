//! Set C: the sources that only our own AS uses (§3 of the intra-domain draft).

use ipnet::IpNet;
use savnet_codec::Afi;

use super::spa::LearnedSpa;
use crate::AddrSet;
use crate::addresses::PrefixCounts;
use crate::count::Step;

/// What an SPA does to Set C.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Effect {
    Adds,
    Subtracts,
    /// The SPA does not pass the community filter, or is contradicted.
    NotBlockable,
    /// The prefix is too short. One mislabelled uplink must not make every border drop the Internet.
    TooShort,
}

impl Effect {
    pub(super) fn of(LearnedSpa { spa, blockable }: LearnedSpa) -> Self {
        let shortest = match Afi::of(spa.key.prefix) {
            Afi::Ipv4 => 8,
            Afi::Ipv6 => 16,
        };
        if !spa.source_only {
            Self::Subtracts
        } else if !blockable {
            Self::NotBlockable
        } else if spa.key.prefix.prefix_len() < shortest {
            Self::TooShort
        } else {
            Self::Adds
        }
    }
}

#[derive(Debug)]
pub(super) struct SetC {
    /// The prefixes of the SPAs that add to the set.
    source_only: PrefixCounts,
    /// The prefixes of the SPAs that subtract from it.
    shared: PrefixCounts,
    /// What lies outside `own_prefixes`, if that is set.
    pub(super) foreign: AddrSet,
    /// What our BGP customers announce.
    pub(super) customers: AddrSet,
}

impl SetC {
    pub(super) fn new(own_prefixes: &[IpNet]) -> Self {
        let foreign = match own_prefixes {
            [] => AddrSet::default(),
            prefixes => prefixes.iter().copied().collect::<AddrSet>().complement(),
        };
        Self {
            source_only: PrefixCounts::default(),
            shared: PrefixCounts::default(),
            foreign,
            customers: AddrSet::default(),
        }
    }

    /// Returns whether the set may have changed.
    pub(super) fn adjust(&mut self, learned: LearnedSpa, step: Step) -> bool {
        match Effect::of(learned) {
            Effect::Adds => self.source_only.adjust(learned.spa.key.prefix, step),
            Effect::Subtracts => self.shared.adjust(learned.spa.key.prefix, step),
            Effect::NotBlockable | Effect::TooShort => false,
        }
    }

    /// What is known to come from other ASes too.
    pub(super) fn shared_sources(&self, windows: &AddrSet) -> AddrSet {
        let mut shared = self.shared.within(windows);
        shared.extend(self.customers.intersection(windows).spans());
        shared
    }

    /// What no SPA may block: the shared sources, and what lies outside `own_prefixes`.
    pub(super) fn exempt(&self, windows: &AddrSet) -> AddrSet {
        let mut exempt = self.shared_sources(windows);
        exempt.extend(self.foreign.intersection(windows).spans());
        exempt
    }

    pub(super) fn within(&self, windows: &AddrSet) -> AddrSet {
        self.source_only.within(windows).difference(&self.exempt(windows))
    }
}
