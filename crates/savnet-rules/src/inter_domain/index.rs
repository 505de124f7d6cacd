//! The routes and RPKI data, arranged for the questions that the methods ask.

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use savnet_codec::Asn;

use super::count::Step;
use super::graph::{Graph, paired_with};
use super::{Authorization, Rpki};
use crate::maps::{PrefixMap, SharedMap};

/// For each AS, some prefixes.
#[derive(Debug, Default)]
pub(crate) struct ByAsn {
    ipv4: SharedMap<(Asn, Ipv4Net), ()>,
    ipv6: SharedMap<(Asn, Ipv6Net), ()>,
}

impl ByAsn {
    fn set(&mut self, asn: Asn, prefix: IpNet, present: bool) {
        match prefix {
            IpNet::V4(prefix) => self.ipv4.update((asn, prefix), |_| present.then_some(())),
            IpNet::V6(prefix) => self.ipv6.update((asn, prefix), |_| present.then_some(())),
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
    /// Those that BAR-SAV finds valid.
    valid_routes: u32,
    /// Whether they fail origin validation. Only BAR-SAV asks.
    pub(crate) has_invalid_origin: bool,
}

impl Origination {
    pub(crate) fn is_valid(&self) -> bool {
        self.valid_routes > 0
    }
}

/// A route without an origin stands under AS 0 here.
#[derive(Debug, Default)]
pub(crate) struct Index {
    pub(crate) rpki: Rpki,
    /// The prefixes of each AS's ROAs and TOAs.
    pub(crate) authorized: ByAsn,
    /// By prefix and origin, whoever sent the routes.
    pub(crate) announced: PrefixMap<Asn, Origination>,
    pub(crate) originated: ByAsn,
    /// By prefix and sender: how many routes there are. It has only the senders that some list names.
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
    /// Counts a route. `is_valid` is told whether its origin is invalid. Returns whether the
    /// [`Origination`] came or went, or became valid or invalid.
    pub(crate) fn count_origination(
        &mut self,
        (prefix, origin): (IpNet, Asn),
        step: Step,
        is_valid: Option<impl FnOnce(bool, &Rpki, &mut Graph) -> bool>,
    ) -> bool {
        let mut validity_changed = false;
        let came_or_went = self.announced.update(prefix, origin, |old| {
            let mut new = old.copied().unwrap_or_else(|| Origination {
                routes: 0,
                valid_routes: 0,
                has_invalid_origin: is_valid.is_some()
                    && self.rpki.origin_is_invalid(prefix, origin),
            });
            step.apply(&mut new.routes);
            if is_valid
                .is_some_and(|it| it(new.has_invalid_origin, &self.rpki, &mut self.customers))
            {
                validity_changed = step.apply(&mut new.valid_routes);
            }
            (new.routes > 0).then_some(new)
        });
        if came_or_went {
            self.originated.set(origin, prefix, step == Step::Up);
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
            self.authorized.set(asn, prefix, self.rpki.authorizes(asn, prefix));
        }
        for &customer in aspas {
            for (rpki, step) in [(&self.rpki, Step::Up), (&old, Step::Down)] {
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
