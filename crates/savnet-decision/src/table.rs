//! Every copy of every SPA, by key.

use std::hash::BuildHasher;
use std::ops;

use hashbrown::DefaultHashBuilder;
use ipnet::IpNet;
use savnet_codec::{RouterId, Spa, SpaKey};

use crate::index::Index;
pub(crate) use crate::index::Slot;
use crate::packed_prefix::PackedPrefix;
use crate::path::Fields;
use crate::paths::Paths;

/// How many cells of the index are fetched together while it is filled anew.
const PREFETCHED: usize = 256;

#[derive(Debug)]
pub(crate) struct Entry {
    origin: RouterId,
    prefix: PackedPrefix,
    pub(crate) paths: Paths,
    /// How many peers were sent this SPA. An entry without paths stays until each of them has been
    /// sent the withdrawal.
    pub(crate) holders: u16,
}

const _: () = assert!(size_of::<Entry>() == 32);

impl Entry {
    #[inline]
    pub(crate) fn key(&self) -> SpaKey {
        SpaKey { origin: self.origin, prefix: self.prefix.get() }
    }

    /// The SPA that was selected last.
    pub(crate) fn spa(&self) -> Spa {
        self.paths.last_fields().with(self.key())
    }
}

#[derive(Debug, Default)]
pub(crate) struct Table {
    entries: Vec<Entry>,
    free: Vec<Slot>,
    index: Index,
    hasher: DefaultHashBuilder,
}

/// Hashing the key as integers takes a fraction of the time that its own `Hash` does.
fn hash(hasher: &DefaultHashBuilder, key: &SpaKey) -> u64 {
    let head = u64::from(key.origin.0.to_bits()) << 8 | u64::from(key.prefix.prefix_len());
    match &key.prefix {
        IpNet::V4(prefix) => hasher.hash_one((head, prefix.addr().to_bits())),
        IpNet::V6(prefix) => hasher.hash_one((head, prefix.addr().to_bits())),
    }
}

impl Table {
    /// Makes the searches for these keys quicker, if they follow at once.
    pub(crate) fn prefetch(&self, keys: impl Iterator<Item = SpaKey>) {
        self.index.prefetch(&Vec::from_iter(keys.map(|key| hash(&self.hasher, &key))));
    }

    pub(crate) fn find(&self, key: SpaKey) -> Option<Slot> {
        self.index.find(hash(&self.hasher, &key), |slot| self[slot].key() == key)
    }

    pub(crate) fn find_or_insert(&mut self, key: SpaKey, fields: Fields) -> Slot {
        let hash = hash(&self.hasher, &key);
        if let Some(slot) = self.index.find(hash, |slot| self[slot].key() == key) {
            return slot;
        }
        let entry = Entry {
            origin: key.origin,
            prefix: key.prefix.into(),
            paths: Paths::Withdrawn(fields),
            holders: 0,
        };
        let slot = if let Some(slot) = self.free.pop() {
            self[slot] = entry;
            slot
        } else {
            if self.entries.len() == self.index.capacity() {
                self.grow();
            }
            self.entries.push(entry);
            (self.entries.len() - 1) as Slot
        };
        self.index.insert(hash, slot);
        slot
    }

    /// Builds a larger index. The caller ensures that no slot is free, since every entry is indexed.
    fn grow(&mut self) {
        // The old index is freed first, so that the two never take memory together.
        self.index = Index::default();
        self.index = Index::with_capacity(self.entries.len() * 3 / 2);
        let mut slots = self.slots();
        for entries in self.entries.chunks(PREFETCHED) {
            let hashes =
                Vec::from_iter(entries.iter().map(|entry| hash(&self.hasher, &entry.key())));
            self.index.prefetch(&hashes);
            for (hash, slot) in hashes.into_iter().zip(&mut slots) {
                self.index.insert(hash, slot);
            }
        }
    }

    /// Frees the slot if nothing needs it any more.
    pub(crate) fn release(&mut self, slot: Slot) {
        let Self { entries, free, index, hasher } = self;
        let entry = &entries[slot as usize];
        if entry.paths.is_empty()
            && entry.holders == 0
            && index.remove(slot, |slot| hash(hasher, &entries[slot as usize].key()))
        {
            free.push(slot);
        }
    }

    /// All slots. A free one has no paths and no holders.
    pub(crate) fn slots(&self) -> std::ops::Range<Slot> {
        0..self.entries.len() as Slot
    }
}

impl ops::Index<Slot> for Table {
    type Output = Entry;

    fn index(&self, slot: Slot) -> &Entry {
        &self.entries[slot as usize]
    }
}

impl ops::IndexMut<Slot> for Table {
    fn index_mut(&mut self, slot: Slot) -> &mut Entry {
        &mut self.entries[slot as usize]
    }
}
