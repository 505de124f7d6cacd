//! BAR-SAV (draft-ietf-sidrops-bar-sav), and the two algorithms of EFP-uRPF (RFC 8704).

use std::collections::BTreeSet;

use hashbrown::HashSet;
use ipnet::IpNet;
use savnet_codec::Asn;

use super::index::{ByAsn, Closure, Route, closure};
use super::{Analysis, Path};

/// What the routes that pass origin validation and ASPA verification show.
#[derive(Debug)]
pub(super) struct ValidRoutes {
    followers: ByAsn<Asn>,
    originated: ByAsn<IpNet>,
}

/// Whether an AS behind the neighbour has sent the route down or sideways (RFC 9234 §5). An OTC that
/// names the neighbour, or a route server that is not on the path, may come from a peering of ours.
fn has_gone_down(route: &Route<'_>) -> bool {
    let behind = route.path.asns().get(1..).unwrap_or_default();
    route.path.only_to_customer().is_some_and(|asn| behind.contains(&asn))
}

impl Analysis<'_> {
    /// Why BAR-SAV leaves out a route from this peer, if it does.
    pub fn why_invalid(&self, peer: Asn, prefix: IpNet, path: &Path) -> Option<&'static str> {
        self.invalidity(&Route { peer, prefix, path })
    }

    pub(super) fn invalidity(&self, route: &Route<'_>) -> Option<&'static str> {
        // A neighbour that no interface names may be a provider of another of our routers.
        let must_climb = route.senders().any(|sender| self.not_providers.contains(&sender))
            && !route.senders().any(|sender| self.providers.contains(&sender));
        if self.index.rpki.origin_is_invalid(route.prefix, route.path.origin()) {
            Some("ROV-invalid")
        } else if self.index.rpki.path_is_invalid(route.path, !must_climb) {
            Some("ASPA-invalid")
        } else {
            (must_climb && has_gone_down(route)).then_some("a leak, by its OTC attribute")
        }
    }

    fn valid_routes(&self) -> &ValidRoutes {
        self.valid_routes.get_or_init(|| {
            let (mut hops, mut originated) = (HashSet::new(), Vec::new());
            for route in self.index.routes().filter(|route| self.invalidity(route).is_none()) {
                let asns = route.path.asns();
                hops.extend(asns.windows(2).map(|pair| (pair[0], pair[1])));
                // A route server is not on the path, yet the first AS follows it.
                hops.extend(
                    asns.first()
                        .filter(|_| route.peer != self.policy.asn)
                        .map(|&first| (route.peer, first)),
                );
                originated.extend(route.path.origin().map(|origin| (origin, route.prefix)));
            }
            let mut hops: Vec<_> = hops.into_iter().collect();
            hops.sort_unstable();
            ValidRoutes {
                followers: hops.into_iter().collect(),
                originated: originated.into_iter().collect(),
            }
        })
    }

    /// The neighbours' customer cone, as ASPAs and valid paths show it.
    pub(super) fn customer_cone(&self, neighbors: &[Asn]) -> Closure {
        let followers = &self.valid_routes().followers;
        closure(neighbors.iter().copied(), |asn| {
            self.index.aspa_customers(asn).chain(followers.get(asn))
        })
    }

    pub(super) fn bar_sav(&self, neighbors: &[Asn]) -> Vec<IpNet> {
        let originated = &self.valid_routes().originated;
        let prefixes = |asn| self.index.authorized_for(asn).chain(originated.get(asn));
        self.customer_cone(neighbors).into_keys().flat_map(prefixes).collect()
    }

    /// Set A. On a peer's interface, that peer counts as a customer.
    pub(super) fn customer_origins(&self, neighbors: &[Asn]) -> BTreeSet<Asn> {
        self.index
            .routes_from(&self.with_customers(neighbors))
            .filter_map(|route| route.path.origin())
            .collect()
    }

    /// The origins that have a prefix which arrived on this interface (RFC 8704 §3.1.1, step 3).
    pub(super) fn efp_urpf_a_origins(&self, neighbors: &[Asn]) -> BTreeSet<Asn> {
        let received: HashSet<_> =
            self.index.routes_from(neighbors).map(|route| route.prefix).collect();
        let mut origins = self.customer_origins(neighbors);
        origins.retain(|&origin| {
            self.index.originated_by(origin).any(|prefix| received.contains(&prefix))
        });
        origins
    }

    /// The routes received are added for those that have no origin.
    pub(super) fn efp_urpf_a(&self, neighbors: &[Asn]) -> Vec<IpNet> {
        self.received_or_originated(neighbors, self.efp_urpf_a_origins(neighbors))
    }

    /// RFC 8704 §3.4: Set P and Set Q.
    pub(super) fn efp_urpf_b(&self, neighbors: &[Asn]) -> Vec<IpNet> {
        self.received_or_originated(
            &self.with_customers(neighbors),
            self.customer_origins(neighbors),
        )
    }

    fn received_or_originated(&self, senders: &[Asn], origins: BTreeSet<Asn>) -> Vec<IpNet> {
        let received = self.index.routes_from(senders).map(|route| route.prefix);
        received
            .chain(origins.into_iter().flat_map(|origin| self.index.originated_by(origin)))
            .collect()
    }
}
