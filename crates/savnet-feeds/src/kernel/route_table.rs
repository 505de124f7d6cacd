//! The routes that the view keeps, found by key, by link or by nexthop object.

use std::hash::Hash;

use hashbrown::{HashMap, HashSet};
use smallvec::SmallVec;

use super::event::{Hop, Index, RouteKey};

/// One hop of one route.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct RouteHop {
    pub(super) via: Hop,
    /// Whether the kernel made the route.
    pub(super) automatic: bool,
    pub(super) form: Form,
}

/// How a route names its hops, which decides when the kernel removes it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    OneHop,
    Multipath,
    Object(u32),
}

pub(super) type RouteHops = SmallVec<[RouteHop; 1]>;

/// The routes with one key, as far as they concern us.
#[derive(Debug, Clone, Default)]
pub(super) struct RouteEntry {
    pub(super) hops: RouteHops,
    /// Whether more than one route may have the key.
    pub(super) key_is_shared: bool,
}

#[derive(Debug, Default)]
pub(super) struct RouteTable {
    all: HashMap<RouteKey, RouteEntry>,
    by_link: KeysBy<Index>,
    by_object: KeysBy<u32>,
    defaults: HashSet<RouteKey>,
}

/// Route keys by something that they have in common.
#[derive(Debug, Default)]
struct KeysBy<T>(HashMap<T, HashSet<RouteKey>>);

impl<T: Copy + Eq + Hash> KeysBy<T> {
    fn insert(&mut self, common: T, key: RouteKey) {
        self.0.entry(common).or_default().insert(key);
    }

    fn remove(&mut self, common: T, key: RouteKey) {
        let Some(keys) = self.0.get_mut(&common) else { return };
        keys.remove(&key);
        if keys.is_empty() {
            self.0.remove(&common);
        }
    }

    fn get(&self, common: T) -> Vec<RouteKey> {
        self.0.get(&common).into_iter().flatten().copied().collect()
    }
}

impl RouteTable {
    pub(super) fn len(&self) -> usize {
        self.all.len()
    }

    /// The key must not be in the table. An entry without hops is not kept.
    pub(super) fn insert(&mut self, key: RouteKey, entry: RouteEntry) {
        if entry.hops.is_empty() {
            return;
        }
        for hop in &entry.hops {
            if let Form::Object(id) = hop.form {
                self.by_object.insert(id, key);
            }
            self.by_link.insert(hop.via.link, key);
        }
        if key.is_default() {
            self.defaults.insert(key);
        }
        self.all.insert(key, entry);
    }

    pub(super) fn remove(&mut self, key: RouteKey) -> Option<RouteEntry> {
        let entry = self.all.remove(&key)?;
        for hop in &entry.hops {
            if let Form::Object(id) = hop.form {
                self.by_object.remove(id, key);
            }
            self.by_link.remove(hop.via.link, key);
        }
        if key.is_default() {
            self.defaults.remove(&key);
        }
        Some(entry)
    }

    pub(super) fn via_link(&self, link: Index) -> Vec<RouteKey> {
        self.by_link.get(link)
    }

    pub(super) fn via_object(&self, id: u32) -> Vec<RouteKey> {
        self.by_object.get(id)
    }

    pub(super) fn defaults(&self) -> impl Iterator<Item = RouteKey> {
        self.defaults.iter().copied()
    }
}
