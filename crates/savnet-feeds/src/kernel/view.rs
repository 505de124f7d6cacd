//! Our copy of the kernel's tables, as far as they concern the watched interfaces.
//!
//! The kernel does not report every change: IPv4 routes vanish in silence with their link, their
//! source address or their nexthop object. Nor does it say which of several routes with one key
//! was replaced. The view does not guess. It applies what can only add, and asks for a dump.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use hashbrown::hash_map::Entry;
use hashbrown::{HashMap, HashSet};
use ipnet::IpNet;
use savnet_rules::{Fact, FactKind, InterfaceName, Link, Policy};
use smallvec::SmallVec;

use super::Change;
use super::bgp_sample::{BgpSample, Sampled, kind_of};
use super::event::{
    Address, Event, Hop, Hops, Index, Nexthop, Protocol, RawLink, Route, RouteChange, RouteKey,
};
use super::links::Links;

/// The routes with one key, as far as they yield facts.
#[derive(Debug, Default)]
struct Held {
    /// Each hop, and whether its route is automatic.
    hops: SmallVec<[(Hop, bool); 1]>,
    /// More than one route may have the key.
    crowded: bool,
}

#[derive(Debug)]
pub(super) struct View {
    policy: Arc<Policy>,
    links: Links,
    links_changed: bool,
    nexthops: HashMap<u32, Nexthop>,
    addresses: HashSet<Address>,
    routes: HashMap<RouteKey, Held>,
    /// `None` if no list depends on a route feed.
    bgp_sample: Option<BgpSample>,
    /// The links and source addresses whose loss could take a held route with it.
    vital_links: HashSet<Index>,
    vital_sources: HashSet<IpAddr>,
    /// How many addresses and hops yield each fact.
    facts: HashMap<Fact, u32>,
    /// Facts that came or went since the last report; `None` before the first.
    unreported: Option<Vec<Fact>>,
    previous_dumped: Option<RouteKey>,
    /// Whether the view may differ from the kernel.
    pub(super) in_doubt: bool,
}

/// What the receiver of the changes knows.
#[derive(Debug, Default)]
pub(super) struct Reported {
    links: BTreeMap<InterfaceName, Link>,
    facts: HashSet<Fact>,
}

impl View {
    pub(super) fn new(policy: Arc<Policy>) -> Self {
        Self {
            bgp_sample: policy.needs_analysis().then(BgpSample::default),
            policy,
            links: Links::default(),
            links_changed: true,
            nexthops: HashMap::new(),
            addresses: HashSet::new(),
            routes: HashMap::new(),
            vital_links: HashSet::new(),
            vital_sources: HashSet::new(),
            facts: HashMap::new(),
            unreported: None,
            previous_dumped: None,
            in_doubt: false,
        }
    }

    /// Takes an entry of a dump. Links come first, then [`links_loaded`](Self::links_loaded), then
    /// addresses, nexthops and routes.
    pub(super) fn load(&mut self, event: Event) {
        match event {
            Event::Link(index, link) => self.links.all.extend(link.map(|link| (index, *link))),
            Event::Nexthop(id, nexthop) => {
                self.nexthops.extend(nexthop.map(|nexthop| (id, nexthop)))
            }
            Event::Route(route, _) => {
                // A dump lists routes with one key side by side.
                let another = self.previous_dumped.replace(route.key) == Some(route.key);
                self.route(&route, if another { RouteChange::Another } else { RouteChange::First });
            }
            Event::Address(..) => self.apply(event),
        }
    }

    pub(super) fn links_loaded(&mut self) {
        let interest = |(&index, link)| Some((index, self.links.interest(link, &self.policy)?));
        for (index, watched) in self.links.all.iter().filter_map(interest).collect::<Vec<_>>() {
            self.links.watch(index, watched);
        }
    }

    pub(super) fn route_count(&self) -> usize {
        self.routes.len()
    }

    /// Takes a notification.
    pub(super) fn apply(&mut self, event: Event) {
        match event {
            Event::Link(index, link) => self.link(index, link.map(|link| *link)),
            Event::Address(address, present) => self.address(address, present),
            Event::Nexthop(id, nexthop) => self.nexthop(id, nexthop),
            Event::Route(route, change) => self.route(&route, change),
        }
    }

    /// What `reported` must learn to equal this view. With `grow_only` it loses nothing.
    pub(super) fn report(&mut self, reported: &mut Reported, grow_only: bool) -> Vec<Change> {
        let (mut changes, mut gone) = (Vec::new(), Vec::new());
        if std::mem::take(&mut self.links_changed) {
            let links = self.links.describe();
            gone.extend(
                reported.links.extract_if(.., |name, _| !grow_only && !links.contains_key(name)),
            );
            for (name, link) in links {
                if reported.links.insert(name, link.clone()).as_ref() != Some(&link) {
                    changes.push(Change::Link(name, Some(link)));
                }
            }
        }
        let everything = || self.facts.keys().chain(&reported.facts).copied().collect();
        let candidates = self.unreported.replace(Vec::new()).unwrap_or_else(everything);
        let came = candidates
            .iter()
            .filter(|fact| self.facts.contains_key(*fact) && reported.facts.insert(**fact));
        changes.extend(came.map(|&fact| Change::Fact(fact, true)));
        let went = |fact: &&Fact| {
            !grow_only && !self.facts.contains_key(*fact) && reported.facts.remove(*fact)
        };
        changes.extend(candidates.iter().filter(went).map(|&fact| Change::Fact(fact, false)));
        changes.extend(gone.into_iter().map(|(name, _)| Change::Link(name, None)));
        changes
    }

    fn link(&mut self, index: Index, new: Option<RawLink>) {
        let interest = new.as_ref().and_then(|link| self.links.interest(link, &self.policy));
        match self.links.all.get(&index) {
            // A new link has no routes yet.
            None => {
                if let Some(watched) = interest {
                    self.links.watch(index, watched);
                }
            }
            Some(old) if Some(old) == new.as_ref() => return,
            Some(old) => {
                let fell = new
                    .as_ref()
                    .is_none_or(|new| old.state & !new.state != 0 || old.master != new.master);
                let watched = self.links.watched.get(&index).copied();
                self.in_doubt |= interest != watched || (fell && self.vital_links.contains(&index));
                if fell {
                    self.unsample_link(index);
                }
            }
        }
        // A watched link that went stays until the dump, so that its facts go before it.
        if let Some(new) = new {
            self.links.all.insert(index, new);
        } else if !self.links.watched.contains_key(&index) {
            self.links.all.remove(&index);
        }
        self.links_changed = true;
    }

    fn address(&mut self, address: Address, present: bool) {
        self.in_doubt |= !present
            && (self.vital_links.contains(&address.link)
                || self.vital_sources.contains(&address.local));
        if !present && address.local.is_ipv4() {
            self.unsample_link(address.link);
        }
        let Some(watched) = self.links.watched.get(&address.link) else { return };
        let fact =
            Fact { interface: watched.name, prefix: address.subnet, kind: FactKind::Connected };
        let changed =
            if present { self.addresses.insert(address) } else { self.addresses.remove(&address) };
        if changed {
            self.count(fact, present);
        }
    }

    fn nexthop(&mut self, id: u32, new: Option<Nexthop>) {
        let watched = |view: &Self| -> Hops {
            view.resolve(id).filter(|hop| view.links.watched.contains_key(&hop.link)).collect()
        };
        let before = watched(self);
        let old = match new {
            Some(new) => self.nexthops.insert(id, new),
            None => {
                self.unsample(|route| route.nexthop == Some(id));
                self.nexthops.remove(&id)
            }
        };
        // No route uses a new object. Routes that use a changed one may be ones that we do not hold.
        self.in_doubt |= old.is_some() && before != watched(self);
    }

    /// The hops of a nexthop object. Groups do not nest.
    fn resolve(&self, id: u32) -> impl Iterator<Item = Hop> {
        let (own, members) = match self.nexthops.get(&id) {
            Some(Nexthop::Group(members)) => (None, &members[..]),
            _ => (Some(id), &[][..]),
        };
        own.into_iter()
            .chain(members.iter().copied())
            .flat_map(|id| match self.nexthops.get(&id) {
                Some(Nexthop::Single(hops)) => &hops[..],
                _ => &[],
            })
            .copied()
    }

    fn route(&mut self, route: &Route, change: RouteChange) {
        // Every link has these with one key, so any link's going would put the view in doubt.
        if matches!(route.key.destination, IpNet::V6(net) if net.addr().is_unicast_link_local()) {
            return;
        }
        let hops: Hops =
            route.nexthop.map_or_else(|| route.hops.clone(), |id| self.resolve(id).collect());
        self.sample(route, hops.first().filter(|_| change != RouteChange::Deleted));
        let yields = |hop: &(Hop, bool)| self.facts_of(route.key, *hop).next().is_some();
        let listed: SmallVec<[_; 1]> = hops
            .iter()
            .map(|&hop| (hop, route.protocol == Protocol::Automatic))
            .filter(yields)
            .collect();
        let old = self.routes.remove(&route.key);
        if old.is_none() && listed.is_empty() {
            return;
        }
        let old = old.unwrap_or_default();
        let crowded =
            change == RouteChange::Another || (old.crowded && change != RouteChange::First);
        self.in_doubt |= crowded && change != RouteChange::Another;
        let mut new = Held { hops: old.hops.clone(), crowded };
        match change {
            RouteChange::Deleted if crowded => {}
            // IPv6 deletes the hops of a multipath route one by one.
            RouteChange::Deleted => new.hops.retain(|held| !hops.contains(&held.0)),
            _ if crowded => {
                new.hops.extend(listed.into_iter().filter(|hop| !old.hops.contains(hop)))
            }
            _ => new.hops = listed,
        }
        for (hops, present) in [(&new.hops, true), (&old.hops, false)] {
            let facts: SmallVec<[_; 2]> =
                hops.iter().flat_map(|&hop| self.facts_of(route.key, hop)).collect();
            facts.into_iter().for_each(|fact| self.count(fact, present));
        }
        if !new.hops.is_empty() {
            self.vital_links.extend(hops.iter().map(|hop| hop.link));
            self.vital_sources.extend(route.preferred_source);
            self.routes.insert(route.key, new);
        }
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
                self.count(fact, present);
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
            self.count(fact, false);
        }
    }

    fn facts_of(
        &self,
        key: RouteKey,
        (hop, automatic): (Hop, bool),
    ) -> impl Iterator<Item = Fact> + use<> {
        let facts = self.links.watched.get(&hop.link).map(|watched| {
            let fact = |prefix, kind| Fact { interface: watched.name, prefix, kind };
            let (own_table, prefix) = (key.table == watched.table, key.destination);
            let on_the_link = hop.gateway.is_none()
                && (automatic || prefix.prefix_len() == prefix.max_prefix_len());
            let kind = match (watched.edge, own_table) {
                (true, true) => Some(FactKind::Route),
                (true, false) => Some(FactKind::PolicyRoute),
                (false, _) => (own_table && on_the_link).then_some(FactKind::Connected),
            };
            // The far end of an unnumbered link. A link-local one is on every route of a full table.
            let far_end = hop.gateway.filter(|&gateway| hop.onlink && !is_link_local(gateway));
            [
                kind.map(|kind| fact(prefix, kind)),
                far_end.map(|gateway| fact(IpNet::from(gateway), FactKind::Connected)),
            ]
        });
        facts.into_iter().flatten().flatten()
    }

    fn count(&mut self, fact: Fact, present: bool) {
        match (self.facts.entry(fact), present) {
            (entry, true) => *entry.or_default() += 1,
            (Entry::Occupied(entry), false) if *entry.get() == 1 => _ = entry.remove(),
            (entry, false) => _ = entry.and_modify(|count| *count -= 1),
        }
        self.unreported.iter_mut().for_each(|unreported| unreported.push(fact));
    }
}

fn is_link_local(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => address.is_link_local(),
        IpAddr::V6(address) => address.is_unicast_link_local(),
    }
}
