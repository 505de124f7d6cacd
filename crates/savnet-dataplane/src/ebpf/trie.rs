//! Sets of addresses as multibit tries in one array of 64-bit cells, in the manner of Poptrie.
//!
//! A trie starts with a table indexed by the address's first bits: none for a short list, more for
//! a long one. A node decides six more bits, in three cells: which of its 64 slots have a child,
//! which of the others are in the set, and where the children lie side by side.
//!
//! An entry of the table is a node's index under the mark [`INDIRECT`], or else it is itself the
//! bitmap of a node without children. So a long list of IPv4 /24s takes one read in 2 MiB.
//!
//! Nodes never change. An update writes new nodes, and then stores one entry of the table, so no
//! packet sees half of it. Cells are used again only after their interface has gone.

use std::collections::BTreeMap;
use std::ops::Range as CellRange;

use savnet_codec::Afi;
use savnet_rules::{AddrSet, Span};

use super::abi::{INDIRECT, NODE_CELLS, ROOT_BUCKETS_SHIFT, ROOT_TABLE_SHIFT, STRIDE};

/// The most bits that index a table.
const WIDEST_TABLE: u32 = 18;

/// From the lowest bit: 8 bits for how many bits index a trie's table, 32 for where that table
/// starts, and 24 for how many buckets of [shortcuts](super::shortcuts) lie before it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Root(pub(super) u64);

impl Root {
    pub(super) const MOST_BUCKETS: usize = (1 << 24) - 1;

    fn bits(self) -> u32 {
        (self.0 & 63) as u32
    }

    pub(super) fn table(self) -> usize {
        (self.0 >> ROOT_TABLE_SHIFT) as u32 as usize
    }

    pub(super) fn with_buckets(self, buckets: usize) -> Self {
        Self(self.0 | (buckets as u64) << ROOT_BUCKETS_SHIFT)
    }

    /// Whether the trie was made for a much shorter list.
    pub(super) fn is_outgrown(self, spans: usize) -> bool {
        table_bits(spans / 2) > self.bits()
    }
}

/// How many bits index the table. They are a multiple of the stride, so that /24 and /48 end a node.
/// The table takes at most 128 bytes a span.
pub(super) fn table_bits(spans: usize) -> u32 {
    match spans {
        0..256 => 0,
        256..16_384 => 12,
        _ => WIDEST_TABLE,
    }
}

/// A span whose addresses are shifted to the top of 128 bits, so that both families are walked alike.
#[derive(Debug, Clone, Copy)]
struct Range {
    first: u128,
    last: u128,
}

fn padding(afi: Afi) -> u32 {
    128 - u32::from(afi.bits())
}

fn widen(span: Span) -> Range {
    let shift = padding(span.afi());
    Range { first: span.first() << shift, last: span.last() << shift | ((1 << shift) - 1) }
}

fn narrow(afi: Afi, Range { first, last }: Range) -> Span {
    Span::new(afi, first >> padding(afi), last >> padding(afi)).expect("the range is in order")
}

/// The addresses that start with the same `len` bits as `first`.
#[derive(Debug, Clone, Copy)]
struct Block {
    first: u128,
    len: u32,
}

impl Block {
    const ALL: Self = Self { first: 0, len: 0 };

    fn range(self) -> Range {
        Range { first: self.first, last: self.first | u128::MAX.checked_shr(self.len).unwrap_or(0) }
    }

    /// Which part an address is in, if the block is cut by the next `bits`. Bits past the address's end are 0.
    fn index(self, address: u128, bits: u32) -> usize {
        (address << self.len).checked_shr(128 - bits).unwrap_or(0) as usize
    }

    fn part(self, index: usize, bits: u32) -> Self {
        let offset = (index as u128).checked_shl(128 - bits).unwrap_or(0) >> self.len;
        Self { first: self.first | offset, len: (self.len + bits).min(128) }
    }

    /// The parts that a range overlaps.
    fn indices(self, range: Range, bits: u32) -> std::ops::RangeInclusive<usize> {
        let own = self.range();
        self.index(range.first.max(own.first), bits)..=self.index(range.last.min(own.last), bits)
    }
}

/// A block that is cut into 64 slots. Each bitmap has one bit per slot.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Node {
    /// The slots that have a child.
    with_child: u64,
    /// Which of the other slots are in the set.
    members: u64,
    /// The index of the first child's cells. The other children follow it.
    first_child: u64,
}

impl Node {
    const EMPTY: Self = Self::leaf(0);
    const FULL: Self = Self::leaf(u64::MAX);

    const fn leaf(members: u64) -> Self {
        Self { with_child: 0, members, first_child: 0 }
    }

    /// `cell` reads the cell with an index.
    fn at(index: u64, cell: impl Fn(usize) -> u64) -> Self {
        let index = index as usize;
        Self { with_child: cell(index), members: cell(index + 1), first_child: cell(index + 2) }
    }

    fn of_entry(entry: u64, cell: impl Fn(usize) -> u64) -> Self {
        if entry >> 32 == INDIRECT {
            Self::at(entry & 0xFFFF_FFFF, cell)
        } else {
            Self::leaf(entry)
        }
    }

    fn cells(self) -> [u64; NODE_CELLS] {
        [self.with_child, self.members, self.first_child]
    }

    /// The entry of a table that holds this node itself, if the node fits into one.
    fn as_entry(self) -> Option<u64> {
        let fits = self.with_child == 0 && self.members >> 32 != INDIRECT;
        fits.then_some(self.members)
    }

    /// The node of each slot. A slot without a child is empty or full.
    fn children(self, cell: impl Fn(usize) -> u64) -> [Self; 64] {
        let mut next_child = self.first_child;
        std::array::from_fn(|slot| {
            if self.with_child >> slot & 1 != 0 {
                let child = Self::at(next_child, &cell);
                next_child += NODE_CELLS as u64;
                child
            } else if self.members >> slot & 1 != 0 {
                Self::FULL
            } else {
                Self::EMPTY
            }
        })
    }
}

/// Cells that lie side by side.
pub(super) type Run = CellRange<usize>;

/// The daemon's copy of the cells.
#[derive(Debug)]
pub(super) struct Cells {
    cells: Vec<u64>,
    /// How many of the cells the kernel has.
    published: usize,
    /// The published cells that have changed since they were published, in the order of the changes.
    stored: Vec<usize>,
    /// The runs that were handed out since this was last emptied, up to a limit.
    pub(super) allocated: Vec<Run>,
    /// By length: where the runs start that no packet reads any more.
    free: BTreeMap<usize, Vec<usize>>,
}

impl Default for Cells {
    fn default() -> Self {
        // Cell 0 is the table of an empty set, to which a port leads before it is filled.
        Self {
            cells: vec![0],
            published: 0,
            stored: Vec::new(),
            allocated: Vec::new(),
            free: BTreeMap::new(),
        }
    }
}

impl Cells {
    /// The most runs of one interface that are remembered, and so can be used again.
    pub(super) const MOST_RUNS: usize = 256;

    pub(super) fn len(&self) -> usize {
        self.cells.len()
    }

    pub(super) fn get(&self, index: usize) -> u64 {
        self.cells[index]
    }

    pub(super) fn store(&mut self, index: usize, value: u64) {
        let old = std::mem::replace(&mut self.cells[index], value);
        if old != value && index < self.published {
            self.stored.push(index);
        }
    }

    /// Gives `set` what the kernel is missing: new cells first, and then the cells that lead to them.
    pub(super) fn publish(&mut self, mut set: impl FnMut(usize, u64)) {
        let new = self.published..self.cells.len();
        self.published = self.cells.len();
        for index in new.chain(self.stored.drain(..)) {
            set(index, self.cells[index]);
        }
    }

    pub(super) fn release(&mut self, run: Run) {
        self.free.entry(run.len()).or_default().push(run.start);
    }

    fn allocate(&mut self, content: &[u64]) -> usize {
        let reused = self.free.get_mut(&content.len()).and_then(Vec::pop);
        let start = reused.unwrap_or(self.cells.len());
        if reused.is_some() {
            for (index, &value) in (start..).zip(content) {
                self.store(index, value);
            }
        } else {
            self.cells.extend(content);
        }
        if self.allocated.len() < Self::MOST_RUNS {
            self.allocated.push(start..start + content.len());
        }
        start
    }

    /// Appends zeros, and returns where they start.
    pub(super) fn reserve_aligned(&mut self, len: usize, alignment: usize) -> usize {
        let start = self.cells.len().next_multiple_of(alignment);
        self.cells.resize(start + len, 0);
        start
    }

    /// What a table would have for the node that is `depth` bits along an address's upper half.
    pub(super) fn entry_at(&self, root: Root, high: u64, depth: u32) -> u64 {
        let mut entry = self.cells[root.table() + (high >> (64 - root.bits())) as usize];
        for decided in (root.bits()..depth).step_by(STRIDE as usize) {
            let Node { with_child, members, first_child } =
                Node::of_entry(entry, |index| self.cells[index]);
            let slot = 1 << (high << decided >> (64 - STRIDE));
            if with_child & slot == 0 {
                return if members & slot == 0 { 0 } else { u64::MAX };
            }
            let earlier = (with_child & (slot - 1)).count_ones();
            entry = INDIRECT << 32 | (first_child + NODE_CELLS as u64 * u64::from(earlier));
        }
        Node::of_entry(entry, |index| self.cells[index]).as_entry().unwrap_or(entry)
    }

    pub(super) fn build(&mut self, set: &AddrSet, afi: Afi) -> Root {
        let ranges: Vec<_> = set.within(Span::all(afi)).map(widen).collect();
        let bits = table_bits(ranges.len());
        let table =
            if bits == 0 { self.allocate(&[0]) } else { self.reserve_aligned(1 << bits, 1) };
        self.each_part(Block::ALL, bits, &ranges, |cells, index, node| {
            let entry = cells.entry(node);
            cells.store(table + index, entry);
        });
        Root((table as u64) << ROOT_TABLE_SHIFT | u64::from(bits))
    }

    /// Makes a trie equal to `set`, from which it differs only within `touched`.
    pub(super) fn update(&mut self, root: Root, set: &AddrSet, touched: &AddrSet, afi: Afi) {
        let indices = touched
            .within(Span::all(afi))
            .flat_map(|span| Block::ALL.indices(widen(span), root.bits()));
        let mut previous = None;
        for index in indices {
            // Neighbouring spans can share an entry.
            if previous == Some(index) {
                continue;
            }
            previous = Some(index);
            let place = root.table() + index;
            let old = Node::of_entry(self.cells[place], |index| self.cells[index]);
            let new = self.revise(old, Block::ALL.part(index, root.bits()), set, touched, afi);
            let entry = self.entry(new);
            self.store(place, entry);
        }
    }

    fn entry(&mut self, node: Node) -> u64 {
        node.as_entry().unwrap_or_else(|| INDIRECT << 32 | self.allocate(&node.cells()) as u64)
    }

    /// Makes the node of each part of `block` that `ranges` overlap, and gives it to `found`. Every range
    /// must overlap `block`.
    fn each_part(
        &mut self,
        block: Block,
        bits: u32,
        mut ranges: &[Range],
        mut found: impl FnMut(&mut Self, usize, Node),
    ) {
        let mut next = 0;
        while let Some(&range) = ranges.first() {
            let indices = block.indices(range, bits);
            let index = next.max(*indices.start());
            if index > *indices.end() {
                ranges = &ranges[1..];
                continue;
            }
            let part = block.part(index, bits);
            let inside = ranges.iter().take_while(|range| range.first <= part.range().last).count();
            let node = self.node(part, &ranges[..inside]);
            found(self, index, node);
            // The last range inside may reach into the next part.
            ranges = &ranges[inside - 1..];
            next = index + 1;
        }
    }

    fn node(&mut self, block: Block, ranges: &[Range]) -> Node {
        let Range { first, last } = block.range();
        match ranges {
            [] => Node::EMPTY,
            [only] if only.first <= first && only.last >= last => Node::FULL,
            _ => {
                let mut slots = Slots::default();
                self.each_part(block, STRIDE, ranges, |_, slot, node| slots.push(slot, node));
                self.join(slots)
            }
        }
    }

    /// Returns the node for `block`. It shares the old node's children that `touched` does not overlap.
    fn revise(
        &mut self,
        old: Node,
        block: Block,
        set: &AddrSet,
        touched: &AddrSet,
        afi: Afi,
    ) -> Node {
        let window = narrow(afi, block.range());
        if old.with_child == 0 || touched.contains(window) {
            return self.node(block, &set.within(window).map(widen).collect::<Vec<_>>());
        }
        let touched_slots = touched
            .within(window)
            .flat_map(|span| block.indices(widen(span), STRIDE))
            .fold(0_u64, |mask, slot| mask | 1 << slot);
        let mut slots = Slots::default();
        for (slot, mut child) in old.children(|index| self.cells[index]).into_iter().enumerate() {
            if touched_slots >> slot & 1 != 0 {
                child = self.revise(child, block.part(slot, STRIDE), set, touched, afi);
            }
            slots.push(slot, child);
        }
        self.join(slots)
    }

    fn join(&mut self, Slots { with_child, members, children }: Slots) -> Node {
        let first_child =
            if children.is_empty() { 0 } else { self.allocate(children.as_flattened()) };
        Node { with_child, members, first_child: first_child as u64 }
    }
}

/// A node in the making.
#[derive(Default)]
struct Slots {
    with_child: u64,
    members: u64,
    children: Vec<[u64; NODE_CELLS]>,
}

impl Slots {
    fn push(&mut self, slot: usize, node: Node) {
        match node {
            Node::EMPTY => {}
            Node::FULL => self.members |= 1 << slot,
            _ => {
                self.with_child |= 1 << slot;
                self.children.push(node.cells());
            }
        }
    }
}

/// The spans of a trie, in order and perhaps adjacent.
pub(super) fn read(root: Root, afi: Afi, cell: &impl Fn(usize) -> u64) -> Vec<Span> {
    fn walk(
        node: Node,
        block: Block,
        afi: Afi,
        cell: &impl Fn(usize) -> u64,
        spans: &mut Vec<Span>,
    ) {
        match node {
            Node::EMPTY => {}
            _ if node == Node::FULL || block.len >= afi.bits().into() => {
                spans.push(narrow(afi, block.range()))
            }
            _ => {
                for (slot, child) in node.children(cell).into_iter().enumerate() {
                    walk(child, block.part(slot, STRIDE), afi, cell, spans);
                }
            }
        }
    }

    let mut spans = Vec::new();
    let bits = root.bits().min(WIDEST_TABLE);
    for index in 0..1 << bits {
        let node = Node::of_entry(cell(root.table() + index), cell);
        walk(node, Block::ALL.part(index, bits), afi, cell, &mut spans);
    }
    spans
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bitmap_that_looks_like_an_index_is_not_taken_for_one() {
        let slots = (32..64).filter(|slot| INDIRECT << 32 >> slot & 1 != 0);
        let set: AddrSet =
            slots.map(|slot| narrow(Afi::Ipv4, Block::ALL.part(slot, STRIDE).range())).collect();
        let mut cells = Cells::default();
        let root = cells.build(&set, Afi::Ipv4);
        assert_eq!(
            read(root, Afi::Ipv4, &|index| cells.cells[index]).into_iter().collect::<AddrSet>(),
            set
        );
    }

    #[test]
    fn a_trie_equals_its_set_after_every_update_and_no_node_ever_changes() {
        let mut rng = fastrand::Rng::with_seed(1);
        for (afi, spans) in
            Afi::ALL.into_iter().flat_map(|afi| [0, 300, 17_000].map(|spans| (afi, spans)))
        {
            let top = Span::all(afi).last();
            let mut set: AddrSet = (0..spans)
                .filter_map(|n| Span::new(afi, top / 3 + 5 * n, top / 3 + 5 * n + 1))
                .collect();
            let mut cells = Cells::default();
            let root = cells.build(&set, afi);
            for _ in 0..if spans > 1000 { 10 } else { 200 } {
                let first = rng.choice([0, top / 3, top - 300]).unwrap() + rng.u128(..300);
                let len = if rng.u8(..20) == 0 { top >> rng.u32(..32) } else { rng.u128(..70) };
                let span = Span::new(afi, first, first.saturating_add(len).min(top)).unwrap();
                if rng.bool() {
                    set.insert(span)
                } else {
                    set.remove(span)
                }

                cells.publish(|_, _| {});
                let mut before = cells.cells.clone();
                cells.update(root, &set, &[span].into_iter().collect(), afi);
                let table = root.table()..root.table() + (1 << root.bits());
                before[table.clone()].copy_from_slice(&cells.cells[table]);
                assert!(cells.cells.starts_with(&before));
                assert_eq!(
                    read(root, afi, &|index| cells.cells[index]).into_iter().collect::<AddrSet>(),
                    set
                );
            }
        }
    }
}
