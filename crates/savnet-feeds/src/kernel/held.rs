//! The routes that the view holds, found by key, by link or by nexthop object.

use std::hash::Hash;

use hashbrown::{HashMap, HashSet};
use smallvec::SmallVec;

use super::event::{Hop, Index, RouteKey};

/// One hop of one route.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Leg {
    pub(super) hop: Hop,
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

pub(super) type Legs = SmallVec<[Leg; 1]>;

/// The routes with one key, as far as they concern us.
#[derive(Debug, Clone, Default)]
pub(super) struct Held {
    pub(super) legs: Legs,
    /// More than one route may have the key.
    pub(super) crowded: bool,
}

#[derive(Debug, Default)]
pub(super) struct HeldRoutes {
    all: HashMap<RouteKey, Held>,
    by_link: Keys<Index>,
    by_object: Keys<u32>,
    defaults: HashSet<RouteKey>,
}

/// Route keys by something that they have in common.
#[derive(Debug, Default)]
struct Keys<T>(HashMap<T, HashSet<RouteKey>>);

impl<T: Copy + Eq + Hash> Keys<T> {
    fn set(&mut self, under: T, key: RouteKey, present: bool) {
        let keys = self.0.entry(under).or_default();
        if present {
            keys.insert(key);
            return;
        }
        keys.remove(&key);
        if keys.is_empty() {
            self.0.remove(&under);
        }
    }

    fn get(&self, under: T) -> Vec<RouteKey> {
        self.0.get(&under).into_iter().flatten().copied().collect()
    }
}

impl HeldRoutes {
    pub(super) fn len(&self) -> usize {
        self.all.len()
    }

    /// The key must not be held.
    pub(super) fn insert(&mut self, key: RouteKey, held: Held) {
        if !held.legs.is_empty() {
            self.index(key, &held, true);
            self.all.insert(key, held);
        }
    }

    pub(super) fn remove(&mut self, key: RouteKey) -> Option<Held> {
        let held = self.all.remove(&key)?;
        self.index(key, &held, false);
        Some(held)
    }

    fn index(&mut self, key: RouteKey, held: &Held, present: bool) {
        for leg in &held.legs {
            if let Form::Object(id) = leg.form {
                self.by_object.set(id, key, present);
            }
            self.by_link.set(leg.hop.link, key, present);
        }
        if key.destination.prefix_len() == 0 {
            _ = if present { self.defaults.insert(key) } else { self.defaults.remove(&key) };
        }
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
