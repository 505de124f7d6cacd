//! Which routes BAR-SAV (draft-ietf-sidrops-bar-sav) takes for valid, and the hops that they show.

use std::hash::BuildHasher;
use std::sync::Arc;

use hashbrown::{DefaultHashBuilder, HashMap, HashTable};
use ipnet::IpNet;
use savnet_codec::Asn;

use super::count::Step;
use super::graph::Graph;
use super::neighbors::{Neighbors, Route};
use super::{Path, Rpki};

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
    if rpki.path_is_invalid(path, !must_climb) {
        Some("ASPA-invalid")
    } else {
        (must_climb && has_gone_down(path)).then_some("a leak, by its OTC attribute")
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
    /// As the ASPAs were when its first route came.
    pub(crate) is_valid: bool,
    routes: u32,
    /// Those that also have a valid origin.
    valid_routes: u32,
}

/// Where an AS occurs.
#[derive(Debug, Default)]
struct Occurrences {
    /// Some of these are of paths that have gone since.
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
    /// Counts a route, and its hops in `hops` if it is valid. Returns whether it is.
    pub(crate) fn count(
        &mut self,
        route: &Route<'_>,
        has_invalid_origin: bool,
        step: Step,
        (neighbors, rpki): (&Neighbors, &Rpki),
        hops: &mut Graph,
    ) -> bool {
        let hash = self.hasher.hash_one((route.peer, route.path));
        let is_same = |slot: &u32| {
            let known = self.slots[*slot as usize].as_ref();
            known.is_some_and(|it| it.peer == route.peer && it.path == *route.path)
        };
        let slot = self.by_value.find(hash, is_same).copied().unwrap_or_else(|| {
            let is_valid = path_fault(route.peer, route.path, neighbors, rpki).is_none();
            let (peer, path) = (route.peer, route.path.clone());
            self.insert(hash, KnownPath { peer, path, is_valid, routes: 0, valid_routes: 0 })
        });
        let Some(known) = &mut self.slots[slot as usize] else { return false };
        let is_valid = known.is_valid && !has_invalid_origin;
        if is_valid && step.apply(&mut known.valid_routes) {
            let asns = route.path.asns();
            for pair in asns.windows(2) {
                hops.count(pair[0], pair[1], step);
            }
            // A route server is not on the path, yet the first AS follows it.
            if let Some(&first) = asns.first()
                && ![neighbors.local, first].contains(&route.peer)
            {
                hops.count(route.peer, first, step);
            }
        }
        step.apply(&mut known.routes);
        if known.routes == 0 {
            self.remove(hash, slot);
        }
        is_valid
    }

    /// The paths that have an AS, some perhaps twice.
    pub(crate) fn through(&self, asn: Asn) -> impl Iterator<Item = &KnownPath> {
        let slots = self.by_asn.get(&asn).into_iter().flat_map(|it| &it.slots);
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
            known.map_or(0, |it| self.hasher.hash_one((it.peer, &it.path)))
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
                // To search a Tier-1's paths at each removal would take too long.
                slots.retain(|&slot| path_with(&self.slots, slot, asn).is_some());
                slots.sort_unstable();
                slots.dedup();
            }
        }
    }
}

fn path_with(slots: &[Option<KnownPath>], slot: u32, asn: Asn) -> Option<&KnownPath> {
    slots[slot as usize].as_ref().filter(|known| known.path.asns().contains(&asn))
}
