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

/// An AS that has a route to the destination.
#[derive(Debug, Clone, Copy)]
struct Reached {
    node: Node,
    path_len: usize,
}

/// A route that one AS offers to another. Of the offers to one AS, the least in this order wins.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Offer {
    to: Node,
    tie_break: u64,
    from: Node,
}

/// How far routes travel over one kind of link.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Distance {
    OneHop,
    Unlimited,
}

/// The way from every AS to one destination.
#[derive(Debug)]
pub(super) struct Tree {
    /// Each AS's next hop. The destination is its own next hop.
    next: Vec<Option<Node>>,
    /// The ASes that have a route, each after its next hop.
    order: Vec<Reached>,
}

impl Tree {
    /// Spreads the destination's route up to providers, across one peering, and down to customers.
    pub(super) fn towards(graph: &Graph, destination: Node, quirks: Quirks) -> Self {
        let mut tree = Self { next: vec![None; graph.len()], order: Vec::new() };
        tree.add(destination, destination, 0);
        if let Some(leaker) = quirks.leaker {
            tree.add(leaker, destination, 1);
        }

        let peers_with_favourite =
            |node| quirks.favourite.is_some_and(|favourite| graph.peers[favourite].contains(&node));
        tree.spread(&graph.providers, Distance::Unlimited, |from, to| {
            if quirks.held_back && graph.is_backup(from, to) {
                return false;
            }
            !peers_with_favourite(to) || to == destination
        });
        tree.spread_to_peers(graph, quirks.favourite);
        tree.spread(&graph.customers, Distance::Unlimited, |_, _| true);
        tree
    }

    fn add(&mut self, node: Node, next_hop: Node, path_len: usize) {
        self.next[node] = Some(next_hop);
        self.order.push(Reached { node, path_len });
    }

    /// The favourite's peers take its route, whatever their other peers offer.
    fn spread_to_peers(&mut self, graph: &Graph, favourite: Option<Node>) {
        let mut favouring = Vec::new();
        if let Some(&favourite) = self.order.iter().find(|reached| Some(reached.node) == favourite)
        {
            for &peer in &graph.peers[favourite.node] {
                if self.next[peer].is_none() {
                    favouring.push(Reached { node: peer, path_len: favourite.path_len + 1 });
                }
            }
            for peer in &favouring {
                self.next[peer.node] = Some(favourite.node);
            }
        }

        // The favourite's peers join `order` only afterwards, since a peer's route is not for other
        // peers.
        let position = self.order.len();
        self.spread(&graph.peers, Distance::OneHop, |_, _| true);
        self.order.splice(position..position, favouring);
    }

    /// The ASes that have a route offer it over `links` to those that have none, the shortest first.
    fn spread(
        &mut self,
        links: &[Vec<Node>],
        distance: Distance,
        allowed: impl Fn(Node, Node) -> bool,
    ) {
        let mut by_length = BTreeMap::<_, Vec<_>>::new();
        for reached in &self.order {
            by_length.entry(reached.path_len).or_default().push(reached.node);
        }

        while let Some((len, senders)) = by_length.pop_first() {
            let mut offers = Vec::new();
            for from in senders {
                for &to in &links[from] {
                    if self.next[to].is_none() && allowed(from, to) {
                        offers.push(Offer { to, tie_break: scatter(to, from), from });
                    }
                }
            }
            offers.sort_unstable();
            offers.dedup_by_key(|offer| offer.to);

            for Offer { to, from, .. } in offers {
                self.add(to, from, len + 1);
                if distance == Distance::Unlimited {
                    by_length.entry(len + 1).or_default().push(to);
                }
            }
        }
    }

    /// For each AS, the neighbour from which its packets reach `validator`, if they do.
    pub(super) fn entries(&self, validator: Node) -> Vec<Option<Node>> {
        let mut entries = vec![None; self.next.len()];
        for &Reached { node, .. } in &self.order[1..] {
            entries[node] = match self.next[node] {
                Some(next) if next == validator => Some(node),
                Some(next) => entries[next],
                None => None,
            };
        }
        entries
    }

    pub(super) fn path(&self, from: Node) -> Vec<Node> {
        std::iter::successors(Some(from), |&node| self.next[node].filter(|&next| next != node))
            .collect()
    }
}
