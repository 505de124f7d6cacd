//! Counting the reasons for a thing, which is there while it has any.

use std::hash::Hash;

use hashbrown::HashMap;
use hashbrown::hash_map::Entry;

/// Whether a reason is added or taken away. Only one that was added is ever taken away.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Step {
    Up,
    Down,
}

impl Step {
    pub(crate) fn of(present: bool) -> Self {
        if present { Self::Up } else { Self::Down }
    }

    /// Returns whether the count left or reached zero.
    pub(crate) fn apply(self, count: &mut u32) -> bool {
        let before = *count;
        *count = match self {
            Self::Up => before + 1,
            Self::Down => before - 1,
        };
        before == 0 || *count == 0
    }

    /// The next count in a map that has no entry for zero.
    pub(crate) fn next(self, count: Option<&u32>) -> Option<u32> {
        let mut count = count.copied().unwrap_or(0);
        self.apply(&mut count);
        (count > 0).then_some(count)
    }

    /// Returns whether the key came or went.
    pub(crate) fn apply_in<K: Hash + Eq>(self, counts: &mut HashMap<K, u32>, key: K) -> bool {
        match counts.entry(key) {
            Entry::Occupied(entry) if self == Self::Down && *entry.get() == 1 => {
                entry.remove();
                true
            }
            entry => self.apply(entry.or_default()),
        }
    }
}
