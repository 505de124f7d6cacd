//! Changes to the table, and all that must follow from each.

use std::collections::BTreeSet;
use std::sync::Arc;

use savnet_codec::{Afi, Attributes, Spa, SpaKey};

use crate::path::{Age, Path, Shared};
use crate::paths::Paths;
use crate::table::{Entry, Slot};
use crate::{Change, Reporting, Speaker, Step};

impl Speaker {
    /// `peer` is an index into `peers`, or `None` for ourselves.
    pub(crate) fn share(&mut self, attributes: Attributes, peer: Option<usize>) -> Arc<Shared> {
        let peer = peer.map(|index| &self.peers[index]);
        self.interner.intern(Shared {
            from: peer.map(|peer| peer.address),
            from_client: peer.is_some_and(|peer| peer.policy.reflector_client),
            attributes,
        })
    }

    /// Returns the path from the same source that `path` replaced.
    pub(crate) fn insert(&mut self, mut path: Path, key: SpaKey) -> Option<Path> {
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

    pub(crate) fn remove_own(&mut self, key: SpaKey) {
        if let Some(slot) = self.table.find(key) {
            self.edit(slot, Paths::clear);
        }
    }

    pub(crate) fn remove_learned(&mut self, peer: usize, key: SpaKey) {
        let Some(slot) = self.table.find(key) else { return };
        if let Some(at) = self.table[slot].paths.position(Some(self.peers[peer].address)) {
            self.remove_path(peer, slot, at);
        }
    }

    fn remove_path(&mut self, peer: usize, slot: Slot, at: usize) {
        let key = self.table[slot].key;
        // Without a connection it is we who drop the SPA, which says nothing about the other copies.
        let withdrawn = self.peers[peer].out.is_some();
        let removed = self.edit(slot, |paths| {
            for path in paths.iter_mut().filter(|_| withdrawn) {
                path.withdrawn_elsewhere = true;
            }
            paths.remove(at)
        });
        self.peers[peer].count_removed(key, &removed);
        self.renew_gap(key.origin, Afi::of(key.prefix));
    }

    /// Changes an entry's paths, selects anew, and tells whoever must know.
    fn edit<T>(&mut self, slot: Slot, change: impl FnOnce(&mut Paths) -> T) -> T {
        let copies_before = self.watched_copies(slot);
        let entry = &mut self.table[slot];
        let old = entry.paths.first().cloned();
        let result = change(&mut entry.paths);
        entry.paths.select();

        let Entry { key, ref paths, .. } = *entry;
        let new = paths.first();
        if key.is_presence() {
            self.origins.outdate(key.origin);
        } else {
            self.selected_count =
                self.selected_count + usize::from(new.is_some()) - usize::from(old.is_some());
            if self.config.reporting == Reporting::Selected {
                let selected = |path: &Path| path.selected(key, &self.config.block_communities);
                let change = Change { old: old.as_ref().map(selected), new: new.map(selected) };
                self.changes.extend(Some(change).filter(|change| change.old != change.new));
            }
        }
        if !old.zip(new).is_some_and(|(old, new)| old.exports_like(new)) {
            for out in self.peers.iter_mut().filter_map(|peer| peer.out.as_mut()) {
                out.consider(slot, entry, self.distinguisher_taken);
            }
        }
        if let Some(before) = copies_before {
            self.report_copies(slot, &before);
        }
        self.table.release(slot);
        result
    }

    /// Marks or removes what a peer gave in one family.
    pub(crate) fn apply(&mut self, index: usize, afi: Afi, step: Step) {
        let peer = &mut self.peers[index];
        peer.unreadable[afi as usize].apply(step);
        let from = Some(peer.address);
        let marked_age = if peer.out.is_none() { Age::Lost } else { Age::Refreshing };
        for slot in self.table.slots() {
            let peer = &mut self.peers[index];
            let left = match step {
                Step::Sweep => peer.spas.marked + peer.presences.marked,
                Step::Mark | Step::Flush => peer.spas.held + peer.presences.held,
            };
            if left == 0 {
                break;
            }
            let Entry { key, ref paths, .. } = self.table[slot];
            let Some(at) = paths.position(from).filter(|_| Afi::of(key.prefix) == afi) else {
                continue;
            };
            let was_marked = paths[at].age.is_marked();
            if step == Step::Mark {
                peer.tally(key).marked += usize::from(!was_marked);
                self.edit(slot, |paths| paths[at].age = marked_age);
            } else if step == Step::Flush || was_marked {
                self.remove_path(index, slot, at);
            }
        }
        self.review_doubt(index, afi);
    }

    /// Makes room for a peer's new table. Its old presence SPAs stay, since they tell the routers
    /// behind us that what is left is not all.
    pub(crate) fn shed_stale_spas(&mut self, index: usize) {
        let from = Some(self.peers[index].address);
        for slot in self.table.slots() {
            if self.peers[index].spas.marked == 0 {
                break;
            }
            let Entry { key, ref paths, .. } = self.table[slot];
            let marked = paths.position(from).filter(|&at| paths[at].age.is_marked());
            if let Some(at) = marked.filter(|_| !key.is_presence()) {
                self.remove_path(index, slot, at);
            }
        }
    }

    /// While a peer's table has SPAs that we cannot read, its presence SPAs vouch for nothing. We pass
    /// them on as stale, since the routers behind us have no other way to know what they lack.
    pub(crate) fn review_doubt(&mut self, index: usize, afi: Afi) {
        let peer = &mut self.peers[index];
        let doubted = peer.unreadable[afi as usize].latest().is_some();
        if std::mem::replace(&mut peer.presences_doubted[afi as usize], doubted) == doubted {
            return;
        }
        let age = if doubted { Age::Doubted } else { Age::Current };
        for origin in peer.origins().collect::<BTreeSet<_>>() {
            self.set_age(Some(index), Spa::presence(origin, afi).key, age);
        }
    }

    /// `peer` is `None` for our own path. One that waits for a sweep is left as it is.
    pub(crate) fn set_age(&mut self, peer: Option<usize>, key: SpaKey, age: Age) {
        let Some(slot) = self.table.find(key) else { return };
        let paths = &self.table[slot].paths;
        let at = paths.position(peer.map(|index| self.peers[index].address));
        if let Some(at) = at.filter(|&at| !paths[at].age.is_marked()) {
            self.edit(slot, |paths| paths[at].age = age);
        }
    }

    /// Holds what a peer has already given to its present policy. A lost peer's SPAs would
    /// otherwise stay under the old one until it returns.
    pub(crate) fn apply_policy(&mut self, index: usize) {
        let from = Some(self.peers[index].address);
        for slot in self.table.slots() {
            let Entry { key, ref paths, .. } = self.table[slot];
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
