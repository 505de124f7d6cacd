//! Reference counts: a prefix or an AS stays in a set for as long as it has a reason to be there.

use std::hash::Hash;

use hashbrown::HashMap;
use hashbrown::hash_map::Entry;

/// Whether something is added or removed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Step {
    Add,
    Remove,
}

impl Step {
    pub(crate) fn of(present: bool) -> Self {
        if present { Self::Add } else { Self::Remove }
    }

    /// Returns whether the count left or reached zero. Only what was added may be removed.
    pub(crate) fn apply(self, count: &mut u32) -> bool {
        let before = *count;
        *count = match self {
            Self::Add => before + 1,
            Self::Remove => before - 1,
        };
        before == 0 || *count == 0
    }

    /// The new entry in a map of counts, where a count of zero has no entry.
    pub(crate) fn next(self, count: Option<&u32>) -> Option<u32> {
        let mut count = count.copied().unwrap_or(0);
        self.apply(&mut count);
        (count > 0).then_some(count)
    }

    /// Changes the count of a key. Returns whether the key came or went.
    pub(crate) fn apply_in<K: Hash + Eq>(self, counts: &mut HashMap<K, u32>, key: K) -> bool {
        match counts.entry(key) {
            Entry::Occupied(entry) if self == Self::Remove && *entry.get() == 1 => {
                entry.remove();
                true
            }
            entry => self.apply(entry.or_default()),
        }
    }
}
