//! The control plane: the valley-free routes that one AS has to every origin.

use std::collections::{HashMap, HashSet, VecDeque};
use std::rc::Rc;

use super::graph::{Graph, Node};

/// Whom a route was learned from, from the best to the worst.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Class {
    Customer,
    Peer,
    Provider,
    Unreachable,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Route {
    pub(super) class: Class,
    pub(super) len: u8,
    /// The provider that it came from; in the other classes, the AS before the origin.
    via: u32,
}

/// One AS's best route to each origin.
type Table = Rc<[Route]>;

#[derive(Debug)]
pub(super) struct Routing<'a> {
    graph: &'a Graph,
    /// Whether routes stay off [backup links](Graph::is_backup).
    pub(super) held_back: bool,
    tables: HashMap<Node, Table>,
}

impl<'a> Routing<'a> {
    pub(super) fn new(graph: &'a Graph, held_back: bool) -> Self {
        Self { graph, held_back, tables: HashMap::new() }
    }

    fn announcing_customers(&self, provider: Node) -> impl Iterator<Item = Node> {
        let customers = self.graph.customers[provider].iter().copied();
        customers
            .filter(move |&customer| !(self.held_back && self.graph.is_backup(customer, provider)))
    }

    /// The paths that an AS sends to its providers and peers: to itself and its customer cone.
    pub(super) fn customer_paths(&self, sender: Node) -> Vec<Vec<Node>> {
        let (mut paths, mut seen, mut done) = (vec![vec![sender]], HashSet::from([sender]), 0);
        while let Some(path) = paths.get(done).cloned() {
            let fresh =
                self.announcing_customers(path[path.len() - 1]).filter(|&next| seen.insert(next));
            paths.extend(fresh.map(|next| [&path[..], &[next]].concat()));
            done += 1;
        }
        paths
    }

    pub(super) fn table(&mut self, own: Node) -> Table {
        if let Some(table) = self.tables.get(&own) {
            return table.clone();
        }
        let mut table = vec![Route { class: Class::Unreachable, len: 0, via: 0 }; self.graph.len()];
        for (class, len, first) in
            [(Class::Customer, 0, &[own][..]), (Class::Peer, 1, &self.graph.peers[own])]
        {
            let mut open: VecDeque<_> = first.iter().map(|&node| (node, own, len)).collect();
            while let Some((node, via, len)) = open.pop_front() {
                if table[node].class == Class::Unreachable {
                    table[node] = Route { class, len, via: via as u32 };
                    open.extend(self.announcing_customers(node).map(|next| (next, node, len + 1)));
                }
            }
        }
        // Should the providers form a ring, this ends it.
        self.tables.insert(own, table.as_slice().into());
        for &provider in &self.graph.providers[own] {
            for (ours, theirs) in table.iter_mut().zip(&*self.table(provider)) {
                if theirs.class != Class::Unreachable
                    && (Class::Provider, theirs.len + 1) < (ours.class, ours.len)
                {
                    *ours =
                        Route { class: Class::Provider, len: theirs.len + 1, via: provider as u32 };
                }
            }
        }
        self.tables.insert(own, table.into());
        self.table(own)
    }

    /// From `own`, whose table must have been made, to `origin`.
    pub(super) fn path(&self, mut own: Node, origin: Node) -> Option<Vec<Node>> {
        let (mut path, mut table) = (vec![own], &self.tables[&own]);
        while table[origin].class == Class::Provider {
            own = table[origin].via as Node;
            path.push(own);
            table = &self.tables[&own];
        }
        let top = path.len();
        (table[origin].class != Class::Unreachable).then(|| {
            let back = std::iter::successors(Some(origin), |&node| Some(table[node].via as Node));
            path.extend(back.take_while(|&node| node != own));
            path[top..].reverse();
            path
        })
    }
}
