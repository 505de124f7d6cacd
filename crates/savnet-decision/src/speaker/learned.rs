//! Derives the [`Learned`] SPAs from the copies in the table, and reports their changes.

use savnet_codec::{Afi, Community};
use smallvec::SmallVec;

use super::Speaker;
use crate::origins::Way;
use crate::table::{Entry, Slot};
use crate::{Learned, LearnedChange, Reporting, Standing};

/// The copies of one SPA that differ from each other.
pub(super) type Copies = SmallVec<[Learned; 1]>;

impl Speaker {
    /// Every learned SPA, in no order. Presence SPAs are left out.
    pub fn learned(&self) -> impl Iterator<Item = Learned> {
        self.table.slots().flat_map(|slot| self.copies(slot))
    }

    /// How [`learned`](Self::learned) has changed since the last call, under
    /// [`Reporting::Learned`]. Under any setting, this brings [`gaps`](Self::gaps) up to date.
    pub fn drain_learned(&mut self) -> impl Iterator<Item = LearnedChange> + use<> {
        self.review_origins();
        std::mem::take(&mut self.learned_changes).into_iter()
    }

    pub(super) fn copies(&self, slot: Slot) -> Copies {
        let entry = &self.table[slot];
        let mut copies = Copies::new();
        if entry.paths.is_empty()
            || entry.key().origin == self.config.router_id
            || entry.key().is_presence()
        {
            return copies;
        }
        let standing = self.standing(entry);
        for path in entry.paths.iter() {
            let copy = Learned { spa: path.fields.with(entry.key()), standing };
            if !copies.contains(&copy) {
                copies.push(copy);
            }
        }
        copies
    }

    fn standing(&self, entry: &Entry) -> Standing {
        let filter = &self.config.block_communities;
        let mut communities = entry.paths.iter().map(|path| &path.shared.attributes.communities);
        if self.is_contradicted(entry) {
            Standing::Contradicted
        } else if communities.all(|attached| Community::passes(attached, filter)) {
            Standing::MayBlock
        } else {
            Standing::Unmarked
        }
    }

    fn is_contradicted(&self, entry: &Entry) -> bool {
        let prefix = entry.key().prefix;
        // A stock reflector does not mark what it keeps for a lost client. So when two peers both
        // seem to reach the origin and only one has the SPA, we cannot tell which is right.
        // One reflector may also pass on the other's old copy in place of a withdrawal. That copy
        // has come by another way than the presence SPA.
        let is_missing_on = |way: &Way| {
            let has_live_copy = entry.paths.iter().any(|path| {
                path.shared.from == Some(way.peer)
                    && !path.is_stale()
                    && path.shared.attributes.cluster_list == way.cluster_list
            });
            !has_live_copy && self.find_peer(way.peer).is_some_and(|peer| peer.accepts(prefix))
        };
        if self.origins.ways(entry.key().origin, Afi::of(prefix)).iter().any(is_missing_on) {
            return true;
        }

        // This test also works for origins that send no presence SPA.
        entry.paths.iter().all(|path| path.is_stale() && path.withdrawn_elsewhere)
    }

    /// The copies to give to [`report_copies`](Self::report_copies) after a change, or `None` if
    /// the caller does not want such reports.
    pub(super) fn watched_copies(&self, slot: Slot) -> Option<Copies> {
        (self.config.reporting == Reporting::Learned).then(|| self.copies(slot))
    }

    /// Reports how the copies differ from `before`. Additions come first, so that the rules always
    /// hold the old copy or the new one.
    pub(super) fn report_copies(&mut self, slot: Slot, before: &Copies) {
        let after = self.copies(slot);
        let added = after.iter().filter(|copy| !before.contains(copy));
        let removed = before.iter().filter(|copy| !after.contains(copy));
        self.learned_changes.extend(added.copied().map(LearnedChange::Added));
        self.learned_changes.extend(removed.copied().map(LearnedChange::Removed));
    }
}
