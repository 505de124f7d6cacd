//! What the copies of an SPA say to the rules.
//!
//! BGP selects one copy, and that may be the one that is out of date. The rules are given every
//! copy that differs, so they permit whatever any copy permits. An SPA blocks only while nothing
//! newer contradicts it.

use savnet_codec::{Afi, Community, Spa};
use smallvec::SmallVec;

use crate::origins::Way;
use crate::table::{Entry, Slot};
use crate::{Reporting, Speaker};

/// An SPA of another router, as at least one peer gives it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Learned {
    pub spa: Spa,
    pub standing: Standing,
}

/// Whether a learned SPA may add to a blocklist. It may always permit.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Standing {
    MayBlock,
    /// Some copy lacks the communities of the filter (§5.2).
    Unmarked,
    /// A peer with newer knowledge of its origin does not have it.
    Contradicted,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LearnedChange {
    Added(Learned),
    Removed(Learned),
}

pub(crate) type Copies = SmallVec<[Learned; 1]>;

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

    pub(crate) fn copies(&self, slot: Slot) -> Copies {
        let entry = &self.table[slot];
        let mut copies = Copies::new();
        if entry.paths.is_empty()
            || entry.key.origin == self.config.router_id
            || entry.key.is_presence()
        {
            return copies;
        }
        let standing = self.standing(entry);
        for path in entry.paths.iter() {
            let copy = Learned { spa: path.fields.with(entry.key), standing };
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
        let prefix = entry.key.prefix;
        // A stock reflector does not mark what it keeps for a lost client. So when two peers both
        // seem to hear the origin and only one has the SPA, we cannot tell which is right.
        // One reflector may also pass on the other's old copy in place of a withdrawal. That copy
        // has come by another way than the presence SPA.
        let lacks_it = |way: &Way| {
            let has_live_copy = entry.paths.iter().any(|path| {
                path.shared.from == Some(way.peer)
                    && !path.is_stale()
                    && path.shared.attributes.cluster_list == way.cluster_list
            });
            !has_live_copy && self.find_peer(way.peer).is_some_and(|peer| peer.accepts(prefix))
        };
        // The second test also serves for origins that send no presence SPA.
        self.origins.ways(entry.key.origin, Afi::of(prefix)).iter().any(lacks_it)
            || entry.paths.iter().all(|path| path.is_stale() && path.withdrawn_elsewhere)
    }

    /// What [`report_copies`](Self::report_copies) needs to know of the time before a change.
    pub(crate) fn watched_copies(&self, slot: Slot) -> Option<Copies> {
        (self.config.reporting == Reporting::Learned).then(|| self.copies(slot))
    }

    /// Additions come first, so that the rules never hold neither the old nor the new.
    pub(crate) fn report_copies(&mut self, slot: Slot, before: &Copies) {
        let after = self.copies(slot);
        let added = after.iter().filter(|copy| !before.contains(copy));
        let removed = before.iter().filter(|copy| !after.contains(copy));
        self.learned_changes.extend(added.copied().map(LearnedChange::Added));
        self.learned_changes.extend(removed.copied().map(LearnedChange::Removed));
    }
}
