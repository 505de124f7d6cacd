//! Changes to the table, and all that must follow from each.

use std::collections::BTreeSet;
use std::sync::Arc;

use savnet_codec::{Afi, Attributes, Spa, SpaKey};

use super::Speaker;
use crate::path::{Age, Path, Shared};
use crate::paths::Paths;
use crate::table::Slot;
use crate::{Change, Reporting, Step};

impl Speaker {
    /// Interns the attributes of a path. `peer` is an index into `peers`, or `None` for ourselves.
    pub(super) fn share(&mut self, attributes: Attributes, peer: Option<usize>) -> Arc<Shared> {
        let peer = peer.map(|index| &self.peers[index]);
        self.interner.intern(Shared {
            from: peer.map(|peer| peer.address),
            from_client: peer.is_some_and(|peer| peer.policy.reflector_client),
            attributes,
        })
    }

    /// Returns the path from the same source that `path` replaced.
    pub(super) fn insert(&mut self, mut path: Path, key: SpaKey) -> Option<Path> {
        let slot = self.table.find_or_insert(key, path.fields);
        self.edit(slot, |paths| match paths.position(path.shared.from) {
            Some(index) => {
                // A reflector that marks its copy as stale tells us nothing new about the SPA.
                path.withdrawn_elsewhere = path.is_stale() && paths[index].withdrawn_elsewhere;
                Some(std::mem::replace(&mut paths[index], path))
            }
            None => {
                paths.push(path);
                None
            }
        })
    }

    pub(super) fn remove_own(&mut self, key: SpaKey) {
        if let Some(slot) = self.table.find(key) {
            self.edit(slot, Paths::clear);
        }
    }

    pub(super) fn remove_learned(&mut self, peer: usize, key: SpaKey) {
        let Some(slot) = self.table.find(key) else { return };
        if let Some(at) = self.table[slot].paths.position(Some(self.peers[peer].address)) {
            self.remove_path(peer, slot, at);
        }
    }

    fn remove_path(&mut self, peer: usize, slot: Slot, at: usize) {
        let key = self.table[slot].key();
        // Without a connection it is we who drop the SPA, which says nothing about the other copies.
        let withdrawn = self.peers[peer].out.is_some();
        let removed = self.edit(slot, |paths| {
            if withdrawn {
                for path in paths.iter_mut() {
                    path.withdrawn_elsewhere = true;
                }
            }
            paths.remove(at)
        });
        self.peers[peer].count_removed(key, &removed);
        self.renew_gap(key.origin, Afi::of(key.prefix));
    }

    /// Changes an entry's paths, selects again, and reports the result to the caller and the peers.
    fn edit<T>(&mut self, slot: Slot, change: impl FnOnce(&mut Paths) -> T) -> T {
        let copies_before = self.watched_copies(slot);
        let entry = &mut self.table[slot];
        let old = entry.paths.first().cloned();
        let result = change(&mut entry.paths);
        entry.paths.select();

        let key = entry.key();
        let paths = &entry.paths;
        let new = paths.first();
        if key.is_presence() {
            self.origins.outdate(key.origin);
        } else {
            match (&old, new) {
                (None, Some(_)) => self.selected_count += 1,
                (Some(_), None) => self.selected_count -= 1,
                _ => {}
            }
            if self.config.reporting == Reporting::Selected {
                let selected = |path: &Path| path.selected(key, &self.config.block_communities);
                let change = Change { old: old.as_ref().map(selected), new: new.map(selected) };
                if change.old != change.new {
                    self.changes.push(change);
                }
            }
        }

        let same_for_peers = old.zip(new).is_some_and(|(old, new)| old.exports_like(new));
        if !same_for_peers {
            for out in self.peers.iter_mut().filter_map(|peer| peer.out.as_mut()) {
                out.consider(slot, entry);
            }
        }
        if let Some(before) = copies_before {
            self.report_copies(slot, &before);
        }
        self.table.release(slot);
        result
    }

    /// Marks or removes what a peer gave in one family.
    pub(super) fn apply(&mut self, index: usize, afi: Afi, step: Step) {
        let peer = &mut self.peers[index];
        peer.unreadable[afi as usize].apply(step);
        let from = Some(peer.address);
        let marked_age = if peer.out.is_none() { Age::Lost } else { Age::Refreshing };
        for slot in self.table.slots() {
            let peer = &mut self.peers[index];
            let remaining = match step {
                Step::Sweep => peer.spas.marked + peer.presences.marked,
                Step::Mark | Step::Flush => peer.spas.held + peer.presences.held,
            };
            if remaining == 0 {
                break;
            }

            let key = self.table[slot].key();
            let paths = &self.table[slot].paths;
            if Afi::of(key.prefix) != afi {
                continue;
            }
            let Some(at) = paths.position(from) else { continue };
            let was_marked = paths[at].age.is_marked();
            if step == Step::Mark {
                if !was_marked {
                    peer.tally(key).marked += 1;
                }
                self.edit(slot, |paths| paths[at].age = marked_age);
            } else if step == Step::Flush || was_marked {
                self.remove_path(index, slot, at);
            }
        }
        self.review_doubt(index, afi);
    }

    /// Makes room for a peer's new table. Its old presence SPAs stay, since they tell the routers
    /// behind us that the remaining SPAs are incomplete.
    pub(super) fn shed_stale_spas(&mut self, index: usize) {
        let from = Some(self.peers[index].address);
        for slot in self.table.slots() {
            if self.peers[index].spas.marked == 0 {
                break;
            }
            let key = self.table[slot].key();
            let paths = &self.table[slot].paths;
            let Some(at) = paths.position(from) else { continue };
            if paths[at].age.is_marked() && !key.is_presence() {
                self.remove_path(index, slot, at);
            }
        }
    }

    /// While a peer's table has SPAs that we cannot read, its presence SPAs confirm nothing. We pass
    /// them on as stale, since the routers behind us have no other way to know that SPAs are missing.
    pub(super) fn review_doubt(&mut self, index: usize, afi: Afi) {
        let peer = &mut self.peers[index];
        let doubted = peer.unreadable[afi as usize].latest().is_some();
        if peer.presences_doubted[afi as usize] == doubted {
            return;
        }
        peer.presences_doubted[afi as usize] = doubted;

        let age = if doubted { Age::Doubted } else { Age::Current };
        for origin in peer.origins().collect::<BTreeSet<_>>() {
            self.set_age(Some(index), Spa::presence(origin, afi).key, age);
        }
    }

    /// `peer` is `None` for our own path. A path that waits for a sweep is left as it is.
    pub(super) fn set_age(&mut self, peer: Option<usize>, key: SpaKey, age: Age) {
        let Some(slot) = self.table.find(key) else { return };
        let paths = &self.table[slot].paths;
        let at = paths.position(peer.map(|index| self.peers[index].address));
        if let Some(at) = at
            && !paths[at].age.is_marked()
        {
            self.edit(slot, |paths| paths[at].age = age);
        }
    }

    /// Applies a peer's current policy to the SPAs that it has already sent. A lost peer's SPAs
    /// would otherwise stay under the old policy until it returns.
    pub(super) fn apply_policy(&mut self, index: usize) {
        let from = Some(self.peers[index].address);
        for slot in self.table.slots() {
            let key = self.table[slot].key();
            let paths = &self.table[slot].paths;
            let Some(at) = paths.position(from) else { continue };
            let peer = &self.peers[index];
            if !key.is_presence() && !peer.accepts(key.prefix) {
                self.remove_path(index, slot, at);
            } else if paths[at].shared.from_client != peer.policy.reflector_client {
                let shared = self.share(paths[at].shared.attributes.clone(), Some(index));
                self.edit(slot, |paths| paths[at].shared = shared);
            }
        }
    }
}
