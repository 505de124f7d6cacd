//! Which routes BAR-SAV (draft-ietf-sidrops-bar-sav) considers valid, and the hops that they show.

use std::hash::BuildHasher;
use std::sync::Arc;

use hashbrown::{DefaultHashBuilder, HashMap, HashTable};
use ipnet::IpNet;
use savnet_codec::Asn;

use super::graph::Graph;
use super::neighbors::{Neighbors, Route};
use super::{Path, Rpki};
use crate::count::Step;

/// Whether an AS behind the neighbour has sent the route down or sideways (RFC 9234 §5). An OTC that
/// names the neighbour, or a route server that is not on the path, may come from a peering of ours.
fn has_gone_down(path: &Path) -> bool {
    let behind = path.asns().get(1..).unwrap_or_default();
    path.only_to_customer().is_some_and(|asn| behind.contains(&asn))
}

/// Why a path from this peer makes its routes invalid, if it does.
pub(crate) fn path_fault(
    peer: Asn,
    path: &Path,
    neighbors: &Neighbors,
    rpki: &Rpki,
) -> Option<&'static str> {
    let must_climb = neighbors.must_climb(peer, path);
    let passes_aspa =
        if must_climb { rpki.may_only_climb(path) } else { rpki.may_climb_then_descend(path) };
    if !passes_aspa {
        Some("ASPA-invalid")
    } else if must_climb && has_gone_down(path) {
        Some("a leak, by its OTC attribute")
    } else {
        None
    }
}

/// Why a route from this peer is invalid, by its origin or by its path, if it is.
pub(crate) fn route_fault(
    peer: Asn,
    prefix: IpNet,
    path: &Path,
    neighbors: &Neighbors,
    rpki: &Rpki,
) -> Option<&'static str> {
    if rpki.origin_is_invalid(prefix, path.origin_or_zero()) {
        return Some("ROV-invalid");
    }
    path_fault(peer, path, neighbors, rpki)
}

/// The routes with one path from one peer AS.
#[derive(Debug)]
pub(crate) struct KnownPath {
    pub(crate) peer: Asn,
    pub(crate) path: Arc<Path>,
    /// Whether the path is valid, by the ASPAs at the time when its first route came.
    pub(crate) is_valid: bool,
    routes: u32,
    /// How many of the routes have a valid path and a valid origin.
    valid_routes: u32,
}

/// Where an AS occurs.
#[derive(Debug, Default)]
struct Occurrences {
    /// The slots of the paths that have the AS. Some may be of paths that have gone since.
    slots: Vec<u32>,
    paths: u32,
}

/// Each distinct path, found by its value or by an AS on it. An ASPA concerns only the paths that
/// have its customer.
#[derive(Debug, Default)]
pub(crate) struct KnownPaths {
    slots: Vec<Option<KnownPath>>,
    free: Vec<u32>,
    by_value: HashTable<u32>,
    hasher: DefaultHashBuilder,
    by_asn: HashMap<Asn, Occurrences>,
}

impl KnownPaths {
    /// Counts a route whose origin is invalid or has not been validated, so that its hops say nothing.
    pub(crate) fn count(
        &mut self,
        route: &Route<'_>,
        step: Step,
        neighbors: &Neighbors,
        rpki: &Rpki,
    ) {
        let hash = self.hasher.hash_one((route.peer, route.path));
        let slot = self.find_or_insert(hash, route, neighbors, rpki);
        self.count_in_slot(hash, slot, step);
    }

    /// Counts a route whose origin is valid. If its path is valid too, this also counts the path's
    /// hops in `hops`, and returns true.
    pub(crate) fn count_with_hops(
        &mut self,
        route: &Route<'_>,
        step: Step,
        neighbors: &Neighbors,
        rpki: &Rpki,
        hops: &mut Graph,
    ) -> bool {
        let hash = self.hasher.hash_one((route.peer, route.path));
        let slot = self.find_or_insert(hash, route, neighbors, rpki);
        let Some(known) = &mut self.slots[slot as usize] else { return false };
        let is_valid = known.is_valid;
        if is_valid {
            let is_first_or_last = step.apply(&mut known.valid_routes);
            if is_first_or_last {
                count_hops(route, step, neighbors.local, hops);
            }
        }
        self.count_in_slot(hash, slot, step);
        is_valid
    }

    /// Returns the slot of a route's path.
    fn find_or_insert(
        &mut self,
        hash: u64,
        route: &Route<'_>,
        neighbors: &Neighbors,
        rpki: &Rpki,
    ) -> u32 {
        let Route { peer, path, .. } = *route;
        let is_same = |slot: &u32| {
            let known = self.slots[*slot as usize].as_ref();
            known.is_some_and(|known| known.peer == peer && known.path == *path)
        };
        if let Some(&slot) = self.by_value.find(hash, is_same) {
            return slot;
        }
        let is_valid = path_fault(peer, path, neighbors, rpki).is_none();
        let known = KnownPath { peer, path: path.clone(), is_valid, routes: 0, valid_routes: 0 };
        self.insert(hash, known)
    }

    /// Counts one route more or less for a path, and removes the path with its last route.
    fn count_in_slot(&mut self, hash: u64, slot: u32, step: Step) {
        let Some(known) = &mut self.slots[slot as usize] else { return };
        step.apply(&mut known.routes);
        if known.routes == 0 {
            self.remove(hash, slot);
        }
    }

    /// The paths that have an AS, some perhaps twice.
    pub(crate) fn through(&self, asn: Asn) -> impl Iterator<Item = &KnownPath> {
        let slots = self.by_asn.get(&asn).into_iter().flat_map(|occurrences| &occurrences.slots);
        slots.filter_map(move |&slot| path_with(&self.slots, slot, asn))
    }

    fn insert(&mut self, hash: u64, known: KnownPath) -> u32 {
        let slot = self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() as u32 - 1
        });
        for &asn in known.path.asns() {
            let occurrences = self.by_asn.entry(asn).or_default();
            occurrences.slots.push(slot);
            occurrences.paths += 1;
        }
        self.slots[slot as usize] = Some(known);
        let rehash = |slot: &u32| {
            let known = self.slots[*slot as usize].as_ref();
            known.map_or(0, |known| self.hasher.hash_one((known.peer, &known.path)))
        };
        self.by_value.insert_unique(hash, slot, rehash);
        slot
    }

    fn remove(&mut self, hash: u64, slot: u32) {
        let Some(known) = self.slots[slot as usize].take() else { return };
        self.free.push(slot);
        if let Ok(entry) = self.by_value.find_entry(hash, |&other| other == slot) {
            entry.remove();
        }
        for &asn in known.path.asns() {
            let Some(Occurrences { slots, paths }) = self.by_asn.get_mut(&asn) else { continue };
            *paths -= 1;
            if *paths == 0 {
                self.by_asn.remove(&asn);
            } else if slots.len() > 2 * *paths as usize {
                // Old slots are dropped in bulk, since searching a Tier-1's paths at each removal
                // would take too long.
                slots.retain(|&slot| path_with(&self.slots, slot, asn).is_some());
                slots.sort_unstable();
                slots.dedup();
            }
        }
    }
}

fn count_hops(route: &Route<'_>, step: Step, local: Asn, hops: &mut Graph) {
    let asns = route.path.asns();
    for pair in asns.windows(2) {
        hops.count(pair[0], pair[1], step);
    }
    // A route server is not on the path, yet the first AS follows it.
    if let Some(&first) = asns.first()
        && route.peer != first
        && route.peer != local
    {
        hops.count(route.peer, first, step);
    }
}

/// The path in a slot, if that path has the AS.
fn path_with(slots: &[Option<KnownPath>], slot: u32, asn: Asn) -> Option<&KnownPath> {
    slots[slot as usize].as_ref().filter(|known| known.path.asns().contains(&asn))
}
