//! What a stock reflector holds from one client, across the loss of its connection.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use ipnet::IpNet;
use savnet_codec::{Afi, Attributes, Community, Nlri, RouterId, Update};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Key {
    pub(super) distinguisher: u64,
    pub(super) prefix: IpNet,
}

#[derive(Debug)]
struct Route {
    attributes: Attributes,
    /// The route came over an earlier connection.
    kept: bool,
}

/// How long a client asked for its routes to be kept.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Grace {
    pub(super) unmarked: Duration,
    pub(super) marked: Duration,
}

#[derive(Debug, Default)]
pub(super) struct Rib {
    routes: BTreeMap<Key, Route>,
    /// When the kept routes get LLGR_STALE, and when they go.
    mark_at: Option<Instant>,
    flush_at: Option<Instant>,
    /// The keys whose routes have changed since the clients were last served.
    pub(super) changed: BTreeSet<Key>,
}

pub(super) fn is_marked(attributes: &Attributes) -> bool {
    attributes.communities.contains(&Community::LLGR_STALE)
}

impl Rib {
    pub(super) fn get(&self, key: &Key) -> Option<&Attributes> {
        self.routes.get(key).map(|route| &route.attributes)
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = Key> {
        self.routes.keys().copied()
    }

    pub(super) fn keeps_unmarked_routes(&self) -> bool {
        self.routes.values().any(|route| route.kept && !is_marked(&route.attributes))
    }

    pub(super) fn handle_update(&mut self, update: &Update, sender: RouterId, cluster: RouterId) {
        let keys = |lists: &[Nlri]| {
            let routes = lists.iter().flat_map(|list| match list {
                Nlri::Vpn(_, routes) => routes.clone(),
                other => unreachable!("{other:?} was not negotiated"),
            });
            routes
                .map(|route| Key { distinguisher: route.distinguisher, prefix: route.prefix })
                .collect::<Vec<_>>()
        };
        for key in keys(&update.withdrawn).into_iter().chain(keys(&update.announced)) {
            self.routes.remove(&key);
            self.changed.insert(key);
        }
        if update.attributes.cluster_list.contains(&cluster) {
            return;
        }
        let mut attributes = update.attributes.clone();
        attributes.originator_id.get_or_insert(sender);
        attributes.cluster_list.insert(0, cluster);
        for key in keys(&update.announced) {
            self.routes.insert(key, Route { attributes: attributes.clone(), kept: false });
        }
    }

    pub(super) fn handle_end_of_rib(&mut self, afi: Afi) {
        self.remove_kept(|prefix| Afi::of(prefix) == afi);
    }

    pub(super) fn handle_lost(&mut self, grace: Grace, now: Instant) {
        for route in self.routes.values_mut() {
            route.kept = true;
        }
        self.mark_at = Some(now + grace.unmarked);
        self.flush_at = Some(now + grace.unmarked + grace.marked);
        self.handle_timeout(now);
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.mark_at.or(self.flush_at)
    }

    /// Returns whether a timer ran out.
    pub(super) fn handle_timeout(&mut self, now: Instant) -> bool {
        let mark = self.mark_at.take_if(|at| *at <= now).is_some();
        let flush = self.flush_at.take_if(|at| *at <= now).is_some();
        if flush {
            self.remove_kept(|_| true);
        }
        if mark {
            for (&key, route) in &mut self.routes {
                if route.kept && !is_marked(&route.attributes) {
                    route.attributes.communities.push(Community::LLGR_STALE);
                    self.changed.insert(key);
                }
            }
        }
        mark || flush
    }

    fn remove_kept(&mut self, wanted: impl Fn(IpNet) -> bool) {
        let removed = self.routes.extract_if(.., |key, route| route.kept && wanted(key.prefix));
        self.changed.extend(removed.map(|(key, _)| key));
    }
}
