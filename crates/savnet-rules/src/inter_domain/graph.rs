//! Relations between ASes, and the ASes that can be reached by them from some roots.

use std::collections::VecDeque;

use hashbrown::HashMap;
use savnet_codec::Asn;

use crate::count::Step;
use crate::maps::SharedMap;

/// Directed edges, each with how many records or paths show it.
#[derive(Debug, Default)]
pub(crate) struct Graph {
    forward: SharedMap<(Asn, Asn), u32>,
    backward: SharedMap<(Asn, Asn), ()>,
    /// The edges that came or went since this list was last emptied.
    pub(crate) changed: Vec<(Asn, Asn)>,
}

/// The second halves of the keys whose first half is `asn`.
pub(crate) fn paired_with<T: Ord + Copy, V: Clone>(
    pairs: &SharedMap<(Asn, T), V>,
    asn: Asn,
) -> impl Iterator<Item = T> {
    let keys = pairs.after(move |key| key.0 < asn).map(|(key, _)| key);
    keys.take_while(move |key| key.0 == asn).map(|key| key.1)
}

impl Graph {
    /// AS 0 grants nothing, so no edge leaves it.
    pub(crate) fn count(&mut self, from: Asn, to: Asn, step: Step) {
        if from == Asn(0) {
            return;
        }
        let came_or_went = self.forward.update((from, to), |count| step.next(count));
        if came_or_went {
            self.backward.update((to, from), |_| (step == Step::Add).then_some(()));
            self.changed.push((from, to));
        }
    }
}

/// Some roots, and all ASes to which a graph leads from them. A change costs time in proportion to
/// the members that were reached through what changed.
#[derive(Debug, Default)]
pub(crate) struct Reach {
    roots: HashMap<Asn, u32>,
    /// Each member, with the member that brought it in, or with `None` for a root.
    members: HashMap<Asn, Option<Asn>>,
    /// The ASes that may have gained or lost their membership since the last `settle`.
    to_check: Vec<Asn>,
}

impl Reach {
    /// The result has no members before [`settle`](Self::settle).
    pub(crate) fn from_roots(roots: impl IntoIterator<Item = Asn>) -> Self {
        let mut reach = Self::default();
        for root in roots {
            reach.count_root(root, Step::Add);
        }
        reach
    }

    pub(crate) fn count_root(&mut self, asn: Asn, step: Step) {
        let came_or_went = step.apply_in(&mut self.roots, asn);
        if came_or_went {
            self.to_check.push(asn);
        }
    }

    /// Use this instead of [`count_root`](Self::count_root) if a root never has several reasons.
    pub(crate) fn set_root(&mut self, asn: Asn, is_root: bool) {
        if self.roots.contains_key(&asn) != is_root {
            self.count_root(asn, Step::of(is_root));
        }
    }

    pub(crate) fn roots(&self) -> impl Iterator<Item = Asn> {
        self.roots.keys().copied()
    }

    /// Call this for each edge of the graph that came or went.
    pub(crate) fn handle_edge(&mut self, from: Asn, to: Asn) {
        if self.contains(from) {
            self.to_check.push(to);
        }
    }

    pub(crate) fn contains(&self, asn: Asn) -> bool {
        self.members.contains_key(&asn)
    }

    /// In no order.
    pub(crate) fn members(&self) -> impl ExactSizeIterator<Item = Asn> {
        self.members.keys().copied()
    }

    /// Each step from a member back to a root: an AS, and the one that brought it in.
    pub(crate) fn trail(&self, asn: Asn) -> impl Iterator<Item = (Asn, Option<Asn>)> {
        let step = |asn| self.members.get(&asn).map(|&by| (asn, by));
        std::iter::successors(step(asn), move |&(_, by)| step(by?))
    }

    pub(crate) fn needs_settling(&self) -> bool {
        !self.to_check.is_empty()
    }

    /// Brings the members up to date, and returns the ASes that came or went.
    pub(crate) fn settle(&mut self, graph: &Graph) -> Vec<Asn> {
        let mut to_check = std::mem::take(&mut self.to_check);
        to_check.sort_unstable();
        to_check.dedup();
        let mut cut_off = Vec::new();
        for &asn in &to_check {
            if !self.is_supported(asn, graph) {
                self.cut(asn, graph, &mut cut_off);
            }
        }
        let mut changed = self.spread(to_check.iter().chain(&cut_off).copied(), graph);

        // An AS that was cut off and then reached in another way has not changed.
        cut_off.sort_unstable();
        changed.retain(|asn| cut_off.binary_search(asn).is_err());
        changed.extend(cut_off.into_iter().filter(|&asn| !self.contains(asn)));
        changed
    }

    /// False for a member that is no root and has lost the edge that brought it in. A member that has
    /// become a root is recorded as one.
    fn is_supported(&mut self, asn: Asn, graph: &Graph) -> bool {
        let Some(by) = self.members.get_mut(&asn) else { return true };
        if self.roots.contains_key(&asn) {
            *by = None;
            return true;
        }
        by.is_some_and(|by| graph.forward.get((by, asn)).is_some())
    }

    /// Removes a member, and all that it brought in.
    fn cut(&mut self, asn: Asn, graph: &Graph, cut_off: &mut Vec<Asn>) {
        let mut pending = vec![asn];
        while let Some(asn) = pending.pop() {
            self.members.remove(&asn);
            cut_off.push(asn);
            let brought_in = |next: &Asn| self.members.get(next) == Some(&Some(asn));
            pending.extend(paired_with(&graph.forward, asn).filter(brought_in));
        }
    }

    /// Adds the candidates that have a reason to be members, and all that they lead to.
    /// Returns what it added. Shorter chains come first.
    fn spread(&mut self, candidates: impl Iterator<Item = Asn>, graph: &Graph) -> Vec<Asn> {
        let mut queue = VecDeque::new();
        for asn in candidates.filter(|&asn| !self.contains(asn)) {
            if self.roots.contains_key(&asn) {
                queue.push_back((asn, None));
            } else if let Some(by) = paired_with(&graph.backward, asn).find(|&by| self.contains(by))
            {
                queue.push_back((asn, Some(by)));
            }
        }
        let mut added = Vec::new();
        while let Some((asn, by)) = queue.pop_front() {
            if self.members.try_insert(asn, by).is_ok() {
                added.push(asn);
                let new = paired_with(&graph.forward, asn).filter(|&next| !self.contains(next));
                queue.extend(new.map(|next| (next, Some(asn))));
            }
        }
        added
    }
}
