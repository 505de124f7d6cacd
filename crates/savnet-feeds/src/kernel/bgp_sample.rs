//! Some of the kernel's BGP routes, which can show what a route feed lacks.
//!
//! A full table is too large to keep for that. But a feed that lacks routes usually lacks all those
//! of one neighbour or of iBGP, so some from each link are enough. A route that may have vanished in
//! silence is forgotten, since to keep it would raise a false alarm.

use hashbrown::HashMap;
use ipnet::IpNet;
use savnet_codec::Afi;
use savnet_rules::{Fact, FactKind, InterfaceName, Policy};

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
    counts: HashMap<(Index, Afi), usize>,
}

/// BIRD marks its static and IGP routes as it marks those of BGP. Most of them are our own space, or
/// longer than what the Internet routes.
pub(super) fn may_be_from_bgp(route: &Route, policy: &Policy) -> bool {
    let prefix = route.key.destination;
    let longest = if matches!(prefix, IpNet::V4(_)) { 24 } else { 48 };
    prefix.prefix_len() > 0
        && match route.protocol {
            Protocol::Bgp => true,
            Protocol::Bird => {
                prefix.prefix_len() <= longest
                    && !policy.own_prefixes.iter().any(|own| own.contains(&prefix))
            }
            Protocol::Automatic | Protocol::Other => false,
        }
}

impl BgpSample {
    /// Returns the fact that came, if there was room. Its key must not be in the sample.
    pub(super) fn insert(
        &mut self,
        route: &Route,
        link: Index,
        name: InterfaceName,
    ) -> Option<Fact> {
        let prefix = route.key.destination;
        let count = self.counts.entry((link, Afi::of(prefix))).or_default();
        if *count >= MAX_PER_LINK || self.routes.len() >= MAX_ROUTES {
            return None;
        }
        *count += 1;
        let fact = Fact { interface: name, prefix, kind: FactKind::BgpRoute };
        self.routes.insert(route.key, Sampled { link, nexthop: route.nexthop, fact });
        Some(fact)
    }

    /// Returns the fact that went.
    pub(super) fn remove(&mut self, key: RouteKey) -> Option<Fact> {
        let Sampled { link, fact, .. } = self.routes.remove(&key)?;
        let bucket = (link, Afi::of(fact.prefix));
        match self.counts.get_mut(&bucket) {
            Some(count @ 2..) => *count -= 1,
            _ => _ = self.counts.remove(&bucket),
        }
        Some(fact)
    }

    pub(super) fn has_link(&self, link: Index) -> bool {
        Afi::ALL.into_iter().any(|afi| self.counts.contains_key(&(link, afi)))
    }

    /// Returns the facts that went.
    pub(super) fn remove_if(&mut self, is_gone: impl Fn(&Sampled) -> bool) -> Vec<Fact> {
        let gone = self.routes.iter().filter(|(_, sampled)| is_gone(sampled));
        let keys: Vec<_> = gone.map(|(&key, _)| key).collect();
        keys.into_iter().filter_map(|key| self.remove(key)).collect()
    }
}
