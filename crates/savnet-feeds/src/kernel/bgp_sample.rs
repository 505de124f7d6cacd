//! Some of the kernel's BGP routes, which can show what a route feed lacks.
//!
//! A full table is too large to keep for that. But a feed that lacks routes usually lacks all those
//! of one neighbour or of iBGP, so some from each link are enough. A route that may have vanished in
//! silence is forgotten, since to keep it would raise a false alarm.

use std::collections::BTreeMap;

use hashbrown::HashMap;
use ipnet::IpNet;
use savnet_codec::Afi;
use savnet_rules::{Fact, FactKind, Policy};

use super::event::{Index, Protocol, Route, RouteKey};

/// For one link and family, and for all.
const MAX_PER_LINK: usize = 4096;
const MAX_ROUTES: usize = 65_536;

#[derive(Debug, Clone, Copy)]
pub(super) struct Sampled {
    pub(super) link: Index,
    pub(super) nexthop: Option<u32>,
    fact: Fact,
}

#[derive(Debug, Default)]
pub(super) struct BgpSample {
    routes: HashMap<RouteKey, Sampled>,
    counts: BTreeMap<Bucket, usize>,
}

type Bucket = (Index, Afi, FactKind);

fn bucket(link: Index, fact: Fact) -> Bucket {
    (link, Afi::of(fact.prefix), fact.kind)
}

/// BIRD marks its static and IGP routes as it marks those of BGP. Most of them are our own space, or
/// longer than what the Internet routes.
pub(super) fn kind_of(route: &Route, policy: &Policy) -> Option<FactKind> {
    let prefix = route.key.destination;
    let longest = if matches!(prefix, IpNet::V4(_)) { 24 } else { 48 };
    let looks_internal = || {
        prefix.prefix_len() > longest || policy.own_prefixes.iter().any(|own| own.contains(&prefix))
    };
    match route.protocol {
        _ if prefix.prefix_len() == 0 => None,
        Protocol::Bird if looks_internal() => Some(FactKind::PossibleBgpRoute),
        Protocol::Bgp | Protocol::Bird => Some(FactKind::BgpRoute),
        Protocol::Automatic | Protocol::Other => None,
    }
}

impl BgpSample {
    /// Returns whether there was room. The route's key must not be in the sample.
    pub(super) fn insert(&mut self, route: &Route, link: Index, fact: Fact) -> bool {
        let count = self.counts.get(&bucket(link, fact)).copied().unwrap_or(0);
        let has_room = count < MAX_PER_LINK && self.routes.len() < MAX_ROUTES;
        if has_room {
            self.counts.insert(bucket(link, fact), count + 1);
            self.routes.insert(route.key, Sampled { link, nexthop: route.nexthop, fact });
        }
        has_room
    }

    /// Returns the fact that went.
    pub(super) fn remove(&mut self, key: RouteKey) -> Option<Fact> {
        let Sampled { link, fact, .. } = self.routes.remove(&key)?;
        let bucket = bucket(link, fact);
        match self.counts.get_mut(&bucket) {
            Some(count @ 2..) => *count -= 1,
            _ => _ = self.counts.remove(&bucket),
        }
        Some(fact)
    }

    pub(super) fn has_link(&self, link: Index) -> bool {
        let first = (link, Afi::Ipv4, FactKind::Connected);
        self.counts.range(first..).next().is_some_and(|(bucket, _)| bucket.0 == link)
    }

    /// Returns the facts that went.
    pub(super) fn remove_if(&mut self, is_gone: impl Fn(&Sampled) -> bool) -> Vec<Fact> {
        let gone = self.routes.iter().filter(|(_, sampled)| is_gone(sampled));
        let keys: Vec<_> = gone.map(|(&key, _)| key).collect();
        keys.into_iter().filter_map(|key| self.remove(key)).collect()
    }
}
