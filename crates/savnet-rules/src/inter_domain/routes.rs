//! Unicast routes, reduced to prefixes and AS paths.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashbrown::HashMap;
use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use savnet_codec::{Afi, Asn, UnicastRoute};

use super::paths::{Path, PathIndex, Paths};

/// Set in a stored path index while its route waits to be announced again.
const MARK: u32 = 1 << 31;

/// Names one peer's table within a [`Routes`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RibId(u64);

/// One peer's routes, by prefix and ADD-PATH identifier. An IPv4 route takes 16 bytes.
#[derive(Debug, Clone)]
pub(super) struct Rib {
    pub(super) peer: Asn,
    ipv4: HashMap<(Ipv4Net, u32), u32>,
    ipv6: HashMap<(Ipv6Net, u32), u32>,
}

impl Rib {
    pub(super) fn iter(&self) -> impl Iterator<Item = (IpNet, PathIndex)> {
        let ipv4 = self.ipv4.iter().map(|(&(prefix, _), stored)| (prefix.into(), stored & !MARK));
        ipv4.chain(self.ipv6.iter().map(|(&(prefix, _), stored)| (prefix.into(), stored & !MARK)))
    }

    fn count(&self, afi: Afi) -> usize {
        match afi {
            Afi::Ipv4 => self.ipv4.len(),
            Afi::Ipv6 => self.ipv6.len(),
        }
    }

    fn retain(&mut self, afi: Afi, mut keep: impl FnMut(&mut u32) -> bool) {
        match afi {
            Afi::Ipv4 => self.ipv4.retain(|_, stored| keep(stored)),
            Afi::Ipv6 => self.ipv6.retain(|_, stored| keep(stored)),
        }
    }
}

/// The tables of several peers. A clone is cheap, and shares each table until one side changes it.
/// Calls that name a table which was removed do nothing.
#[derive(Debug, Clone, Default)]
pub struct Routes {
    pub(super) ribs: BTreeMap<RibId, Arc<Rib>>,
    pub(super) paths: Arc<Paths>,
    next_id: u64,
}

impl Routes {
    pub fn add_rib(&mut self, peer: Asn) -> RibId {
        self.next_id += 1;
        self.ribs.insert(
            RibId(self.next_id),
            Arc::new(Rib { peer, ipv4: HashMap::new(), ipv6: HashMap::new() }),
        );
        RibId(self.next_id)
    }

    pub fn remove_rib(&mut self, id: RibId) {
        let paths = Arc::make_mut(&mut self.paths);
        self.ribs
            .remove(&id)
            .iter()
            .flat_map(|rib| rib.iter())
            .for_each(|(_, path)| paths.release(path));
    }

    fn edit(&mut self, id: RibId, change: impl FnOnce(&mut Rib, &mut Paths)) {
        if let Some(rib) = self.ribs.get_mut(&id) {
            change(Arc::make_mut(rib), Arc::make_mut(&mut self.paths));
        }
    }

    pub fn announce(
        &mut self,
        id: RibId,
        path: &Path,
        routes: impl IntoIterator<Item = UnicastRoute>,
    ) {
        self.edit(id, |rib, paths| {
            let index = paths.intern(path);
            for UnicastRoute { prefix, path_id } in routes {
                paths.hold(index);
                let old = match prefix.trunc() {
                    IpNet::V4(prefix) => rib.ipv4.insert((prefix, path_id), index),
                    IpNet::V6(prefix) => rib.ipv6.insert((prefix, path_id), index),
                };
                old.into_iter().for_each(|old| paths.release(old & !MARK));
            }
            paths.release(index);
        });
    }

    pub fn withdraw(&mut self, id: RibId, routes: impl IntoIterator<Item = UnicastRoute>) {
        self.edit(id, |rib, paths| {
            let remove = |UnicastRoute { prefix, path_id }| match prefix.trunc() {
                IpNet::V4(prefix) => rib.ipv4.remove(&(prefix, path_id)),
                IpNet::V6(prefix) => rib.ipv6.remove(&(prefix, path_id)),
            };
            routes.into_iter().filter_map(remove).for_each(|old| paths.release(old & !MARK));
        });
    }

    /// Marks a table's routes of one family. Announcing a route again clears its mark.
    pub fn mark(&mut self, id: RibId, afi: Afi) {
        self.edit(id, |rib, _| {
            rib.retain(afi, |stored| {
                *stored |= MARK;
                true
            });
        });
    }

    /// Removes the routes that are marked.
    pub fn sweep(&mut self, id: RibId, afi: Afi) {
        self.edit(id, |rib, paths| {
            rib.retain(afi, |&mut stored| {
                if stored & MARK != 0 {
                    paths.release(stored & !MARK);
                }
                stored & MARK == 0
            });
        });
    }

    /// Removes a table's routes of one family.
    pub fn clear(&mut self, id: RibId, afi: Afi) {
        self.mark(id, afi);
        self.sweep(id, afi);
    }

    /// One table alone. This is as cheap as a clone.
    pub fn only(&self, id: RibId) -> Self {
        let ribs = self.ribs.get(&id).map(|rib| (id, rib.clone())).into_iter().collect();
        Self { ribs, paths: self.paths.clone(), next_id: self.next_id }
    }

    /// Its IPv4 routes, and its IPv6 routes.
    pub fn into_families(self) -> [Self; 2] {
        let empty = Self { ribs: BTreeMap::new(), ..self };
        let mut families = [empty.clone(), empty];
        for (id, rib) in self.ribs {
            let mut ipv4 = Arc::unwrap_or_clone(rib);
            let ipv6 =
                Rib { peer: ipv4.peer, ipv4: HashMap::new(), ipv6: std::mem::take(&mut ipv4.ipv6) };
            families[0].ribs.insert(id, ipv4.into());
            families[1].ribs.insert(id, ipv6.into());
        }
        families
    }

    pub fn count_family(&self, id: RibId, afi: Afi) -> usize {
        self.ribs.get(&id).map_or(0, |rib| rib.count(afi))
    }

    pub fn total_family(&self, afi: Afi) -> usize {
        self.ribs.values().map(|rib| rib.count(afi)).sum()
    }

    pub fn count(&self, id: RibId) -> usize {
        self.ribs.get(&id).map_or(0, |rib| rib.ipv4.len() + rib.ipv6.len())
    }

    /// The routes in all tables.
    pub fn total(&self) -> usize {
        self.ribs.keys().map(|&id| self.count(id)).sum()
    }

    /// Each route with the AS of its peer, in no order.
    pub fn iter(&self) -> impl Iterator<Item = (Asn, IpNet, &Path)> {
        self.ribs.values().flat_map(|rib| {
            rib.iter().map(|(prefix, path)| (rib.peer, prefix, self.paths.get(path)))
        })
    }
}
