//! The routes and RPKI data, arranged for the questions that the methods ask.

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use savnet_codec::Asn;

use super::graph::{Graph, paired_with};
use super::neighbors::{Neighbors, Route};
use super::validity::KnownPaths;
use super::{Authorization, Rpki};
use crate::count::Step;
use crate::maps::{PrefixMap, SharedMap};

/// For each AS, some prefixes.
#[derive(Debug, Default)]
pub(crate) struct ByAsn {
    ipv4: SharedMap<(Asn, Ipv4Net), ()>,
    ipv6: SharedMap<(Asn, Ipv6Net), ()>,
}

impl ByAsn {
    fn adjust(&mut self, asn: Asn, prefix: IpNet, step: Step) {
        let entry = (step == Step::Add).then_some(());
        match prefix {
            IpNet::V4(prefix) => self.ipv4.update((asn, prefix), |_| entry),
            IpNet::V6(prefix) => self.ipv6.update((asn, prefix), |_| entry),
        };
    }

    pub(crate) fn get(&self, asn: Asn) -> impl Iterator<Item = IpNet> {
        let ipv4 = paired_with(&self.ipv4, asn).map(IpNet::V4);
        ipv4.chain(paired_with(&self.ipv6, asn).map(IpNet::V6))
    }
}

/// The routes with one prefix and one origin.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Origination {
    routes: u32,
    /// How many of the routes BAR-SAV finds valid.
    valid_routes: u32,
    /// Whether the routes fail origin validation. Always false unless some method validates routes.
    pub(crate) has_invalid_origin: bool,
}

impl Origination {
    const EMPTY: Self = Self { routes: 0, valid_routes: 0, has_invalid_origin: false };

    pub(crate) fn is_valid(&self) -> bool {
        self.valid_routes > 0
    }
}

/// A route without an origin is filed under AS 0.
#[derive(Debug, Default)]
pub(crate) struct Index {
    pub(crate) rpki: Rpki,
    /// The prefixes of each AS's ROAs and TOAs.
    pub(crate) authorized: ByAsn,
    /// By prefix and origin, whoever sent the routes.
    pub(crate) announced: PrefixMap<Asn, Origination>,
    pub(crate) originated: ByAsn,
    /// By prefix and sender: how many routes there are. Only the senders that some list names are kept.
    pub(crate) received: PrefixMap<Asn, u32>,
    /// From a provider to each AS whose ASPA names it, and from each AS to those that follow it in a
    /// valid path.
    pub(crate) customers: Graph,
    /// From a provider to each AS but ours whose ASPA names it.
    pub(crate) aspa_customers: Graph,
    /// From an AS to each provider but us that its ASPA names.
    pub(crate) aspa_providers: Graph,
}

impl Index {
    /// Counts a route without validating it. Returns whether its [`Origination`] came or went.
    pub(crate) fn count_route(&mut self, route: &Route<'_>, step: Step) -> bool {
        let origin = route.path.origin_or_zero();
        let came_or_went = self.announced.update(route.prefix, origin, |old| {
            let mut new = old.copied().unwrap_or(Origination::EMPTY);
            step.apply(&mut new.routes);
            (new.routes > 0).then_some(new)
        });
        if came_or_went {
            self.originated.adjust(origin, route.prefix, step);
        }
        came_or_went
    }

    /// Validates a route, and counts it here and in `paths`. Returns whether its [`Origination`]
    /// came or went, or became valid or invalid.
    pub(crate) fn count_validated_route(
        &mut self,
        route: &Route<'_>,
        step: Step,
        paths: &mut KnownPaths,
        neighbors: &Neighbors,
    ) -> bool {
        let origin = route.path.origin_or_zero();
        let rpki = &self.rpki;
        let mut validity_changed = false;
        let came_or_went = self.announced.update(route.prefix, origin, |old| {
            let mut new = old.copied().unwrap_or_else(|| Origination {
                has_invalid_origin: rpki.origin_is_invalid(route.prefix, origin),
                ..Origination::EMPTY
            });
            step.apply(&mut new.routes);
            if new.has_invalid_origin {
                paths.count(route, step, neighbors, rpki);
            } else {
                let hops = &mut self.customers;
                let is_valid = paths.count_with_hops(route, step, neighbors, rpki, hops);
                if is_valid {
                    validity_changed = step.apply(&mut new.valid_routes);
                }
            }
            (new.routes > 0).then_some(new)
        });
        if came_or_went {
            self.originated.adjust(origin, route.prefix, step);
        }
        came_or_went || validity_changed
    }

    /// `authorizations` and `aspas` are where the new data differs from the old.
    pub(crate) fn set_rpki(
        &mut self,
        rpki: Rpki,
        authorizations: &[Authorization],
        aspas: &[Asn],
        local: Asn,
    ) {
        let old = std::mem::replace(&mut self.rpki, rpki);
        for &Authorization { prefix, asn, .. } in authorizations {
            self.authorized.adjust(asn, prefix, Step::of(self.rpki.authorizes(asn, prefix)));
        }
        for &customer in aspas {
            for (rpki, step) in [(&self.rpki, Step::Add), (&old, Step::Remove)] {
                for &provider in rpki.providers(customer).unwrap_or_default() {
                    self.customers.count(provider, customer, step);
                    if customer != local {
                        self.aspa_customers.count(provider, customer, step);
                    }
                    if provider != local {
                        self.aspa_providers.count(customer, provider, step);
                    }
                }
            }
        }
    }

    /// Call this once every [`Reach`](super::graph::Reach) has been told of the edges that changed.
    pub(crate) fn forget_changed_edges(&mut self) {
        for graph in [&mut self.customers, &mut self.aspa_customers, &mut self.aspa_providers] {
            graph.changed = Vec::new();
        }
    }
}
