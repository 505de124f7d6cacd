//! Some of the kernel's BGP routes, which can show that a route feed is incomplete.
//!
//! A full table is too large to keep for that. But an incomplete feed usually misses all the routes
//! of one neighbour or of iBGP, so some from each link are enough. A route that the kernel may have
//! removed silently is forgotten, since keeping it would raise a false alarm.

use std::collections::BTreeMap;

use hashbrown::HashMap;
use ipnet::IpNet;
use savnet_codec::Afi;
use savnet_rules::{Fact, FactKind, Policy};

use super::event::{Index, Protocol, Route, RouteKey};
use super::facts::Facts;
use super::links::Links;

const MAX_PER_BUCKET: usize = 4096;
const MAX_ROUTES: usize = 65_536;

#[derive(Debug, Clone, Copy)]
struct Sampled {
    link: Index,
    nexthop: Option<u32>,
    fact: Fact,
}

/// The routes of one bucket share one limit.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Bucket {
    link: Index,
    afi: Afi,
    kind: FactKind,
}

impl Sampled {
    fn bucket(&self) -> Bucket {
        Bucket { link: self.link, afi: Afi::of(self.fact.prefix), kind: self.fact.kind }
    }
}

/// Each method that changes the sample makes the same change to the [`Facts`] that it is given.
#[derive(Debug, Default)]
pub(super) struct BgpSample {
    routes: HashMap<RouteKey, Sampled>,
    counts: BTreeMap<Bucket, usize>,
}

impl BgpSample {
    /// Replaces the route with this key. `link` is `None` if the route is gone, or leads nowhere.
    pub(super) fn update(
        &mut self,
        route: &Route,
        link: Option<Index>,
        policy: &Policy,
        links: &Links,
        facts: &mut Facts,
    ) {
        let old_fact = self.remove(route.key);
        if let Some(link) = link
            && let Some(kind) = kind_of(route, policy)
            && let Some(interface) = links.sampled_name(link, route.key.table)
        {
            let fact = Fact { interface, prefix: route.key.destination, kind };
            if self.insert(route.key, Sampled { link, nexthop: route.nexthop, fact }) {
                facts.add(fact);
            }
        }
        if let Some(fact) = old_fact {
            facts.remove(fact);
        }
    }

    pub(super) fn forget_link(&mut self, link: Index, facts: &mut Facts) {
        let lowest = Bucket { link, afi: Afi::Ipv4, kind: FactKind::Connected };
        let next = self.counts.range(lowest..).next();
        if next.is_some_and(|(bucket, _)| bucket.link == link) {
            self.forget(|sampled| sampled.link == link, facts);
        }
    }

    pub(super) fn forget_nexthop(&mut self, id: u32, facts: &mut Facts) {
        self.forget(|sampled| sampled.nexthop == Some(id), facts);
    }

    fn forget(&mut self, is_gone: impl Fn(&Sampled) -> bool, facts: &mut Facts) {
        let gone = self.routes.iter().filter(|(_, sampled)| is_gone(sampled));
        let keys: Vec<_> = gone.map(|(&key, _)| key).collect();
        for key in keys {
            if let Some(fact) = self.remove(key) {
                facts.remove(fact);
            }
        }
    }

    /// Returns whether there was room. The key must not be in the sample.
    fn insert(&mut self, key: RouteKey, sampled: Sampled) -> bool {
        let count = self.counts.get(&sampled.bucket()).copied().unwrap_or(0);
        let has_room = count < MAX_PER_BUCKET && self.routes.len() < MAX_ROUTES;
        if has_room {
            self.counts.insert(sampled.bucket(), count + 1);
            self.routes.insert(key, sampled);
        }
        has_room
    }

    fn remove(&mut self, key: RouteKey) -> Option<Fact> {
        let sampled = self.routes.remove(&key)?;
        if let Some(count @ 2..) = self.counts.get_mut(&sampled.bucket()) {
            *count -= 1;
        } else {
            self.counts.remove(&sampled.bucket());
        }
        Some(sampled.fact)
    }
}

/// BIRD marks its static and IGP routes as it marks those of BGP. Most of them are our own space, or
/// longer than what the Internet routes.
fn kind_of(route: &Route, policy: &Policy) -> Option<FactKind> {
    if route.key.is_default() {
        return None;
    }
    let prefix = route.key.destination;
    let longest = if matches!(prefix, IpNet::V4(_)) { 24 } else { 48 };
    let looks_internal = || {
        prefix.prefix_len() > longest || policy.own_prefixes.iter().any(|own| own.contains(&prefix))
    };
    match route.protocol {
        Protocol::Bird if looks_internal() => Some(FactKind::PossibleBgpRoute),
        Protocol::Bgp | Protocol::Bird => Some(FactKind::BgpRoute),
        Protocol::Automatic | Protocol::Other => None,
    }
}
