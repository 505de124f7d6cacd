//! Our copy of the kernel's tables, as far as they concern the watched interfaces.
//!
//! The kernel does not report every change: IPv4 routes vanish in silence with their link, their
//! source address or their nexthop object. Nor does it say which of several routes with one key
//! was replaced. Where the outcome is certain, the view does as the kernel did. Elsewhere it does
//! not guess: it applies what can only add, and asks for a dump.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use ipnet::IpNet;
use savnet_codec::Afi;
use savnet_rules::{Fact, InterfaceName, InterfacePolicy, Link, Policy, Routing, Urpf};
use smallvec::SmallVec;

use super::Change;
use super::bgp_sample::{BgpSample, Sampled, kind_of};
use super::event::{
    Address, Event, Hop, Hops, Index, Nexthop, Protocol, RawLink, Route, RouteChange, RouteKey,
};
use super::facts::{self, Facts, Reported};
use super::held::{Form, Held, HeldRoutes, Leg, Legs};
use super::links::{Interest, Links};
use super::nexthops::Nexthops;
use super::policy_routing::Selectors;

#[derive(Debug)]
pub(super) struct View {
    policy: Arc<Policy>,
    /// Whether some interface has a loose reverse-path check, and whether one ignores default routes.
    holds_defaults: bool,
    holds_all_routes: bool,
    pub(super) links: Links,
    /// Whether something has changed that the description of every link has.
    all_links_changed: bool,
    nexthops: Nexthops,
    addresses: HashMap<Index, HashSet<Address>>,
    /// For each of the host's addresses, how many links have it.
    locals: BTreeMap<IpAddr, u32>,
    /// Those that the data planes must be told of.
    listed_locals: Arc<[IpAddr]>,
    routes: HeldRoutes,
    /// By AFI.
    selectors: [Selectors; 2],
    /// These two are not taken back before the next dump, since we do not hold the routes.
    has_source_routes: bool,
    /// Each with whether one of its multipath routes has used a nexthop group.
    multipath_links: HashMap<(Index, Afi), bool>,
    /// `None` if no list depends on a route feed.
    bgp_sample: Option<BgpSample>,
    /// The links and source addresses whose loss has an outcome that we cannot tell.
    vital_links: HashSet<Index>,
    vital_sources: HashSet<IpAddr>,
    facts: Facts,
    previous_dumped: Option<RouteKey>,
    /// Whether the notifications that are being applied may be older than the dump.
    replaying: bool,
    /// The IPv6 multipath routes of the dump. The kernel leaves any route out of a dump that has
    /// the same key, and lies between their hops.
    pub(super) concealing: HashSet<RouteKey>,
    /// Links out of which there may be routes that we should hold and do not.
    pub(super) unread_links: BTreeSet<Index>,
    /// Whether a routing rule went, so that the selectors may be too many.
    pub(super) rules_outdated: bool,
    /// Whether the view may differ from the kernel.
    pub(super) in_doubt: bool,
}

impl View {
    pub(super) fn new(policy: Arc<Policy>) -> Self {
        Self {
            bgp_sample: policy.needs_analysis().then(BgpSample::default),
            holds_defaults: policy.interfaces.iter().any(|entry| entry.urpf() == Urpf::Loose),
            holds_all_routes: policy.interfaces.iter().any(InterfacePolicy::ignores_default_routes),
            policy,
            links: Links::default(),
            all_links_changed: true,
            nexthops: Nexthops::default(),
            addresses: HashMap::new(),
            locals: BTreeMap::new(),
            listed_locals: Arc::default(),
            routes: HeldRoutes::default(),
            selectors: Default::default(),
            has_source_routes: false,
            multipath_links: HashMap::new(),
            vital_links: HashSet::new(),
            vital_sources: HashSet::new(),
            facts: Facts::default(),
            previous_dumped: None,
            replaying: false,
            concealing: HashSet::new(),
            unread_links: BTreeSet::new(),
            rules_outdated: false,
            in_doubt: false,
        }
    }

    /// Takes an entry of a dump. Links come first, then [`links_loaded`](Self::links_loaded), then
    /// the rest, with nexthops before routes.
    pub(super) fn load(&mut self, event: Event) {
        match event {
            Event::Link(index, link) => _ = self.links.set(index, link.map(|link| *link)),
            Event::Nexthop(id, Some(nexthop)) => self.nexthops.insert(id, nexthop),
            Event::Route(route, _) => {
                // A dump lists routes with one key side by side.
                let another = self.previous_dumped.replace(route.key) == Some(route.key);
                self.route(&route, if another { RouteChange::Another } else { RouteChange::First });
                // A routing daemon has a metric of its own, and writes each route in one piece.
                let by_hand = matches!(route.protocol, Protocol::Automatic | Protocol::Other);
                let is_ipv6 = route.key.destination.addr().is_ipv6();
                if by_hand && is_ipv6 && route.nexthop.is_none() && route.hops.len() > 1 {
                    self.concealing.insert(route.key);
                    self.vital_links.extend(route.hops.iter().map(|hop| hop.link));
                }
            }
            _ => self.apply(event),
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

    /// Takes a route that was asked for by itself. It replaces none.
    pub(super) fn add_route(&mut self, route: &Route) {
        self.route(route, RouteChange::Another);
    }

    /// `selectors` is by AFI.
    pub(super) fn set_selectors(&mut self, selectors: [Selectors; 2]) {
        self.all_links_changed |= std::mem::replace(&mut self.selectors, selectors) != selectors;
    }

    /// Takes the notifications that came during the dump.
    pub(super) fn replay(&mut self, events: Vec<Event>) {
        self.replaying = true;
        events.into_iter().for_each(|event| self.apply(event));
        self.replaying = false;
    }

    /// Takes a notification.
    pub(super) fn apply(&mut self, event: Event) {
        match event {
            Event::Link(index, link) => self.link(index, link.map(|link| *link)),
            Event::Address(address, present) => self.address(address, present),
            Event::Nexthop(id, nexthop) => self.nexthop(id, nexthop),
            Event::Route(route, change) => {
                let removes = matches!(change, RouteChange::Deleted | RouteChange::Replaces);
                self.in_doubt |= removes && self.concealing.contains(&route.key);
                self.in_doubt |= change != RouteChange::Deleted
                    && route.nexthop.is_some_and(|id| !self.nexthops.contains(id));
                self.route(&route, change);
            }
            Event::Rule(afi, added, true) => {
                let mut selectors = self.selectors;
                selectors[afi as usize].add(added);
                self.set_selectors(selectors);
            }
            Event::Rule(_, _, false) => self.rules_outdated = true,
        }
    }

    /// What `reported` must learn to equal this view. With `grow_only` it loses nothing.
    pub(super) fn report(&mut self, reported: &mut Reported, grow_only: bool) -> Vec<Change> {
        if std::mem::take(&mut self.all_links_changed) {
            let locals = self.locals.keys().copied();
            self.listed_locals = locals.filter(|&it| self.is_listed_as_local(it)).collect();
            self.links.outdate_all();
        }
        let outdated = std::mem::take(&mut self.links.outdated);
        let mut facts = std::mem::take(&mut self.facts);
        let changes = facts.report(outdated, |name| self.describe_link(name), reported, grow_only);
        self.facts = facts;
        changes
    }

    fn routing(&self, afi: Afi) -> Routing {
        let mut routing = Routing::from(self.selectors[afi as usize]);
        routing.by_source |= afi == Afi::Ipv6 && self.has_source_routes;
        routing
    }

    /// Whether the data planes must be told that an address is ours.
    fn is_listed_as_local(&self, address: IpAddr) -> bool {
        let is_exempt = address.is_ipv6() && facts::is_link_local(address);
        self.routing(Afi::of_address(address)).is_opaque() && !is_exempt
    }

    fn describe_link(&self, name: InterfaceName) -> Option<Link> {
        let (interest, mut link) = self.links.describe(name)?;
        // Outside a VRF, a routing rule may lead to any table that is no VRF's.
        let may_use = |table| {
            table == interest.table
                || (link.details.vrf.is_none() && self.links.vrf_tables().all(|it| it != table))
        };
        let routing = Afi::ALL.map(|afi| {
            let mut routing = self.routing(afi);
            let multipath = self.multipath_links.get(&(link.index, afi));
            routing.multipath = multipath.is_some();
            routing.nexthop_group = multipath == Some(&true);
            let mut defaults = self.routes.defaults().filter(|it| Afi::of(it.destination) == afi);
            routing.default_route =
                interest.urpf == Urpf::Loose && defaults.any(|key| may_use(key.table));
            routing
        });
        link.details.routing = routing;
        link.details.local_addresses = self.listed_locals.clone();
        Some(link)
    }

    fn link(&mut self, index: Index, new: Option<RawLink>) {
        if !new.as_ref().is_some_and(RawLink::has_carrier) {
            self.nexthops.on_link(index).into_iter().for_each(|id| self.nexthop(id, None));
        }
        if !new.as_ref().is_some_and(RawLink::is_up) {
            self.flush_routes(index, &Afi::ALL);
        }
        let old = self.links.get(index);
        if old == new.as_ref() {
            return;
        }
        let fell = old.is_some_and(|old| {
            new.as_ref().is_none_or(|new| old.state & !new.state != 0 || old.master != new.master)
        });
        let (is_new, is_gone) = (old.is_none(), new.is_none());
        if fell {
            self.in_doubt |= self.vital_links.contains(&index);
            self.unsample_link(index);
        }
        for affected in self.links.set(index, new) {
            // A link has no routes while it is new or down.
            let has_routes = !(is_new && affected == index)
                && self.links.get(affected).is_some_and(RawLink::is_up);
            if self.renew_interests(affected) && has_routes {
                self.read_again(affected);
            }
        }
        if is_gone {
            for address in self.addresses.remove(&index).into_iter().flatten() {
                self.count_local(address.local, false);
            }
        }
    }

    /// Gives what we hold of a link to those who are interested in it now. Returns whether any of
    /// them is new.
    fn renew_interests(&mut self, index: Index) -> bool {
        let interests = self.links.find_interests(index, &self.policy);
        if interests[..] == *self.links.interests(index) {
            return false;
        }
        let any_new = interests.iter().any(|it| !self.links.interests(index).contains(it));
        let addresses = Vec::from_iter(self.addresses.get(&index).into_iter().flatten().copied());
        addresses.iter().for_each(|&address| self.count_address(address, false));
        let keys = self.routes.via_link(index);
        let routes: Vec<_> = keys.into_iter().map(|key| (key, self.take(key))).collect();

        self.links.watch(index, interests);
        addresses.iter().for_each(|&address| self.count_address(address, true));
        routes.into_iter().for_each(|(key, held)| self.put(key, held));
        any_new
    }

    /// The link's routes are read at once, so that no list waits for the dump.
    fn read_again(&mut self, link: Index) {
        self.unread_links.insert(link);
        self.in_doubt = true;
    }

    /// Removes the routes that the kernel removes in silence when a link can no longer carry them.
    fn flush_routes(&mut self, link: Index, families: &[Afi]) {
        for key in self.routes.via_link(link) {
            if families.contains(&Afi::of(key.destination)) {
                let mut held = self.take(key);
                held.legs.retain(|leg| leg.hop.link != link || leg.form != Form::OneHop);
                self.put(key, held);
            }
        }
    }

    fn address(&mut self, address: Address, present: bool) {
        let Address { link, local, .. } = address;
        let own = self.addresses.entry(link).or_default();
        let changed = if present { own.insert(address) } else { own.remove(&address) };
        let has_ipv4 = own.iter().any(|other| other.local.is_ipv4());
        if own.is_empty() {
            self.addresses.remove(&link);
        }
        if changed {
            self.count_address(address, present);
            self.count_local(local, present);
        }
        if present {
            return;
        }
        self.in_doubt |= self.vital_sources.contains(&local) && !self.is_still_local(address);
        if local.is_ipv4() {
            self.unsample_link(link);
        }
        if local.is_ipv4() && !has_ipv4 {
            self.flush_routes(link, &[Afi::Ipv4]);
            self.in_doubt |= self.vital_links.contains(&link);
        }
    }

    fn count_local(&mut self, local: IpAddr, present: bool) {
        let count = self.locals.entry(local).or_default();
        *count = if present { *count + 1 } else { count.saturating_sub(1) };
        let came_or_went = *count == u32::from(present);
        if *count == 0 {
            self.locals.remove(&local);
        }
        self.all_links_changed |= came_or_went && self.is_listed_as_local(local);
    }

    /// Whether some link in the same routing table has an address that one link has lost.
    fn is_still_local(&self, lost: Address) -> bool {
        let table = self.links.table(lost.link);
        let mut all = self.addresses.values().flatten();
        all.any(|other| other.local == lost.local && self.links.table(other.link) == table)
    }

    fn count_address(&mut self, address: Address, present: bool) {
        for interest in self.links.interests(address.link) {
            self.facts.count(facts::of_subnet(interest, address.subnet), present);
        }
    }

    fn nexthop(&mut self, id: u32, new: Option<Nexthop>) {
        // No route uses a new object.
        let affected =
            if self.nexthops.contains(id) { self.nexthops.with_groups(id) } else { Vec::new() };
        let before: Vec<_> = affected.iter().map(|&id| self.nexthops.resolve(id)).collect();
        match new {
            Some(new) => self.nexthops.insert(id, new),
            None if affected.is_empty() => {}
            None => {
                self.unsample(|route| route.nexthop == Some(id));
                // The dump may have seen a later object with the id, and routes that use it. When
                // its notification is replayed, it must not be taken for a new one.
                self.nexthops.remove(id, self.replaying);
            }
        }
        for (id, before) in affected.into_iter().zip(before) {
            self.follow_object(id, &before);
        }
    }

    /// Moves the routes that use a nexthop object from the hops that it had `before`.
    fn follow_object(&mut self, id: u32, before: &[Hop]) {
        let (hops, form) = (self.nexthops.resolve(id), Form::Object(id));
        if hops[..] == *before {
            return;
        }
        Afi::ALL.into_iter().for_each(|afi| self.note_multipath(&hops, afi, true));
        for key in self.routes.via_object(id) {
            let mut held = self.take(key);
            let automatic = held.legs.iter().any(|leg| leg.form == form && leg.automatic);
            held.legs.retain(|leg| leg.form != form);
            held.legs.extend(hops.iter().map(|&hop| Leg { hop, automatic, form }));
            self.put(key, held);
        }
        let is_edge = |hop: &Hop| self.links.interests(hop.link).iter().any(|it| it.edge);
        if !before.iter().any(is_edge) {
            // Then we do not hold all the routes that use it.
            let can_yield = |hop: &&Hop| {
                let is_direct = hop.gateway.is_none() || hop.onlink;
                is_edge(hop) || (is_direct && !self.links.interests(hop.link).is_empty())
            };
            let added = hops.iter().filter(|hop| !before.contains(hop)).filter(can_yield);
            let links: Vec<_> = added.map(|hop| hop.link).collect();
            links.into_iter().for_each(|link| self.read_again(link));
            // Of an object that led nowhere, we do not even hold the default routes.
            self.in_doubt |= before.is_empty() && self.holds_defaults;
        }
    }

    fn note_multipath(&mut self, hops: &[Hop], afi: Afi, is_group: bool) {
        for hop in hops.iter().filter(|_| hops.len() > 1) {
            let is_strict = |interest: &Interest| interest.urpf == Urpf::Strict;
            // An IPv4 route can have an IPv6 gateway, but not the other way round.
            let fits = afi == Afi::Ipv4 || hop.gateway.is_none_or(|gateway| gateway.is_ipv6());
            if fits && self.links.interests(hop.link).iter().any(is_strict) {
                let old = self.multipath_links.get(&(hop.link, afi)).copied();
                if old < Some(is_group) {
                    self.multipath_links.insert((hop.link, afi), is_group);
                    self.links.outdate(hop.link);
                }
            }
        }
    }

    fn route(&mut self, route: &Route, change: RouteChange) {
        let key = route.key;
        // Every link has these with one key, so any link's going would put the view in doubt.
        if matches!(key.destination, IpNet::V6(net) if net.addr().is_unicast_link_local()) {
            return;
        }
        let (hops, form): (Hops, _) = match route.nexthop {
            Some(id) => (self.nexthops.resolve(id), Form::Object(id)),
            None if route.hops.len() > 1 => (route.hops.clone(), Form::Multipath),
            None => (route.hops.clone(), Form::OneHop),
        };
        let is_deleted = change == RouteChange::Deleted;
        self.sample(route, hops.first().filter(|_| !is_deleted));
        if !is_deleted {
            self.note_multipath(&hops, Afi::of(key.destination), route.nexthop.is_some());
            if key.source.prefix_len() > 0 {
                self.all_links_changed |= !std::mem::replace(&mut self.has_source_routes, true);
            }
        }

        let automatic = route.protocol == Protocol::Automatic;
        let legs = hops.iter().map(|&hop| Leg { hop, automatic, form });
        let listed: Legs = legs.filter(|&leg| self.concerns_us(key, leg)).collect();
        let mut held = self.take(key);
        if held.legs.is_empty() && listed.is_empty() {
            return;
        }
        held.crowded =
            change == RouteChange::Another || (held.crowded && change != RouteChange::First);
        self.in_doubt |= held.crowded && change != RouteChange::Another;
        if form == Form::Multipath {
            self.vital_links.extend(hops.iter().map(|hop| hop.link));
        }
        // The kernel does report the end of the route that it made for an address.
        self.vital_sources.extend(route.preferred_source.filter(|_| !automatic));
        match change {
            RouteChange::Deleted if held.crowded => {}
            // IPv6 deletes the hops of a multipath route one by one.
            RouteChange::Deleted => held.legs.retain(|leg| !hops.contains(&leg.hop)),
            _ if held.crowded => {
                let known = held.legs.clone();
                held.legs.extend(listed.into_iter().filter(|leg| !known.contains(leg)));
            }
            _ => held.legs = listed,
        }
        self.put(key, held);
    }

    /// Takes the routes with a key out of the view, and with them their facts.
    fn take(&mut self, key: RouteKey) -> Held {
        let held = self.routes.remove(key).unwrap_or_default();
        self.count_route(key, &held, false);
        held
    }

    fn put(&mut self, key: RouteKey, mut held: Held) {
        held.legs.retain(|&mut leg| self.concerns_us(key, leg));
        self.count_route(key, &held, true);
        self.routes.insert(key, held);
    }

    fn count_route(&mut self, key: RouteKey, held: &Held, present: bool) {
        for &leg in &held.legs {
            for fact in self.facts_of(key, leg) {
                self.facts.count(fact, present);
            }
            self.all_links_changed |= self.holds_defaults && key.destination.prefix_len() == 0;
        }
    }

    fn concerns_us(&self, key: RouteKey, leg: Leg) -> bool {
        let is_default = key.destination.prefix_len() == 0;
        (is_default && self.holds_defaults) || !self.facts_of(key, leg).is_empty()
    }

    fn facts_of(&self, key: RouteKey, leg: Leg) -> SmallVec<[Fact; 2]> {
        let is_routed = self.holds_all_routes && key.destination.prefix_len() > 0;
        let interests = self.links.interests(leg.hop.link).iter();
        let tied = interests.flat_map(|interest| facts::of_route(interest, key, leg)).flatten();
        tied.chain(is_routed.then(|| Fact::routed(key.destination))).collect()
    }

    /// `hop` is `None` if the route went, or leads nowhere.
    fn sample(&mut self, route: &Route, hop: Option<&Hop>) {
        let Some(sample) = &mut self.bgp_sample else { return };
        let went = sample.remove(route.key);
        let came = hop.and_then(|hop| {
            let kind = kind_of(route, &self.policy)?;
            let interface = self.links.sampled_name(hop.link, route.key.table)?;
            let fact = Fact { interface, prefix: route.key.destination, kind };
            sample.insert(route, hop.link, fact).then_some(fact)
        });
        for (fact, present) in [(came, true), (went, false)] {
            if let Some(fact) = fact {
                self.facts.count(fact, present);
            }
        }
    }

    fn unsample_link(&mut self, link: Index) {
        if self.bgp_sample.as_ref().is_some_and(|sample| sample.has_link(link)) {
            self.unsample(|route| route.link == link);
        }
    }

    fn unsample(&mut self, is_gone: impl Fn(&Sampled) -> bool) {
        let Some(sample) = &mut self.bgp_sample else { return };
        for fact in sample.remove_if(is_gone) {
            self.facts.count(fact, false);
        }
    }
}
