//! The lists that the methods yield, and the changes that bring a copy of them up to date.

use std::collections::BTreeMap;

use super::FeedState;
use crate::{AddrSet, InterfaceName};

/// What a method yields, for one `[[interface]]` or several.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct MethodList {
    /// The allowlist or the blocklist, depending on the method.
    pub(crate) addresses: AddrSet,
    /// The addresses that a blocklist leaves out because some route or record justifies them.
    pub(crate) exempt: AddrSet,
}

/// New content for the part of a [`MethodList`] that lies within `windows`.
#[derive(Debug, Clone, Default)]
pub(crate) struct Patch {
    pub(crate) windows: AddrSet,
    pub(crate) addresses: AddrSet,
    pub(crate) exempt: AddrSet,
}

/// The lists of one policy, by the names or patterns of its entries.
#[derive(Debug, Default)]
pub(crate) struct MethodLists {
    /// For each entry, the first entry that has the same list. The list is stored under that name.
    owners: BTreeMap<InterfaceName, InterfaceName>,
    lists: BTreeMap<InterfaceName, MethodList>,
    pub(crate) states: BTreeMap<InterfaceName, FeedState>,
}

impl MethodLists {
    pub(crate) fn get(&self, entry: InterfaceName) -> Option<&MethodList> {
        self.lists.get(self.owners.get(&entry)?)
    }

    /// Returns the addresses whose verdict, or the reason for it, may have changed.
    pub(crate) fn apply(&mut self, entries: &[InterfaceName], patch: &Patch) -> AddrSet {
        let Some(&owner) = entries.first() else { return AddrSet::default() };
        let list = self.lists.entry(owner).or_insert_with(|| {
            for &entry in entries {
                self.owners.insert(entry, owner);
            }
            MethodList::default()
        });
        let mut changed = list.addresses.replace_within(&patch.windows, &patch.addresses);
        changed.extend(list.exempt.replace_within(&patch.windows, &patch.exempt).spans());
        changed
    }
}

/// What an [`Analysis`](super::Analysis) or a [`Tracker`](super::Tracker) has for
/// [`Rules::handle_lists`](crate::Rules::handle_lists).
#[derive(Debug, Clone, Default)]
pub struct Lists {
    /// Each patch comes with the sorted names or patterns of the interfaces that have its list.
    pub(crate) patches: Vec<(Vec<InterfaceName>, Patch)>,
    /// By name or pattern. A tracker gives none, since its caller knows more of the feeds.
    pub(crate) states: Vec<(InterfaceName, FeedState)>,
    /// What our BGP customers announce, which Set C leaves out.
    pub(crate) customers: Patch,
    /// Whether some evidence has yet to be taken in. The patches then only loosen.
    pub(crate) is_partial: bool,
}
