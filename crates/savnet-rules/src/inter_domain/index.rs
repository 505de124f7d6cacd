//! The evidence, arranged for the questions that the methods ask.

use std::collections::BTreeMap;
use std::sync::OnceLock;

use hashbrown::HashMap;
use ipnet::IpNet;
use savnet_codec::Asn;

use super::{Evidence, Path, Routes, Rpki};

#[derive(Debug, Clone, Copy)]
pub(super) struct Route<'a> {
    pub(super) peer: Asn,
    pub(super) prefix: IpNet,
    pub(super) path: &'a Path,
}

impl Route<'_> {
    /// The neighbours that it is from: its peer's AS, and the first on its path.
    pub(super) fn senders(&self) -> impl Iterator<Item = Asn> + use<> {
        self.path.senders(self.peer)
    }
}

/// For each AS, some values.
#[derive(Debug, Default)]
pub(super) struct ByAsn<T>(HashMap<Asn, Vec<T>>);

impl<T: Copy> ByAsn<T> {
    pub(super) fn get(&self, asn: Asn) -> impl Iterator<Item = T> {
        self.0.get(&asn).into_iter().flatten().copied()
    }
}

impl<T> FromIterator<(Asn, T)> for ByAsn<T> {
    /// AS 0 grants nothing, so it gets nothing.
    fn from_iter<I: IntoIterator<Item = (Asn, T)>>(pairs: I) -> Self {
        let mut map = HashMap::<_, Vec<_>>::new();
        pairs
            .into_iter()
            .filter(|(asn, _)| *asn != Asn(0))
            .for_each(|(asn, value)| map.entry(asn).or_default().push(value));
        Self(map)
    }
}

/// ASes, each with the member that brought it in, or with `None` if it was there at the start.
pub(super) type Closure = BTreeMap<Asn, Option<Asn>>;

/// Adds what `next` gives for each member, until nothing is new. Shorter chains come first.
pub(super) fn closure<I: Iterator<Item = Asn>>(
    start: impl Iterator<Item = Asn>,
    next: impl Fn(Asn) -> I,
) -> Closure {
    let mut members: Closure = start.map(|asn| (asn, None)).collect();
    let mut queue: std::collections::VecDeque<_> = members.keys().copied().collect();
    while let Some(member) = queue.pop_front() {
        for asn in next(member) {
            members.entry(asn).or_insert_with(|| {
                queue.push_back(asn);
                Some(member)
            });
        }
    }
    members
}

#[derive(Debug)]
pub(super) struct Index<'a> {
    routes: &'a [Routes],
    local: Asn,
    pub(super) rpki: &'a Rpki,
    by_neighbor: HashMap<Asn, Vec<Route<'a>>>,
    by_origin: OnceLock<ByAsn<IpNet>>,
    authorized: OnceLock<ByAsn<IpNet>>,
    aspa_customers: OnceLock<ByAsn<Asn>>,
}

/// A default route says nothing about sources, and a router rejects a path that loops.
fn all(routes: &[Routes], local: Asn) -> impl Iterator<Item = Route<'_>> {
    let routes = routes.iter().flat_map(Routes::iter);
    let routes = routes.map(|(peer, prefix, path)| Route { peer, prefix, path });
    routes.filter(move |route| route.prefix.prefix_len() > 0 && !route.path.loops_through(local))
}

impl<'a> Index<'a> {
    pub(super) fn new(
        evidence: &'a Evidence,
        local: Asn,
        neighbors: impl Iterator<Item = Asn>,
    ) -> Self {
        let mut by_neighbor: HashMap<_, _> = neighbors.map(|asn| (asn, Vec::new())).collect();
        for route in all(&evidence.routes, local) {
            route.senders().for_each(|sender| {
                by_neighbor.get_mut(&sender).into_iter().for_each(|routes| routes.push(route))
            });
        }
        let (by_origin, authorized, aspa_customers) = Default::default();
        Self {
            routes: &evidence.routes,
            local,
            rpki: &evidence.rpki,
            by_neighbor,
            by_origin,
            authorized,
            aspa_customers,
        }
    }

    pub(super) fn routes(&self) -> impl Iterator<Item = Route<'a>> + use<'a> {
        all(self.routes, self.local)
    }

    /// Only the neighbours that the policy names have any.
    pub(super) fn routes_from(&self, neighbors: &[Asn]) -> impl Iterator<Item = Route<'a>> {
        neighbors.iter().filter_map(|asn| self.by_neighbor.get(asn)).flatten().copied()
    }

    /// The prefixes of the routes that an AS originates, whoever sent them.
    pub(super) fn originated_by(&self, asn: Asn) -> impl Iterator<Item = IpNet> {
        let pairs = || {
            self.routes().filter_map(|route| Some((route.path.origin()?, route.prefix))).collect()
        };
        self.by_origin.get_or_init(pairs).get(asn)
    }

    /// The prefixes of an AS's ROAs and TOAs.
    pub(super) fn authorized_for(&self, asn: Asn) -> impl Iterator<Item = IpNet> {
        self.authorized
            .get_or_init(|| {
                self.rpki.authorizations().iter().map(|it| (it.asn, it.prefix)).collect()
            })
            .get(asn)
    }

    /// The ASes whose ASPA names this one as a provider.
    pub(super) fn aspa_customers(&self, provider: Asn) -> impl Iterator<Item = Asn> {
        let pairs = || {
            self.rpki
                .aspas()
                .flat_map(|(customer, providers)| providers.iter().map(move |&it| (it, customer)))
                .collect()
        };
        self.aspa_customers.get_or_init(pairs).get(provider)
    }
}
