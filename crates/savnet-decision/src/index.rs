//! A hash index from keys to the slots of the table.
//!
//! With a million SPAs, waiting for memory is most of what an UPDATE costs. A general hash table
//! takes two such waits for each insertion, one after the other. This one takes one, and a caller can
//! start those of a whole UPDATE together with [`Index::prefetch`].

/// An entry's place in the table. Peers keep one bit per slot instead of a copy of what they were sent.
pub(crate) type Slot = u32;

const EMPTY: u32 = u32::MAX;
const MIN_CELLS: usize = 16;

/// An open-addressed table with linear probing. Every slot must be less than its capacity.
///
/// The low bits of a cell hold a slot. The bits that a slot does not need hold a part of its key's
/// hash, so a search hardly ever compares a key that is not the right one.
#[derive(Debug)]
pub(crate) struct Index {
    /// The number of cells is a power of two.
    cells: Vec<u32>,
}

impl Default for Index {
    fn default() -> Self {
        Self::with_capacity(0)
    }
}

impl Index {
    pub(crate) fn with_capacity(slots: usize) -> Self {
        Self { cells: vec![EMPTY; (slots * 5 / 4).next_power_of_two().max(MIN_CELLS)] }
    }

    /// A fifth of the cells stay empty, which keeps searches short and makes each of them end.
    pub(crate) fn capacity(&self) -> usize {
        self.cells.len() * 4 / 5
    }

    fn mask(&self) -> usize {
        self.cells.len() - 1
    }

    /// The place where a search for this hash starts.
    fn home(&self, hash: u64) -> usize {
        hash as usize & self.mask()
    }

    fn after(&self, place: usize) -> usize {
        (place + 1) & self.mask()
    }

    fn tag(&self, hash: u64) -> u32 {
        (hash >> 32) as u32 & !(self.mask() as u32)
    }

    fn slot_at(&self, place: usize) -> Option<Slot> {
        let cell = self.cells[place];
        (cell != EMPTY).then_some(cell & self.mask() as u32)
    }

    /// Brings the cells where these searches will start into the processor's cache.
    pub(crate) fn prefetch(&self, hashes: &[u64]) {
        // No read depends on another, so the processor makes many at a time.
        let cells = hashes.iter().map(|&hash| self.cells[self.home(hash)]);
        std::hint::black_box(cells.fold(0, u32::wrapping_add));
    }

    /// The place of the slot that `is_wanted`, or else of the empty cell that ends the search.
    fn search(&self, hash: u64, is_wanted: impl Fn(Slot) -> bool) -> usize {
        let mut place = self.home(hash);
        while let Some(slot) = self.slot_at(place) {
            if self.cells[place] == (self.tag(hash) | slot) && is_wanted(slot) {
                break;
            }
            place = self.after(place);
        }
        place
    }

    pub(crate) fn find(&self, hash: u64, is_wanted: impl Fn(Slot) -> bool) -> Option<Slot> {
        self.slot_at(self.search(hash, is_wanted))
    }

    /// The slot must not be in the index yet.
    pub(crate) fn insert(&mut self, hash: u64, slot: Slot) {
        debug_assert!((slot as usize) < self.capacity());
        let place = self.search(hash, |_| false);
        self.cells[place] = self.tag(hash) | slot;
    }

    /// Returns whether the slot was in the index.
    pub(crate) fn remove(&mut self, slot: Slot, hash_of: impl Fn(Slot) -> u64) -> bool {
        let mut hole = self.search(hash_of(slot), |other| other == slot);
        if self.slot_at(hole).is_none() {
            return false;
        }
        // A search stops at an empty cell. So each later cell whose search passes the hole moves
        // into the hole, and leaves a new one behind.
        let mut place = self.after(hole);
        while let Some(other) = self.slot_at(place) {
            let distance_from = |start: usize| place.wrapping_sub(start) & self.mask();
            if distance_from(self.home(hash_of(other))) >= distance_from(hole) {
                self.cells[hole] = self.cells[place];
                hole = place;
            }
            place = self.after(place);
        }
        self.cells[hole] = EMPTY;
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The hashes collide, have tags of all ones, and crowd the end of the table so that runs wrap.
    #[test]
    fn insertions_and_removals_equal_a_set() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut index = Index::with_capacity(50);
        let slots = index.capacity() as Slot;
        let hashes: Vec<_> =
            (0..slots).map(|_| u64::MAX - rng.u64(..24) - (rng.u64(..2) << 63)).collect();
        let mut model = vec![false; slots as usize];
        for _ in 0..5000 {
            let slot = rng.u32(..slots);
            let is_present = &mut model[slot as usize];
            if !*is_present && rng.u8(..8) > 0 {
                index.insert(hashes[slot as usize], slot);
                *is_present = true;
            } else if rng.u8(..4) == 0 {
                assert_eq!(index.remove(slot, |other| hashes[other as usize]), *is_present);
                *is_present = false;
            }
            for slot in 0..slots {
                let found = index.find(hashes[slot as usize], |other| other == slot);
                assert_eq!(found, model[slot as usize].then_some(slot));
            }
        }
    }
}
