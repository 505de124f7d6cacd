//! The data plane: the way that every AS's packets take to one destination. It shares no code with
//! the control plane's simulation or with the rules.

use std::collections::BTreeMap;

use super::graph::{Graph, Node, scatter};

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Quirks {
    /// Routes stay off backup links. Packets still go up them.
    pub(super) held_back: bool,
    /// A customer of the destination that passes its route on to other providers and peers.
    pub(super) leaker: Option<Node>,
    /// An AS whose peers prefer its route to that of a customer of their own.
    pub(super) favourite: Option<Node>,
}

/// Each AS's next hop, which comes before it in `order`.
#[derive(Debug)]
pub(super) struct Tree {
    next: Vec<Option<Node>>,
    order: Vec<(Node, usize)>,
}

impl Tree {
    pub(super) fn towards(graph: &Graph, destination: Node, quirks: Quirks) -> Self {
        let mut tree = Self { next: vec![None; graph.len()], order: vec![(destination, 0)] };
        tree.next[destination] = Some(destination);
        if let Some(leaker) = quirks.leaker {
            tree.next[leaker] = Some(destination);
            tree.order.push((leaker, 1));
        }
        let favoured = |node| quirks.favourite.is_some_and(|it| graph.peers[it].contains(&node));
        tree.spread(&graph.providers, true, |from, to| {
            !(quirks.held_back && graph.is_backup(from, to) || favoured(to) && to != destination)
        });
        if let Some(&(favourite, len)) = tree.order.iter().find(|it| Some(it.0) == quirks.favourite)
        {
            let (upwards, peers) = (tree.order.len(), &graph.peers[favourite]);
            let fresh: Vec<_> =
                peers.iter().copied().filter(|&peer| tree.next[peer].is_none()).collect();
            fresh.iter().for_each(|&peer| tree.next[peer] = Some(favourite));
            tree.spread(&graph.peers, false, |_, _| true);
            tree.order.splice(upwards..upwards, fresh.into_iter().map(|peer| (peer, len + 1)));
        } else {
            tree.spread(&graph.peers, false, |_, _| true);
        }
        tree.spread(&graph.customers, true, |_, _| true);
        tree
    }

    /// Those that have a route offer it over `links` to those that have none, the shortest first.
    fn spread(&mut self, links: &[Vec<Node>], onwards: bool, allowed: impl Fn(Node, Node) -> bool) {
        let mut by_length = BTreeMap::<_, Vec<_>>::new();
        self.order.iter().for_each(|&(node, len)| by_length.entry(len).or_default().push(node));
        while let Some((len, senders)) = by_length.pop_first() {
            let offers =
                senders.iter().flat_map(|&from| links[from].iter().map(move |&to| (to, from)));
            let open = offers.filter(|&(to, from)| self.next[to].is_none() && allowed(from, to));
            let mut offers: Vec<_> = open.map(|(to, from)| (to, scatter(to, from), from)).collect();
            offers.sort_unstable();
            offers.dedup_by_key(|offer| offer.0);
            for (to, _, from) in offers {
                self.next[to] = Some(from);
                self.order.push((to, len + 1));
                if onwards {
                    by_length.entry(len + 1).or_default().push(to);
                }
            }
        }
    }

    /// For each AS, the neighbour from which its packets reach `validator`, if they do.
    pub(super) fn entries(&self, validator: Node) -> Vec<Option<Node>> {
        let mut entries = vec![None; self.next.len()];
        for &(node, _) in &self.order[1..] {
            entries[node] = self.next[node]
                .and_then(|next| if next == validator { Some(node) } else { entries[next] });
        }
        entries
    }

    pub(super) fn path(&self, from: Node) -> Vec<Node> {
        std::iter::successors(Some(from), |&node| self.next[node].filter(|&next| next != node))
            .collect()
    }
}
