//! A hash table that leads into a long IPv6 trie at the nodes that decide /48s.
//!
//! The trie takes six reads to get there, each of which depends on the last. A shortcut takes one.
//! The table is only a cache: an address whose first bits are missing from it goes through the trie.
//!
//! A bucket is one cache line with four pairs of a key and an entry, which has the form of one in a
//! trie's table. A key whose bucket is full goes to the next one. The buckets lie just before that
//! table and are numbered backwards from it, so the trie's root is enough to find one.

use std::collections::BTreeMap;

use savnet_codec::Afi;
use savnet_rules::{AddrSet, Span};

use super::abi::{BUCKET_CELLS, SHORTCUT_DEPTH, SHORTCUT_HASH};
use super::trie::{Cells, Root, table_bits};

/// With more keys, fewer find room. With fewer keys, less of the table stays in the processor's caches.
const KEYS_PER_BUCKET: usize = 2;

/// The first [`SHORTCUT_DEPTH`] bits of an address, followed by ones.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Key(u64);

impl Key {
    fn of(address: u128) -> Self {
        Self((address >> 64) as u64 | u64::MAX >> SHORTCUT_DEPTH)
    }

    /// The nodes in which a span begins or ends, unless it does so at their edge.
    fn at_ends(span: Span) -> impl Iterator<Item = Self> {
        let inner = u128::MAX >> SHORTCUT_DEPTH;
        let first = (span.first() & inner != 0).then(|| Self::of(span.first()));
        let last = (span.last() & inner != inner).then(|| Self::of(span.last()));
        first.into_iter().chain(last)
    }

    fn bucket(self, buckets: usize) -> usize {
        let hash = (self.0 >> (64 - SHORTCUT_DEPTH)).wrapping_mul(SHORTCUT_HASH) >> 32;
        ((hash * buckets as u64) >> 32) as usize
    }
}

#[derive(Debug)]
pub(super) struct Shortcuts {
    buckets: usize,
    /// The cell of each key. A key never leaves, so no packet sees it with another's entry.
    places: BTreeMap<Key, u32>,
}

impl Shortcuts {
    /// Builds the trie of a set's IPv6 addresses, with shortcuts if it is long enough to gain from them.
    pub(super) fn build_trie(cells: &mut Cells, set: &AddrSet) -> (Root, Option<Self>) {
        let mut keys: Vec<_> = set.within(Span::all(Afi::Ipv6)).flat_map(Key::at_ends).collect();
        keys.dedup();
        if table_bits(set.span_count(Afi::Ipv6)) == 0 || keys.is_empty() {
            return (cells.build(set, Afi::Ipv6), None);
        }
        let buckets = keys.len().div_ceil(KEYS_PER_BUCKET).min(Root::MOST_BUCKETS);
        // One more bucket takes what its neighbour has no room for.
        let len = (buckets + 1) * BUCKET_CELLS;
        let first_cell = cells.reserve_aligned(len, BUCKET_CELLS);
        let root = cells.build(set, Afi::Ipv6).with_buckets(buckets);
        assert_eq!(root.table(), first_cell + len, "a long trie starts with its table");

        let mut shortcuts = Self { buckets, places: BTreeMap::new() };
        let placed = |key| Some((key, shortcuts.insert(key, cells, root)?));
        shortcuts.places = keys.into_iter().filter_map(placed).collect();
        (root, Some(shortcuts))
    }

    /// Call this after the trie has changed within `touched`.
    pub(super) fn update(&mut self, cells: &mut Cells, root: Root, touched: &AddrSet) {
        for span in touched.within(Span::all(Afi::Ipv6)) {
            for (key, &place) in self.places.range(Key::of(span.first())..=Key::of(span.last())) {
                cells.store(place as usize + 1, cells.entry_at(root, key.0, SHORTCUT_DEPTH));
            }
            for key in Key::at_ends(span) {
                if !self.places.contains_key(&key)
                    && let Some(place) = self.insert(key, cells, root)
                {
                    self.places.insert(key, place);
                }
            }
        }
    }

    /// Returns the key's cell, unless its bucket and the next are full.
    fn insert(&self, key: Key, cells: &mut Cells, root: Root) -> Option<u32> {
        let bucket = root.table() - (key.bucket(self.buckets) + 2) * BUCKET_CELLS;
        let mut places = (bucket..bucket + 2 * BUCKET_CELLS).step_by(2);
        let place = places.find(|&place| cells.get(place) == 0)?;
        cells.store(place + 1, cells.entry_at(root, key.0, SHORTCUT_DEPTH));
        cells.store(place, key.0);
        Some(place as u32)
    }
}
