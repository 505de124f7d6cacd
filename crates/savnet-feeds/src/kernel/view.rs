//! Keeps our copy of the kernel's tables in step with the kernel.
//!
//! The kernel does not report every change: it silently removes IPv4 routes with their link, their
//! source address or their nexthop object. Nor does it say which of several routes with one key
//! was replaced. Where the outcome is certain, the view does as the kernel did. Elsewhere it does
//! not guess: it applies what can only add, and asks for a dump.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use hashbrown::HashSet;
use ipnet::IpNet;
use savnet_codec::Afi;
use savnet_rules::Policy;

use super::addresses::Addresses;
use super::bgp_sample::BgpSample;
use super::change::Change;
use super::event::{
    Address, Event, Hop, Index, Nexthop, Protocol, RawLink, Route, RouteChange, RouteKey,
};
use super::facts::{Coverage, Facts, Reported};
use super::links::Links;
use super::nexthops::Nexthops;
use super::policy_routing::Selectors;
use super::reverse_path::{Multipath, ReversePath};
use super::route_table::{Form, RouteEntry, RouteHop, RouteHops, RouteTable};
use super::scope::{Scope, subnet_fact};

#[derive(Debug)]
pub(super) struct View {
    policy: Arc<Policy>,
    scope: Scope,

    pub(super) links: Links,
    addresses: Addresses,
    nexthops: Nexthops,
    routes: RouteTable,
    /// `None` if no list depends on a route feed.
    bgp_sample: Option<BgpSample>,
    reverse_path: ReversePath,
    facts: Facts,

    pub(super) dump_triggers: DumpTriggers,
    pub(super) outdated: Outdated,
    /// The key of the last route that the dump gave.
    previous_dumped: Option<RouteKey>,
    /// Whether the notifications that are being applied may be older than the dump.
    replaying: bool,
}

/// The things whose loss has an outcome that only a dump can tell.
#[derive(Debug, Default)]
pub(super) struct DumpTriggers {
    /// The links of multipath routes.
    links: HashSet<Index>,
    /// The addresses that routes name as their preferred source.
    sources: HashSet<IpAddr>,
    /// The IPv6 multipath routes of the dump. The kernel leaves any route out of a dump that has
    /// the same key, and lies between their hops.
    pub(super) concealing_routes: HashSet<RouteKey>,
}

/// What the view's owner must read from the kernel again.
#[derive(Debug, Default)]
pub(super) struct Outdated {
    /// The view may differ from the kernel, so a dump is needed.
    pub(super) everything: bool,
    /// Links out of which there may be routes that the view needs and does not have.
    pub(super) links: BTreeSet<Index>,
    /// A routing rule was removed, so the view may have too many selectors.
    pub(super) rules: bool,
}

impl Outdated {
    /// The link's routes are read at once, so that no list waits for the dump.
    fn add_link(&mut self, link: Index) {
        self.links.insert(link);
        self.everything = true;
    }
}

impl View {
    pub(super) fn new(policy: Arc<Policy>) -> Self {
        Self {
            scope: Scope::new(&policy),
            bgp_sample: policy.needs_analysis().then(BgpSample::default),
            policy,
            links: Links::default(),
            addresses: Addresses::default(),
            nexthops: Nexthops::default(),
            routes: RouteTable::default(),
            reverse_path: ReversePath::default(),
            facts: Facts::default(),
            dump_triggers: DumpTriggers::default(),
            outdated: Outdated::default(),
            previous_dumped: None,
            replaying: false,
        }
    }

    /// Takes an entry of a dump. Links come first, then [`links_loaded`](Self::links_loaded), then
    /// the rest, with nexthops before routes.
    pub(super) fn load(&mut self, event: Event) {
        match event {
            Event::Link(index, link) => _ = self.links.set(index, link.map(|link| *link)),
            Event::Nexthop(id, Some(nexthop)) => self.nexthops.insert(id, nexthop),
            Event::Route(route, _) => self.load_route(&route),
            _ => self.apply(event),
        }
    }

    fn load_route(&mut self, route: &Route) {
        // A dump lists routes with one key side by side.
        let is_first = self.previous_dumped != Some(route.key);
        self.previous_dumped = Some(route.key);
        self.change_route(route, if is_first { RouteChange::First } else { RouteChange::Another });

        // A routing daemon has a metric of its own, and writes each route in one piece, so its
        // routes conceal no others.
        let is_manual = matches!(route.protocol, Protocol::Automatic | Protocol::Other);
        let is_ipv6 = route.key.destination.addr().is_ipv6();
        if is_manual && is_ipv6 && route.nexthop.is_none() && route.hops.len() > 1 {
            self.dump_triggers.concealing_routes.insert(route.key);
            self.dump_triggers.links.extend(route.hops.iter().map(|hop| hop.link));
        }
    }

    pub(super) fn links_loaded(&mut self) {
        for index in Vec::from_iter(self.links.indexes()) {
            self.links.watch(index, self.links.find_interests(index, &self.policy));
        }
    }

    pub(super) fn route_count(&self) -> usize {
        self.routes.len()
    }

    /// Takes a route that was read outside a dump. The route replaces no other.
    pub(super) fn add_route(&mut self, route: &Route) {
        self.change_route(route, RouteChange::Another);
    }

    /// `selectors` is by AFI.
    pub(super) fn set_selectors(&mut self, selectors: [Selectors; 2]) {
        self.reverse_path.set_selectors(selectors);
    }

    /// Takes the notifications that came during the dump.
    pub(super) fn replay(&mut self, events: Vec<Event>) {
        self.replaying = true;
        for event in events {
            self.apply(event);
        }
        self.replaying = false;
    }

    /// Takes a notification.
    pub(super) fn apply(&mut self, event: Event) {
        match event {
            Event::Link(index, link) => self.change_link(index, link.map(|link| *link)),
            Event::AddressAdded(address) => self.add_address(address),
            Event::AddressRemoved(address) => self.remove_address(address),
            Event::Nexthop(id, nexthop) => self.change_nexthop(id, nexthop),
            Event::Route(route, change) => {
                let may_reveal_route = change.removes_route()
                    && self.dump_triggers.concealing_routes.contains(&route.key);
                let has_unknown_nexthop = change != RouteChange::Deleted
                    && route.nexthop.is_some_and(|id| !self.nexthops.contains(id));
                if may_reveal_route || has_unknown_nexthop {
                    self.outdated.everything = true;
                }
                self.change_route(&route, change);
            }
            Event::RuleAdded(afi, selectors) => self.reverse_path.add_rule(afi, selectors),
            Event::RuleRemoved => self.outdated.rules = true,
        }
    }

    /// Brings `reported` up to date with this view, and returns the changes that this took.
    pub(super) fn report(&mut self, reported: &mut Reported, coverage: Coverage) -> Vec<Change> {
        self.reverse_path.refresh(&mut self.links);
        let outdated = self.links.take_outdated();
        let describe = |name| self.reverse_path.describe(name, &self.links, &self.routes);
        self.facts.report(outdated, describe, reported, coverage)
    }

    fn change_link(&mut self, index: Index, new: Option<RawLink>) {
        if !new.as_ref().is_some_and(RawLink::has_carrier) {
            for id in self.nexthops.on_link(index) {
                self.change_nexthop(id, None);
            }
        }
        if !new.as_ref().is_some_and(RawLink::is_up) {
            self.flush_routes(index, &Afi::ALL);
        }

        let old = self.links.get(index);
        if old == new.as_ref() {
            return;
        }
        let is_new = old.is_none();
        let is_gone = new.is_none();
        if old.is_some_and(|old| old.may_lose_routes(new.as_ref())) {
            self.dump_if_multipath(index);
            self.forget_sampled_routes(index);
        }

        for affected in self.links.set(index, new) {
            // A link has no routes while it is new or down.
            let has_routes = !(is_new && affected == index)
                && self.links.get(affected).is_some_and(RawLink::is_up);
            let gained_interest = self.renew_interests(affected);
            if gained_interest && has_routes {
                self.outdated.add_link(affected);
            }
        }
        if is_gone {
            for address in self.addresses.remove_link(index) {
                self.reverse_path.remove_local(address.local);
            }
        }
    }

    /// Moves a link's facts to the interfaces that are interested in the link now. Returns whether
    /// any of those interests is new.
    fn renew_interests(&mut self, index: Index) -> bool {
        let old = self.links.interests(index);
        let new = self.links.find_interests(index, &self.policy);
        if new[..] == *old {
            return false;
        }
        let gained_interest = new.iter().any(|interest| !old.contains(interest));

        let addresses = Vec::from_iter(self.addresses.of_link(index));
        for &address in &addresses {
            self.remove_subnet_facts(address);
        }
        let keys = self.routes.via_link(index);
        let mut routes = Vec::with_capacity(keys.len());
        for key in keys {
            routes.push((key, self.take_routes(key)));
        }

        self.links.watch(index, new);

        for address in addresses {
            self.add_subnet_facts(address);
        }
        for (key, entry) in routes {
            self.put_routes(key, entry);
        }
        gained_interest
    }

    /// Removes the routes that the kernel silently removes when a link can no longer carry them.
    fn flush_routes(&mut self, link: Index, families: &[Afi]) {
        for key in self.routes.via_link(link) {
            if families.contains(&Afi::of(key.destination)) {
                let mut entry = self.take_routes(key);
                entry.hops.retain(|hop| hop.via.link != link || hop.form != Form::OneHop);
                self.put_routes(key, entry);
            }
        }
    }

    /// We cannot tell what the kernel does to a multipath route when one of its links fails.
    fn dump_if_multipath(&mut self, link: Index) {
        if self.dump_triggers.links.contains(&link) {
            self.outdated.everything = true;
        }
    }

    fn forget_sampled_routes(&mut self, link: Index) {
        if let Some(sample) = &mut self.bgp_sample {
            sample.forget_link(link, &mut self.facts);
        }
    }

    fn add_address(&mut self, address: Address) {
        if self.addresses.insert(address) {
            self.add_subnet_facts(address);
            self.reverse_path.add_local(address.local);
        }
    }

    fn remove_address(&mut self, address: Address) {
        let Address { link, local, .. } = address;
        if self.addresses.remove(address) {
            self.remove_subnet_facts(address);
            self.reverse_path.remove_local(local);
        }

        if self.dump_triggers.sources.contains(&local)
            && !self.addresses.is_still_local(address, &self.links)
        {
            self.outdated.everything = true;
        }
        if local.is_ipv4() {
            self.forget_sampled_routes(link);
            if !self.addresses.has_ipv4(link) {
                self.flush_routes(link, &[Afi::Ipv4]);
                self.dump_if_multipath(link);
            }
        }
    }

    fn add_subnet_facts(&mut self, address: Address) {
        for interest in self.links.interests(address.link) {
            self.facts.add(subnet_fact(interest, address.subnet));
        }
    }

    fn remove_subnet_facts(&mut self, address: Address) {
        for interest in self.links.interests(address.link) {
            self.facts.remove(subnet_fact(interest, address.subnet));
        }
    }

    fn change_nexthop(&mut self, id: u32, new: Option<Nexthop>) {
        if !self.nexthops.contains(id) {
            // No route uses a new object yet.
            if let Some(new) = new {
                self.nexthops.insert(id, new);
            }
            return;
        }

        let affected = self.nexthops.with_groups(id);
        let old_hops: Vec<_> = affected.iter().map(|&id| self.nexthops.resolve(id)).collect();
        match new {
            Some(new) => self.nexthops.insert(id, new),
            None => self.remove_nexthop(id),
        }
        for (id, old_hops) in affected.into_iter().zip(old_hops) {
            self.move_routes_of_nexthop(id, &old_hops);
        }
    }

    fn remove_nexthop(&mut self, id: u32) {
        if let Some(sample) = &mut self.bgp_sample {
            sample.forget_nexthop(id, &mut self.facts);
        }
        if self.replaying {
            // The dump may have seen a later object with this id, and routes that use it. When
            // that object's notification is replayed, it must not be taken for a new object.
            self.nexthops.remove_but_keep_ids(id);
        } else {
            self.nexthops.remove(id);
        }
    }

    /// Gives the routes that use a nexthop object the hops that the object has now.
    fn move_routes_of_nexthop(&mut self, id: u32, old_hops: &[Hop]) {
        let hops = self.nexthops.resolve(id);
        if hops[..] == *old_hops {
            return;
        }
        for afi in Afi::ALL {
            self.reverse_path.note_hops(&hops, afi, Multipath::Group, &mut self.links);
        }
        let form = Form::Object(id);
        for key in self.routes.via_object(id) {
            let mut entry = self.take_routes(key);
            let automatic = entry.hops.iter().any(|hop| hop.form == form && hop.automatic);
            entry.hops.retain(|hop| hop.form != form);
            entry.hops.extend(hops.iter().map(|&via| RouteHop { via, automatic, form }));
            self.put_routes(key, entry);
        }

        // The view has all the routes of an object only if the object led to an edge link.
        if old_hops.iter().any(|hop| self.links.is_edge(hop.link)) {
            return;
        }
        for hop in hops.iter().filter(|hop| !old_hops.contains(hop)) {
            let is_direct = hop.gateway.is_none() || hop.onlink;
            let is_watched = !self.links.interests(hop.link).is_empty();
            if self.links.is_edge(hop.link) || (is_direct && is_watched) {
                self.outdated.add_link(hop.link);
            }
        }
        // If the object led nowhere, the view does not even have its default routes.
        if old_hops.is_empty() && self.scope.needs_default_routes {
            self.outdated.everything = true;
        }
    }

    fn change_route(&mut self, route: &Route, change: RouteChange) {
        // Every link has a link-local route with the same key, so the loss of any link would need
        // a dump.
        if matches!(route.key.destination, IpNet::V6(net) if net.addr().is_unicast_link_local()) {
            return;
        }
        let hops = match route.nexthop {
            Some(id) => self.nexthops.resolve(id),
            None => route.hops.clone(),
        };
        if change == RouteChange::Deleted {
            self.sample(route, None);
        } else {
            self.sample(route, hops.first().map(|hop| hop.link));
            let afi = Afi::of(route.key.destination);
            let kind = if route.nexthop.is_some() { Multipath::Group } else { Multipath::Inline };
            self.reverse_path.note_hops(&hops, afi, kind, &mut self.links);
            if route.key.source.prefix_len() > 0 {
                self.reverse_path.note_source_route();
            }
        }
        self.update_route_entry(route, &hops, change);
    }

    fn sample(&mut self, route: &Route, link: Option<Index>) {
        if let Some(sample) = &mut self.bgp_sample {
            sample.update(route, link, &self.policy, &self.links, &mut self.facts);
        }
    }

    /// `hops` are the route's own, or those of its nexthop object.
    fn update_route_entry(&mut self, route: &Route, hops: &[Hop], change: RouteChange) {
        let key = route.key;
        let automatic = route.protocol == Protocol::Automatic;
        let form = match route.nexthop {
            Some(id) => Form::Object(id),
            None if hops.len() > 1 => Form::Multipath,
            None => Form::OneHop,
        };
        let wanted: RouteHops = hops
            .iter()
            .map(|&via| RouteHop { via, automatic, form })
            .filter(|&hop| self.scope.includes(key, hop, &self.links))
            .collect();
        let mut entry = self.take_routes(key);
        if entry.hops.is_empty() && wanted.is_empty() {
            return;
        }

        if form == Form::Multipath {
            self.dump_triggers.links.extend(hops.iter().map(|hop| hop.link));
        }
        // The kernel does report the removal of a route that it made for an address.
        if !automatic && let Some(source) = route.preferred_source {
            self.dump_triggers.sources.insert(source);
        }
        match change {
            RouteChange::First => entry.key_is_shared = false,
            RouteChange::Another => entry.key_is_shared = true,
            // The kernel does not say which of the routes with this key it means.
            _ if entry.key_is_shared => self.outdated.everything = true,
            RouteChange::Replaces | RouteChange::Deleted => {}
        }

        match change {
            RouteChange::Deleted if entry.key_is_shared => {}
            // IPv6 deletes the hops of a multipath route one by one.
            RouteChange::Deleted => entry.hops.retain(|hop| !hops.contains(&hop.via)),
            _ if entry.key_is_shared => {
                let known = entry.hops.clone();
                entry.hops.extend(wanted.into_iter().filter(|hop| !known.contains(hop)));
            }
            _ => entry.hops = wanted,
        }
        self.put_routes(key, entry);
    }

    /// Takes the routes with a key out of the view, and with them their facts.
    fn take_routes(&mut self, key: RouteKey) -> RouteEntry {
        let entry = self.routes.remove(key).unwrap_or_default();
        for &hop in &entry.hops {
            for fact in self.scope.facts(key, hop, &self.links) {
                self.facts.remove(fact);
            }
        }
        self.note_if_default(key, &entry);
        entry
    }

    /// Puts the hops that are in scope into the view, and with them their facts.
    fn put_routes(&mut self, key: RouteKey, mut entry: RouteEntry) {
        entry.hops.retain(|&mut hop| self.scope.includes(key, hop, &self.links));
        for &hop in &entry.hops {
            for fact in self.scope.facts(key, hop, &self.links) {
                self.facts.add(fact);
            }
        }
        self.note_if_default(key, &entry);
        self.routes.insert(key, entry);
    }

    fn note_if_default(&mut self, key: RouteKey, entry: &RouteEntry) {
        if self.scope.needs_default_routes && key.is_default() && !entry.hops.is_empty() {
            self.reverse_path.note_default_route_change();
        }
    }
}
