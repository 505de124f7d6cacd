//! Every copy of every SPA, by key.

use std::hash::BuildHasher;
use std::ops::{Index, IndexMut};

use hashbrown::{DefaultHashBuilder, HashTable};
use ipnet::IpNet;
use savnet_codec::SpaKey;
use smallvec::SmallVec;

use crate::path::{Fields, Path};

/// An entry's place in the table. Peers keep one bit per slot instead of a copy of what they were sent.
pub(crate) type Slot = u32;

pub(crate) type Paths = SmallVec<[Path; 1]>;

#[derive(Debug)]
pub(crate) struct Entry {
    pub(crate) key: SpaKey,
    /// The selected one comes first.
    pub(crate) paths: Paths,
    /// Of the path that was selected last. A withdrawal repeats them.
    pub(crate) last_fields: Fields,
    /// How many peers were sent this SPA. Without paths, it stays until each was told.
    pub(crate) holders: u32,
}

#[derive(Debug, Default)]
pub(crate) struct Table {
    entries: Vec<Entry>,
    free: Vec<Slot>,
    index: HashTable<Slot>,
    hasher: DefaultHashBuilder,
}

/// Hashing the key as whole numbers takes a fraction of the time that its own `Hash` does.
fn hash(hasher: &DefaultHashBuilder, key: &SpaKey) -> u64 {
    let head = u64::from(key.origin.0.to_bits()) << 8 | u64::from(key.prefix.prefix_len());
    match &key.prefix {
        IpNet::V4(prefix) => hasher.hash_one((head, prefix.addr().to_bits())),
        IpNet::V6(prefix) => hasher.hash_one((head, prefix.addr().to_bits())),
    }
}

impl Table {
    pub(crate) fn find(&self, key: SpaKey) -> Option<Slot> {
        self.index.find(hash(&self.hasher, &key), |&slot| self[slot].key == key).copied()
    }

    pub(crate) fn find_or_insert(&mut self, key: SpaKey, last_fields: Fields) -> Slot {
        if self.free.is_empty() && self.index.len() == self.index.capacity() {
            self.grow();
        }
        let Self { entries, free, index, hasher } = self;
        let key_of = |&slot: &Slot| entries[slot as usize].key;
        let found = index.entry(
            hash(hasher, &key),
            |slot| key_of(slot) == key,
            |slot| hash(hasher, &key_of(slot)),
        );
        let insert = || {
            let entry = Entry { key, paths: Paths::new(), last_fields, holders: 0 };
            if let Some(slot) = free.pop() {
                entries[slot as usize] = entry;
                return slot;
            }
            entries.push(entry);
            (entries.len() - 1) as Slot
        };
        *found.or_insert_with(insert).get()
    }

    /// Left to itself, the index would read the entries in the order of their hashes, and miss the
    /// cache on each. No slot may be free.
    fn grow(&mut self) {
        let hash = |&slot: &Slot| hash(&self.hasher, &self.entries[slot as usize].key);
        self.index = HashTable::with_capacity(2 * self.entries.len());
        for slot in self.slots() {
            self.index.insert_unique(hash(&slot), slot, hash);
        }
    }

    /// Frees the slot if nothing needs it any more.
    pub(crate) fn release(&mut self, slot: Slot) {
        let entry = &self[slot];
        if entry.paths.is_empty()
            && entry.holders == 0
            && let Ok(found) =
                self.index.find_entry(hash(&self.hasher, &entry.key), |&other| other == slot)
        {
            found.remove();
            self.free.push(slot);
        }
    }

    /// All slots. A free one has no paths and no holders.
    pub(crate) fn slots(&self) -> std::ops::Range<Slot> {
        0..self.entries.len() as Slot
    }
}

impl Index<Slot> for Table {
    type Output = Entry;

    fn index(&self, slot: Slot) -> &Entry {
        &self.entries[slot as usize]
    }
}

impl IndexMut<Slot> for Table {
    fn index_mut(&mut self, slot: Slot) -> &mut Entry {
        &mut self.entries[slot as usize]
    }
}
