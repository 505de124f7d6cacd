//! What a policy says of our neighbours, and a route as the methods see it.

use std::sync::Arc;

use hashbrown::HashSet;
use ipnet::IpNet;
use savnet_codec::Asn;

use super::Path;
use crate::{InterfacePolicy, Policy, Relation};

#[derive(Debug, Clone, Copy)]
pub(super) struct Route<'a> {
    pub(super) peer: Asn,
    pub(super) prefix: IpNet,
    pub(super) path: &'a Arc<Path>,
}

impl Route<'_> {
    /// The neighbours that it is from: its peer's AS, and the first on its path.
    pub(super) fn senders(&self) -> impl Iterator<Item = Asn> + use<> {
        self.path.senders(self.peer)
    }

    pub(super) fn is_from(&self, neighbor: Asn) -> bool {
        self.senders().any(|sender| sender == neighbor)
    }
}

#[derive(Debug)]
pub(super) struct Neighbors {
    pub(super) local: Asn,
    /// Those of this router and of our others.
    pub(super) providers: HashSet<Asn>,
    pub(super) customers: HashSet<Asn>,
    /// The customers and peers that are not also providers.
    not_providers: HashSet<Asn>,
}

impl Neighbors {
    pub(super) fn new(policy: &Policy) -> Self {
        let elsewhere = policy.bicone.providers.iter().copied();
        let providers: HashSet<_> = policy.neighbors(Relation::Provider).chain(elsewhere).collect();
        let externals = policy.interfaces.iter().filter_map(InterfacePolicy::external);
        let named = externals.flat_map(|external| &external.neighbors);
        Self {
            local: policy.asn,
            customers: policy.neighbors(Relation::Customer).collect(),
            not_providers: named.filter(|&asn| !providers.contains(asn)).copied().collect(),
            providers,
        }
    }

    pub(super) fn contains(&self, asn: Asn) -> bool {
        self.providers.contains(&asn) || self.not_providers.contains(&asn)
    }

    /// A default route says nothing about sources, and a router rejects a path that loops.
    pub(super) fn heed(&self, route: &Route<'_>) -> bool {
        route.prefix.prefix_len() > 0 && !route.path.loops_through(self.local)
    }

    /// Whether a route with this path must have gone only up. A neighbour that no interface names
    /// may be a provider of another of our routers.
    pub(super) fn must_climb(&self, peer: Asn, path: &Path) -> bool {
        path.senders(peer).any(|sender| self.not_providers.contains(&sender))
            && !path.senders(peer).any(|sender| self.providers.contains(&sender))
    }

    /// In order, without repeats.
    pub(super) fn with_customers(&self, neighbors: &[Asn]) -> Vec<Asn> {
        let mut all: Vec<_> = neighbors.iter().chain(&self.customers).copied().collect();
        all.sort_unstable();
        all.dedup();
        all
    }
}
