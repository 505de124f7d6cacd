//! What a reverse-path check must know about the host's routing.
//!
//! This is part of each filtered link's description. It covers the routing rules, the multipath and
//! default routes, and the host's own addresses.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use hashbrown::HashMap;
use savnet_codec::Afi;
use savnet_rules::{InterfaceName, Link, Routing, Urpf};

use super::event::{Hop, Index};
use super::links::Links;
use super::policy_routing::Selectors;
use super::route_table::RouteTable;
use super::scope::is_link_local;

/// How a multipath route names its hops. A link that has both kinds counts as `Group`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Multipath {
    Inline,
    Group,
}

#[derive(Debug, Default)]
pub(super) struct ReversePath {
    /// By AFI.
    selectors: [Selectors; 2],
    /// We do not keep the routes behind this field and the next, so only a dump can clear them.
    has_source_routes: bool,
    multipath_links: HashMap<(Index, Afi), Multipath>,
    /// For each of the host's addresses, how many links have it.
    locals: BTreeMap<IpAddr, u32>,
    /// The local addresses that the data planes must be told of.
    listed_locals: Arc<[IpAddr]>,
    /// Cleared by a change to something that every link's description contains.
    is_up_to_date: bool,
}

impl ReversePath {
    /// `selectors` is by AFI.
    pub(super) fn set_selectors(&mut self, selectors: [Selectors; 2]) {
        if self.selectors != selectors {
            self.selectors = selectors;
            self.is_up_to_date = false;
        }
    }

    pub(super) fn add_rule(&mut self, afi: Afi, rule: Selectors) {
        let mut selectors = self.selectors;
        selectors[afi as usize].add(rule);
        self.set_selectors(selectors);
    }

    pub(super) fn add_local(&mut self, local: IpAddr) {
        let count = self.locals.entry(local).or_default();
        *count += 1;
        if *count == 1 && self.must_list(local) {
            self.is_up_to_date = false;
        }
    }

    pub(super) fn remove_local(&mut self, local: IpAddr) {
        if let Some(count @ 2..) = self.locals.get_mut(&local) {
            *count -= 1;
            return;
        }
        self.locals.remove(&local);
        if self.must_list(local) {
            self.is_up_to_date = false;
        }
    }

    pub(super) fn note_source_route(&mut self) {
        if !self.has_source_routes {
            self.has_source_routes = true;
            self.is_up_to_date = false;
        }
    }

    pub(super) fn note_default_route_change(&mut self) {
        self.is_up_to_date = false;
    }

    /// If there are several hops, marks those of their links that have a strict check.
    pub(super) fn note_hops(&mut self, hops: &[Hop], afi: Afi, kind: Multipath, links: &mut Links) {
        if hops.len() < 2 {
            return;
        }
        for hop in hops {
            // An IPv4 route can have an IPv6 gateway, but not the other way round.
            let fits = afi == Afi::Ipv4 || hop.gateway.is_none_or(|gateway| gateway.is_ipv6());
            let interests = links.interests(hop.link);
            if !fits || !interests.iter().any(|interest| interest.urpf == Urpf::Strict) {
                continue;
            }
            if self.multipath_links.get(&(hop.link, afi)).is_none_or(|&known| known < kind) {
                self.multipath_links.insert((hop.link, afi), kind);
                links.outdate(hop.link);
            }
        }
    }

    /// Has all links described again if something that they share has changed. Call this before
    /// [`describe`](Self::describe).
    pub(super) fn refresh(&mut self, links: &mut Links) {
        if self.is_up_to_date {
            return;
        }
        let locals = self.locals.keys().copied();
        self.listed_locals = locals.filter(|&local| self.must_list(local)).collect();
        links.outdate_all();
        self.is_up_to_date = true;
    }

    /// The complete description of the filtered link with this name.
    pub(super) fn describe(
        &self,
        name: InterfaceName,
        links: &Links,
        routes: &RouteTable,
    ) -> Option<Link> {
        let (interest, mut link) = links.describe(name)?;
        // Outside a VRF, a routing rule may lead to any table that belongs to no VRF.
        let in_vrf = link.details.vrf.is_some();
        let may_use = |table| table == interest.table || !(in_vrf || links.is_vrf_table(table));
        let has_default_route = |afi| {
            routes.defaults().any(|key| Afi::of(key.destination) == afi && may_use(key.table))
        };

        link.details.routing = Afi::ALL.map(|afi| {
            let multipath = self.multipath_links.get(&(link.index, afi));
            let mut routing = self.routing(afi);
            routing.multipath = multipath.is_some();
            routing.nexthop_group = multipath == Some(&Multipath::Group);
            routing.default_route = interest.urpf == Urpf::Loose && has_default_route(afi);
            routing
        });
        link.details.local_addresses = self.listed_locals.clone();
        Some(link)
    }

    fn routing(&self, afi: Afi) -> Routing {
        let mut routing = Routing::from(self.selectors[afi as usize]);
        if afi == Afi::Ipv6 && self.has_source_routes {
            routing.by_source = true;
        }
        routing
    }

    /// Whether the data planes must be told that an address is ours.
    fn must_list(&self, address: IpAddr) -> bool {
        let is_exempt = address.is_ipv6() && is_link_local(address);
        self.routing(Afi::of_address(address)).is_opaque() && !is_exempt
    }
}
