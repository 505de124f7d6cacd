//! What a policy says of our neighbours, and a route as the methods see it.

use std::fmt;
use std::sync::Arc;

use hashbrown::HashSet;
use ipnet::IpNet;
use savnet_codec::Asn;

use super::Path;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Route<'a> {
    pub(crate) peer: Asn,
    pub(crate) prefix: IpNet,
    pub(crate) path: &'a Arc<Path>,
}

impl Route<'_> {
    /// The neighbours that the route is from: its peer's AS, and the first on its path.
    pub(crate) fn senders(&self) -> impl Iterator<Item = Asn> + use<> {
        self.path.senders(self.peer)
    }

    pub(crate) fn is_from(&self, neighbor: Asn) -> bool {
        self.senders().any(|sender| sender == neighbor)
    }
}

impl fmt::Display for Route<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the route to {} with the path [{}]", self.prefix, self.path)
    }
}

#[derive(Debug)]
pub(crate) struct Neighbors {
    pub(crate) local: Asn,
    /// The providers of this router and of our other routers.
    pub(crate) providers: HashSet<Asn>,
    pub(crate) customers: HashSet<Asn>,
    /// The customers and peers that are not also providers.
    not_providers: HashSet<Asn>,
}

impl Neighbors {
    /// `all` are the ASes that any interface names.
    pub(crate) fn new(
        local: Asn,
        providers: HashSet<Asn>,
        customers: HashSet<Asn>,
        all: impl Iterator<Item = Asn>,
    ) -> Self {
        let not_providers = all.filter(|asn| !providers.contains(asn)).collect();
        Self { local, providers, customers, not_providers }
    }

    fn contains(&self, asn: Asn) -> bool {
        self.providers.contains(&asn) || self.not_providers.contains(&asn)
    }

    /// Whether the methods use a route. A default route says nothing about sources, and a router
    /// rejects a path that loops.
    pub(crate) fn is_usable(&self, route: &Route<'_>) -> bool {
        route.prefix.prefix_len() > 0 && !route.path.loops_through(self.local)
    }

    /// The neighbours whose presence in the feeds this route confirms. A default route confirms only
    /// a provider, since some providers send nothing else.
    pub(crate) fn confirmed_by(&self, route: &Route<'_>) -> impl Iterator<Item = Asn> {
        let is_default = route.prefix.prefix_len() == 0;
        let loops = route.path.loops_through(self.local);
        route.senders().filter(move |asn| {
            !loops && self.contains(*asn) && (!is_default || self.providers.contains(asn))
        })
    }

    /// Whether a route with this path must have gone only up. A neighbour that no interface names
    /// may be a provider of another of our routers.
    pub(crate) fn must_climb(&self, peer: Asn, path: &Path) -> bool {
        path.senders(peer).any(|sender| self.not_providers.contains(&sender))
            && !path.senders(peer).any(|sender| self.providers.contains(&sender))
    }

    /// `neighbors` and all our customers, sorted and without repeats.
    pub(crate) fn with_customers(&self, neighbors: &[Asn]) -> Vec<Asn> {
        let mut all: Vec<_> = neighbors.iter().chain(&self.customers).copied().collect();
        all.sort_unstable();
        all.dedup();
        all
    }
}
