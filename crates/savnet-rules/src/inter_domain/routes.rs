//! Unicast routes, reduced to prefixes and AS paths.

use std::collections::BTreeMap;
use std::sync::Arc;

use ipnet::IpNet;
use savnet_codec::{Afi, Asn, UnicastRoute};

use super::paths::{Path, Paths};
use crate::maps::PrefixMap;

/// Names one peer's table within a [`Routes`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RibId(u64);

/// Paths by prefix and ADD-PATH identifier. An IPv4 route takes 24 bytes.
pub(crate) type RouteMap = PrefixMap<u32, Arc<Path>>;

/// One peer's routes.
#[derive(Debug, Clone)]
pub(crate) struct Rib {
    pub(crate) peer: Asn,
    pub(crate) routes: RouteMap,
    /// The routes that [`Routes::sweep`] removes, unless they are announced again first.
    marked: RouteMap,
    paths: Paths,
}

impl Rib {
    fn new(peer: Asn, routes: RouteMap) -> Self {
        Self { peer, routes, marked: RouteMap::default(), paths: Paths::default() }
    }

    fn set(&mut self, UnicastRoute { prefix, path_id }: UnicastRoute, path: Option<&Arc<Path>>) {
        let prefix = prefix.trunc();
        self.routes.update(prefix, path_id, |_| path.cloned());
        if self.marked.len() > 0 {
            self.marked.update(prefix, path_id, |_| None);
        }
    }

    fn clear(&mut self, afi: Afi) {
        let empty = RouteMap::default();
        self.routes.copy_family(&empty, afi);
        self.marked.copy_family(&empty, afi);
    }
}

/// The tables of several peers. A clone is cheap, and shares all routes that neither side changes.
/// Calls that name a table which was removed do nothing.
#[derive(Debug, Clone, Default)]
pub struct Routes {
    pub(crate) ribs: BTreeMap<RibId, Arc<Rib>>,
    next_id: u64,
}

impl Routes {
    pub fn add_rib(&mut self, peer: Asn) -> RibId {
        self.next_id += 1;
        let id = RibId(self.next_id);
        self.ribs.insert(id, Arc::new(Rib::new(peer, RouteMap::default())));
        id
    }

    pub fn remove_rib(&mut self, id: RibId) {
        self.ribs.remove(&id);
    }

    fn rib(&mut self, id: RibId) -> Option<&mut Rib> {
        self.ribs.get_mut(&id).map(Arc::make_mut)
    }

    pub fn announce(
        &mut self,
        id: RibId,
        path: &Path,
        routes: impl IntoIterator<Item = UnicastRoute>,
    ) {
        let Some(rib) = self.rib(id) else { return };
        let path = rib.paths.intern(path);
        for route in routes {
            rib.set(route, Some(&path));
        }
    }

    pub fn withdraw(&mut self, id: RibId, routes: impl IntoIterator<Item = UnicastRoute>) {
        let Some(rib) = self.rib(id) else { return };
        for route in routes {
            rib.set(route, None);
        }
    }

    /// Marks a table's routes of one family. Announcing a route again clears its mark.
    pub fn mark(&mut self, id: RibId, afi: Afi) {
        if let Some(rib) = self.rib(id) {
            rib.marked.copy_family(&rib.routes, afi);
        }
    }

    /// Removes the routes that are marked.
    pub fn sweep(&mut self, id: RibId, afi: Afi) {
        let Some(rib) = self.rib(id) else { return };
        let marked = rib.marked.only(afi);
        if marked.len() == rib.routes.family_len(afi) {
            rib.clear(afi);
            return;
        }
        rib.marked.copy_family(&RouteMap::default(), afi);
        for (prefix, path_id, _) in marked.iter() {
            rib.routes.update(prefix, path_id, |_| None);
        }
    }

    /// Removes a table's routes of one family.
    pub fn clear(&mut self, id: RibId, afi: Afi) {
        if let Some(rib) = self.rib(id) {
            rib.clear(afi);
        }
    }

    /// One table alone. This is as cheap as a clone.
    pub fn only(&self, id: RibId) -> Self {
        let ribs = self.ribs.get(&id).map(|rib| (id, rib.clone())).into_iter().collect();
        Self { ribs, next_id: self.next_id }
    }

    /// Splits the tables into their IPv4 routes and their IPv6 routes.
    pub fn into_families(self) -> [Self; 2] {
        Afi::ALL.map(|afi| {
            let family = |rib: &Rib| Arc::new(Rib::new(rib.peer, rib.routes.only(afi)));
            let ribs = self.ribs.iter().map(|(&id, rib)| (id, family(rib))).collect();
            Self { ribs, next_id: self.next_id }
        })
    }

    pub fn count_family(&self, id: RibId, afi: Afi) -> usize {
        self.ribs.get(&id).map_or(0, |rib| rib.routes.family_len(afi))
    }

    pub fn total_family(&self, afi: Afi) -> usize {
        self.ribs.values().map(|rib| rib.routes.family_len(afi)).sum()
    }

    pub fn count(&self, id: RibId) -> usize {
        self.ribs.get(&id).map_or(0, |rib| rib.routes.len())
    }

    /// The routes in all tables.
    pub fn total(&self) -> usize {
        self.ribs.values().map(|rib| rib.routes.len()).sum()
    }

    /// Each route with the AS of its peer, in no order.
    pub fn iter(&self) -> impl Iterator<Item = (Asn, IpNet, &Path)> {
        self.ribs
            .values()
            .flat_map(|rib| rib.routes.iter().map(|(prefix, _, path)| (rib.peer, prefix, &**path)))
    }
}
