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
    /// For a provider route, that provider. For any other route, the AS before the origin.
    via: u32,
}

/// One AS's best route to each origin.
type Table = Rc<[Route]>;

/// Whether routes are announced on [backup links](Graph::is_backup).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum BackupLinks {
    Used,
    Unused,
}

#[derive(Debug)]
pub(super) struct Routing<'a> {
    graph: &'a Graph,
    backup_links: BackupLinks,
    tables: HashMap<Node, Table>,
}

impl<'a> Routing<'a> {
    pub(super) fn new(graph: &'a Graph, backup_links: BackupLinks) -> Self {
        Self { graph, backup_links, tables: HashMap::new() }
    }

    fn announcing_customers(&self, provider: Node) -> impl Iterator<Item = Node> {
        let customers = self.graph.customers[provider].iter().copied();
        customers.filter(move |&customer| {
            self.backup_links == BackupLinks::Used || !self.graph.is_backup(customer, provider)
        })
    }

    /// The paths that an AS sends to its providers and peers: to itself and its customer cone.
    pub(super) fn customer_paths(&self, sender: Node) -> Vec<Vec<Node>> {
        let mut paths = vec![vec![sender]];
        let mut seen = HashSet::from([sender]);
        let mut done = 0;
        while let Some(path) = paths.get(done).cloned() {
            for next in self.announcing_customers(path[path.len() - 1]) {
                if seen.insert(next) {
                    paths.push([&path[..], &[next]].concat());
                }
            }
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

        // Storing the partial table ends the recursion, should the providers form a ring.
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

    /// The AS path from `own` to `origin`. [`table`](Self::table) must have been called for `own`.
    pub(super) fn path(&self, own: Node, origin: Node) -> Option<Vec<Node>> {
        let mut path = vec![own];
        let mut top = own;
        let mut table = &self.tables[&top];
        while table[origin].class == Class::Provider {
            top = table[origin].via as Node;
            path.push(top);
            table = &self.tables[&top];
        }
        if table[origin].class == Class::Unreachable {
            return None;
        }

        // The way down is stored backwards, from the origin to the top.
        let way_up = path.len();
        let mut node = origin;
        while node != top {
            path.push(node);
            node = table[node].via as Node;
        }
        path[way_up..].reverse();
        Some(path)
    }
}
