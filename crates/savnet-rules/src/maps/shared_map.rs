//! A B+ tree whose nodes are copied when they are first changed after a clone.
//!
//! The persistent maps of other crates cannot resume a comparison at a key, which is how a large
//! change is worked off in slices.

use std::cmp::Ordering;
use std::fmt;
use std::sync::Arc;

use smallvec::SmallVec;

/// The most entries or children of a node.
const WIDTH: usize = 64;
/// A node's memory grows by this many at a time, so that little of it is idle.
const GROWTH: usize = 8;

/// Each child of a branch has a bound. The child's own keys are at least that bound, and the keys of
/// the child before it are less.
type Children<K, V> = [(K, Node<K, V>)];

#[derive(Clone)]
enum Node<K, V> {
    Leaf(Arc<Vec<(K, V)>>),
    Branch(Arc<Vec<(K, Node<K, V>)>>),
}

/// Whether a node is the last on its level of the tree.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    Last,
    Inner,
}

/// A clone takes constant time.
///
/// Searches take a test, `is_before`, which must hold for all keys up to some point and no others.
#[derive(Clone)]
pub(crate) struct SharedMap<K, V> {
    root: Node<K, V>,
    len: usize,
}

impl<K, V> Default for SharedMap<K, V> {
    fn default() -> Self {
        Self { root: Node::Leaf(Arc::default()), len: 0 }
    }
}

impl<K, V> fmt::Debug for SharedMap<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SharedMap").field("len", &self.len).finish_non_exhaustive()
    }
}

impl<K: Ord + Copy, V: Clone> SharedMap<K, V> {
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// Whether the two are known to be equal without a look at their entries.
    pub(crate) fn is_copy_of(&self, other: &Self) -> bool {
        self.root.is_copy_of(&other.root) || self.len + other.len == 0
    }

    pub(crate) fn get(&self, key: K) -> Option<&V> {
        let (found, value) = self.last(|other| *other <= key)?;
        (*found == key).then_some(value)
    }

    /// Replaces a key's value by what `change` makes of it. `None` stands for no entry. Returns
    /// whether an entry came or went.
    pub(crate) fn update(&mut self, key: K, change: impl FnOnce(Option<&V>) -> Option<V>) -> bool {
        let before = self.len;
        let counted = |old: Option<&V>| {
            let new = change(old);
            self.len = before + usize::from(new.is_some()) - usize::from(old.is_some());
            new
        };
        // The tree gains a level when its root splits, and loses one when its root has one child.
        if let Some(right) = self.root.update(key, counted, Place::Last) {
            let children = [self.root.clone(), right].map(|node| (node.first_key(), node));
            self.root = Node::Branch(Arc::new(children.into()));
        }
        while let Node::Branch(children) = &self.root
            && children.len() < 2
        {
            self.root = children.first().map_or(Self::default().root, |(_, only)| only.clone());
        }
        self.len != before
    }

    /// The last entry whose key passes the test.
    pub(crate) fn last(&self, is_before: impl Fn(&K) -> bool) -> Option<&(K, V)> {
        self.root.last(&is_before)
    }

    /// In order, from the first key that fails the test.
    pub(crate) fn after(&self, is_before: impl Fn(&K) -> bool) -> Iter<'_, K, V> {
        let mut node = &self.root;
        let mut unvisited = SmallVec::new();
        loop {
            match node {
                Node::Branch(children) => {
                    let at = count_before(children, &is_before).saturating_sub(1);
                    unvisited.push(&children[at + 1..]);
                    node = &children[at].1;
                }
                Node::Leaf(entries) => {
                    let at = count_before(entries, &is_before);
                    return Iter { entries: &entries[at..], unvisited };
                }
            }
        }
    }

    pub(crate) fn iter(&self) -> Iter<'_, K, V> {
        self.after(|_| false)
    }

    /// The keys that only one map has, or whose values differ. They start as in [`after`](Self::after).
    pub(crate) fn differences<'a, F: Fn(&K) -> bool>(
        &'a self,
        other: &'a Self,
        is_before: F,
    ) -> impl Iterator<Item = K> + use<'a, K, V, F>
    where
        V: PartialEq,
    {
        let mut ours = self.after(&is_before);
        let mut theirs = other.after(&is_before);
        std::iter::from_fn(move || {
            loop {
                ours.skip_shared(&mut theirs);
                let order = match (ours.peek(), theirs.peek()) {
                    (Some((our_key, _)), Some((their_key, _))) => our_key.cmp(their_key),
                    (Some(_), None) => Ordering::Less,
                    (None, Some(_)) => Ordering::Greater,
                    (None, None) => return None,
                };
                let our_entry = if order.is_le() { ours.next() } else { None };
                let their_entry = if order.is_ge() { theirs.next() } else { None };
                if our_entry != their_entry {
                    return our_entry.or(their_entry).map(|(key, _)| *key);
                }
            }
        })
    }
}

/// How many items pass the test. A binary search would wait for one cache miss after another, while
/// the reads of each of these two passes overlap.
fn count_before<K, T>(items: &[(K, T)], is_before: impl Fn(&K) -> bool) -> usize {
    const STRIDE: usize = 8;
    let (strides, _) = items.as_chunks::<STRIDE>();
    let passed = STRIDE * strides.iter().filter(|stride| is_before(&stride[STRIDE - 1].0)).count();
    passed + items[passed..].iter().take(STRIDE - 1).filter(|(key, _)| is_before(key)).count()
}

/// Returns the upper part of a node that had to be split. The last node of a tree stays full, so
/// that keys which come in order fill their nodes.
fn insert<T>(items: &mut Vec<T>, at: usize, item: T, place: Place) -> Option<Vec<T>> {
    if items.len() < WIDTH {
        if items.len() == items.capacity() {
            items.reserve_exact(GROWTH);
        }
        items.insert(at, item);
        return None;
    }
    if place == Place::Last && at == WIDTH {
        return Some(vec![item]);
    }
    let mut upper = items.split_off(WIDTH / 2);
    items.shrink_to(WIDTH / 2 + GROWTH);
    match at.checked_sub(WIDTH / 2) {
        Some(at) => insert(&mut upper, at, item, Place::Inner),
        None => insert(items, at, item, Place::Inner),
    };
    Some(upper)
}

impl<K: Ord + Copy, V: Clone> Node<K, V> {
    fn len(&self) -> usize {
        match self {
            Self::Leaf(entries) => entries.len(),
            Self::Branch(children) => children.len(),
        }
    }

    fn height(&self) -> usize {
        match self {
            Self::Leaf(_) => 0,
            Self::Branch(children) => 1 + children[0].1.height(),
        }
    }

    /// The node must not be empty, and only the root of an empty map is.
    fn first_key(&self) -> K {
        match self {
            Self::Leaf(entries) => entries[0].0,
            Self::Branch(children) => children[0].0,
        }
    }

    fn is_copy_of(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Leaf(a), Self::Leaf(b)) => Arc::ptr_eq(a, b),
            (Self::Branch(a), Self::Branch(b)) => Arc::ptr_eq(a, b),
            _ => false,
        }
    }

    fn last(&self, is_before: &impl Fn(&K) -> bool) -> Option<&(K, V)> {
        match self {
            Self::Leaf(entries) => entries[..count_before(entries, is_before)].last(),
            Self::Branch(children) => {
                let candidates = &children[..count_before(children, is_before)];
                candidates.iter().rev().find_map(|(_, child)| child.last(is_before))
            }
        }
    }

    /// Returns a new sibling if the node was split.
    fn update(
        &mut self,
        key: K,
        change: impl FnOnce(Option<&V>) -> Option<V>,
        place: Place,
    ) -> Option<Self> {
        match self {
            Self::Leaf(entries) => {
                let at = count_before(entries, |other| *other < key);
                let old = entries.get(at).filter(|(found, _)| *found == key);
                let exists = old.is_some();
                match change(old.map(|(_, value)| value)) {
                    Some(value) if exists => Arc::make_mut(entries)[at].1 = value,
                    Some(value) => {
                        let upper = insert(Arc::make_mut(entries), at, (key, value), place)?;
                        return Some(Self::Leaf(upper.into()));
                    }
                    None if exists => {
                        Arc::make_mut(entries).remove(at);
                    }
                    None => {}
                }
                None
            }
            Self::Branch(children) => {
                let children = Arc::make_mut(children);
                let at = count_before(children, |bound| *bound <= key).saturating_sub(1);
                let child_place = if at + 1 == children.len() { place } else { Place::Inner };
                let (bound, child) = &mut children[at];
                *bound = key.min(*bound);
                let old_len = child.len();
                if let Some(sibling) = child.update(key, change, child_place) {
                    let upper = insert(children, at + 1, (sibling.first_key(), sibling), place)?;
                    return Some(Self::Branch(upper.into()));
                }
                if child.len() < old_len && child.len() < WIDTH / 4 {
                    Self::join_to_neighbor(children, at);
                }
                None
            }
        }
    }

    /// Removes a child that has become small, if a neighbour has room for its content.
    fn join_to_neighbor(children: &mut Vec<(K, Self)>, at: usize) {
        if children[at].1.len() == 0 {
            children.remove(at);
            return;
        }
        let left = at.saturating_sub(1);
        let [(_, lower), (_, upper), ..] = &mut children[left..] else { return };
        if lower.len() + upper.len() > WIDTH {
            return;
        }
        match (lower, upper) {
            (Self::Leaf(a), Self::Leaf(b)) => *a = [&a[..], b].concat().into(),
            (Self::Branch(a), Self::Branch(b)) => *a = [&a[..], b].concat().into(),
            _ => return,
        }
        children.remove(left + 1);
    }
}

pub(crate) struct Iter<'a, K, V> {
    /// The rest of the present leaf.
    entries: &'a [(K, V)],
    /// The rest of each branch above it, the root's first.
    unvisited: SmallVec<[&'a Children<K, V>; 4]>,
}

impl<'a, K: Ord + Copy, V: Clone> Iter<'a, K, V> {
    /// The largest node that begins after the present leaf.
    fn next_node(&mut self) -> Option<&'a Node<K, V>> {
        loop {
            match self.unvisited.last()? {
                [] => self.unvisited.pop(),
                [(_, node), ..] => return Some(node),
            };
        }
    }

    fn take_node(&mut self) -> Option<&'a Node<K, V>> {
        let node = self.next_node()?;
        self.unvisited.last_mut()?.split_off_first();
        Some(node)
    }

    fn enter_node(&mut self) -> Option<()> {
        match self.take_node()? {
            Node::Leaf(entries) => self.entries = entries,
            Node::Branch(children) => self.unvisited.push(children),
        }
        Some(())
    }

    fn peek(&mut self) -> Option<&'a (K, V)> {
        while self.entries.is_empty() {
            self.enter_node()?;
        }
        self.entries.first()
    }

    /// If both are between two leaves, moves them past the nodes that their maps share.
    fn skip_shared(&mut self, other: &mut Self) {
        while self.entries.is_empty()
            && other.entries.is_empty()
            && let (Some(ours), Some(theirs)) = (self.next_node(), other.next_node())
        {
            if ours.is_copy_of(theirs) {
                self.take_node();
                other.take_node();
                continue;
            }
            let order = ours.height().cmp(&theirs.height());
            if order.is_ge() {
                self.enter_node();
            }
            if order.is_le() {
                other.enter_node();
            }
        }
    }
}

impl<'a, K: Ord + Copy, V: Clone> Iterator for Iter<'a, K, V> {
    type Item = &'a (K, V);

    fn next(&mut self) -> Option<Self::Item> {
        self.peek()?;
        self.entries.split_off_first()
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::collections::{BTreeMap, BTreeSet};

    use super::*;

    #[test]
    fn a_map_and_its_earlier_copies_equal_their_models() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut map = SharedMap::default();
        let mut model = BTreeMap::new();
        for round in 0..120 {
            let old_map = map.clone();
            let old_model = model.clone();
            // Runs of keys in either order fill whole branches, and empty them again.
            let first = rng.u16(..);
            let step = rng.choice([1, 3, u16::MAX, 257]).unwrap();
            let count = rng.choice([3, 100, 30_000]).unwrap();
            let removes = rng.bool();
            let count = if round % 40 == 39 { u16::MAX } else { count };
            for key in (0..=count).map(|n| first.wrapping_add(n.wrapping_mul(step))) {
                let value = (!removes).then(|| rng.u8(..2));
                let old = match value {
                    Some(value) => model.insert(key, value),
                    None => model.remove(&key),
                };
                assert_eq!(map.update(key, |_| value), old.is_some() != value.is_some());
            }
            for (map, model) in [(&map, &model), (&old_map, &old_model)] {
                assert!(map.iter().map(|(key, value)| (key, value)).eq(model));
                assert_eq!(map.len(), model.len());
            }
            let from = rng.u16(..) >> rng.u8(..16);
            let keys: BTreeSet<_> = model.keys().chain(old_model.keys()).copied().collect();
            let differing = keys.range(from..).filter(|key| model.get(key) != old_model.get(key));
            assert!(map.differences(&old_map, |key| *key < from).eq(differing.copied()));
            for key in (0..50).map(|_| rng.u16(..)) {
                let last = map.last(|other| *other <= key).map(|(key, value)| (key, value));
                assert_eq!(last, model.range(..=key).next_back());
                assert_eq!(map.get(key), model.get(&key));
            }
        }
    }

    #[test]
    fn a_comparison_looks_only_near_the_changes() {
        #[derive(Clone)]
        struct Counted<'a>(&'a Cell<usize>);
        impl PartialEq for Counted<'_> {
            fn eq(&self, _: &Self) -> bool {
                self.0.set(self.0.get() + 1);
                true
            }
        }
        let looks = Cell::new(0);
        let mut map = SharedMap::default();
        for key in 0..100_000 {
            map.update(2 * key, |_| Some(Counted(&looks)));
        }
        let old = map.clone();
        map.update(50_001, |_| Some(Counted(&looks)));
        map.update(150_014, |_| None);
        assert!(map.differences(&old, |_| false).eq([50_001, 150_014]));
        assert!(looks.get() <= 6 * WIDTH, "it compared {} values", looks.get());
    }
}
