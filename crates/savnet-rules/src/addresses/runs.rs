//! A value for each of some addresses of one family, as a sorted list of runs.
//!
//! The list is cut into chunks, so an edit moves few runs and a search reads few cache lines. A
//! `BTreeMap` would do the same job, but takes several searches for one edit. With a million
//! prefixes, its small nodes would be most of the cost.

use arrayvec::ArrayVec;

/// A chunk that grows past this many runs is split.
const CHUNK: usize = 128;

/// An address as a number. An IPv4 address takes a quarter of the room, and compares faster.
pub(super) trait Address: Copy + Ord + Into<u128> {
    /// The address must be of this family.
    fn from_bits(bits: u128) -> Self;
    /// The next address. The highest has none, and stays as it is.
    fn next(self) -> Self;
    /// The previous address. The lowest has none, and stays as it is.
    fn previous(self) -> Self;
}

macro_rules! address {
    ($number:ty) => {
        impl Address for $number {
            fn from_bits(bits: u128) -> Self {
                bits as Self
            }

            fn next(self) -> Self {
                self.saturating_add(1)
            }

            fn previous(self) -> Self {
                self.saturating_sub(1)
            }
        }
    };
}
address!(u32);
address!(u128);

/// The addresses from `first` to `last`, both included, which all have one value.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Run<A, V> {
    pub(super) first: A,
    pub(super) last: A,
    pub(super) value: V,
}

impl<A: Address, V> Run<A, V> {
    /// How many addresses the run has, modulo 2^128.
    fn size(&self) -> u128 {
        (self.last.into() - self.first.into()).wrapping_add(1)
    }
}

#[derive(Debug, Clone)]
struct Chunk<A, V> {
    /// The end of the last run. A search among the chunks reads only this.
    last: A,
    /// Never empty.
    runs: Vec<Run<A, V>>,
}

/// The place of a run, or the end of a chunk.
#[derive(Debug, Clone, Copy)]
struct Position {
    chunk: usize,
    run: usize,
}

/// Runs in order, which do not overlap. Neighbours with equal values are one run.
#[derive(Debug, Clone)]
pub(super) struct Runs<A, V> {
    chunks: Vec<Chunk<A, V>>,
    len: usize,
    size: u128,
}

impl<A, V> Default for Runs<A, V> {
    fn default() -> Self {
        Self { chunks: Vec::new(), len: 0, size: 0 }
    }
}

/// Equal lists may be cut into different chunks.
impl<A: Address, V: Copy + Eq> PartialEq for Runs<A, V> {
    fn eq(&self, other: &Self) -> bool {
        self.len == other.len && self.iter().eq(other.iter())
    }
}

impl<A: Address, V: Copy + Eq> Runs<A, V> {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// How many addresses have a value, modulo 2^128.
    pub(super) fn size(&self) -> u128 {
        self.size
    }

    pub(super) fn iter(&self) -> Iter<'_, A, V> {
        Iter { runs: [].iter(), chunks: self.chunks.iter() }
    }

    /// The runs that end at `address` or later.
    pub(super) fn iter_from(&self, address: A) -> Iter<'_, A, V> {
        self.iter_at(self.seek(address))
    }

    fn iter_at(&self, position: Position) -> Iter<'_, A, V> {
        let mut chunks = self.chunks[position.chunk..].iter();
        let runs = chunks.next().map_or(&[][..], |chunk| &chunk.runs[position.run..]);
        Iter { runs: runs.iter(), chunks }
    }

    /// The first run that ends at `address` or later. If there is none, `chunk` is past the last.
    fn seek(&self, address: A) -> Position {
        if self.chunks.last().is_none_or(|chunk| chunk.last < address) {
            return Position { chunk: self.chunks.len(), run: 0 };
        }
        let chunk = self.chunks.partition_point(|chunk| chunk.last < address);
        Position { chunk, run: self.chunks[chunk].runs.partition_point(|run| run.last < address) }
    }

    /// Adds a run without a search, if it lies after all others or only lengthens the last. Returns
    /// whether it did.
    pub(super) fn try_append(&mut self, new: Run<A, V>) -> bool {
        let Some(chunk) = self.chunks.last_mut() else {
            self.start_chunk(new);
            return true;
        };
        let is_full = chunk.runs.len() >= CHUNK;
        let end = chunk.runs.last_mut().expect("a chunk is never empty");
        if end.value == new.value && (end.first..=end.last.next()).contains(&new.first) {
            let old_size = end.size();
            end.last = end.last.max(new.last);
            chunk.last = end.last;
            self.size = self.size.wrapping_sub(old_size).wrapping_add(end.size());
        } else if new.first <= end.last {
            return false;
        } else if is_full {
            self.start_chunk(new);
        } else {
            chunk.runs.push(new);
            chunk.last = new.last;
            self.count_added(&new);
        }
        true
    }

    fn start_chunk(&mut self, run: Run<A, V>) {
        // Most sets have one run or a few, and a daemon holds tens of thousands of them.
        let mut runs = Vec::with_capacity(if self.chunks.is_empty() { 1 } else { CHUNK });
        runs.push(run);
        if self.chunks.is_empty() {
            self.chunks.reserve_exact(1);
        }
        self.chunks.push(Chunk { last: run.last, runs });
        self.count_added(&run);
    }

    fn count_added(&mut self, run: &Run<A, V>) {
        self.len += 1;
        self.size = self.size.wrapping_add(run.size());
    }

    /// Gives the addresses from `first` to `last` a value, or takes theirs away.
    pub(super) fn set(&mut self, first: A, last: A, value: Option<V>) {
        let new = value.map(|value| Run { first, last, value });
        if new.is_some_and(|run| self.try_append(run)) {
            return;
        }
        // The runs that only touch the new one are replaced too, since they may join it.
        let start = self.seek(first.previous());
        let mut head = None;
        let mut tail = None;
        let mut old_count = 0;
        let mut old_size = 0_u128;
        for run in self.iter_at(start).take_while(|run| run.first <= last.next()) {
            head.get_or_insert(run);
            tail = Some(run);
            old_count += 1;
            old_size = old_size.wrapping_add(run.size());
        }
        if old_count == 0 && new.is_none() {
            return;
        }

        // The parts of the old runs that reach beyond the new one keep their values.
        let before = head.filter(|run| run.first < first);
        let before = before.map(|run| Run { last: first.previous(), ..run });
        let after = tail.filter(|run| run.last > last).map(|run| Run { first: last.next(), ..run });

        let mut replacement = ArrayVec::<Run<A, V>, 3>::new();
        for run in [before, new, after].into_iter().flatten() {
            match replacement.last_mut() {
                Some(left) if new.is_some() && left.value == run.value => left.last = run.last,
                _ => replacement.push(run),
            }
        }
        self.len -= old_count;
        self.size = self.size.wrapping_sub(old_size);
        for run in &replacement {
            self.count_added(run);
        }
        self.replace(start, old_count, &replacement);
    }

    /// Puts `new` in the place of the `count` runs from `start` on.
    fn replace(&mut self, start: Position, count: usize, new: &[Run<A, V>]) {
        let runs = &mut self.chunks[start.chunk].runs;
        let in_first_chunk = count.min(runs.len() - start.run);
        let overwritten = in_first_chunk.min(new.len());
        let rest = start.run + overwritten;
        runs[start.run..rest].copy_from_slice(&new[..overwritten]);
        runs.drain(rest..start.run + in_first_chunk);
        for (offset, &run) in new[overwritten..].iter().enumerate() {
            runs.insert(rest + offset, run);
        }

        // The rest of the old runs lie in later chunks.
        let mut remaining = count - in_first_chunk;
        if remaining > 0 {
            let mut end = start.chunk + 1;
            while remaining > 0 && remaining >= self.chunks[end].runs.len() {
                remaining -= self.chunks[end].runs.len();
                end += 1;
            }
            if remaining > 0 {
                self.chunks[end].runs.drain(..remaining);
            }
            self.chunks.drain(start.chunk + 1..end);
        }
        self.rebalance(start.chunk);
    }

    /// Keeps an edited chunk between a quarter full and full, as far as its neighbour allows.
    fn rebalance(&mut self, index: usize) {
        if self.chunks[index].runs.len() < CHUNK / 4 && index + 1 < self.chunks.len() {
            let next = self.chunks.remove(index + 1);
            self.chunks[index].runs.extend(next.runs);
        }
        let runs = &mut self.chunks[index].runs;
        let Some(&Run { last, .. }) = runs.last() else {
            self.chunks.remove(index);
            return;
        };
        if runs.len() <= CHUNK {
            self.chunks[index].last = last;
            return;
        }
        let upper_half = runs.split_off(runs.len() / 2);
        runs.shrink_to(CHUNK);
        self.chunks[index].last = runs[runs.len() - 1].last;
        self.chunks.insert(index + 1, Chunk { last, runs: upper_half });
    }
}

pub(super) struct Iter<'a, A, V> {
    runs: std::slice::Iter<'a, Run<A, V>>,
    chunks: std::slice::Iter<'a, Chunk<A, V>>,
}

impl<A: Copy, V: Copy> Iterator for Iter<'_, A, V> {
    type Item = Run<A, V>;

    fn next(&mut self) -> Option<Self::Item> {
        if let Some(&run) = self.runs.next() {
            return Some(run);
        }
        self.runs = self.chunks.next()?.runs.iter();
        self.runs.next().copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// There are enough runs for a dozen chunks, and some edits span several.
    #[test]
    fn edits_across_chunks_equal_an_array() {
        const ADDRESSES: u32 = 4000;
        let mut rng = fastrand::Rng::with_seed(1);
        let mut runs = Runs::<u32, u8>::default();
        let mut model = vec![None; ADDRESSES as usize];
        let mut most_chunks = 0;
        for step in 0..30_000 {
            let longest = if step % 1500 == 0 { ADDRESSES } else { 3 };
            let first = rng.u32(..ADDRESSES);
            let last = (first + rng.u32(..longest)).min(ADDRESSES - 1);
            let value = Some(rng.u8(..3)).filter(|&value| value > 0);
            runs.set(first, last, value);
            model[first as usize..=last as usize].fill(value);
            most_chunks = most_chunks.max(runs.chunks.len());
            if step % 50 > 0 {
                continue;
            }
            let mut expected = Vec::new();
            let mut first = 0;
            for equal in model.chunk_by(PartialEq::eq) {
                let last = first + equal.len() as u32 - 1;
                expected.extend(equal[0].map(|value| Run { first, last, value }));
                first = last + 1;
            }
            assert_eq!(runs.iter().collect::<Vec<_>>(), expected);
            assert_eq!(runs.len(), expected.len());
            assert_eq!(runs.size(), model.iter().flatten().count() as u128);
            let address = rng.u32(..ADDRESSES);
            assert!(
                runs.iter_from(address).eq(expected.into_iter().filter(|run| run.last >= address))
            );
        }
        assert!(most_chunks > 8, "{most_chunks}");
    }
}
