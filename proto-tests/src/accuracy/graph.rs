//! ASes and their business relations.

use std::collections::{BTreeSet, HashMap};

use savnet_codec::Asn;

/// An AS's place in a [`Graph`].
pub(super) type Node = usize;

#[derive(Debug, Default)]
pub(super) struct Graph {
    pub(super) asns: Vec<Asn>,
    pub(super) nodes: HashMap<Asn, Node>,
    pub(super) providers: Vec<Vec<Node>>,
    pub(super) customers: Vec<Vec<Node>>,
    pub(super) peers: Vec<Vec<Node>>,
    /// The Tier-1 ASes.
    pub(super) clique: Vec<Asn>,
}

/// A fixed number that looks random, so that a choice does not depend on the order of the work.
pub(super) fn scatter(a: usize, b: usize) -> u64 {
    fastrand::Rng::with_seed((a as u64) << 32 | b as u64).u64(..)
}

impl Graph {
    /// Reads CAIDA's format: `provider|customer|-1` and `peer|peer|0`.
    pub(super) fn parse(text: &str) -> Self {
        let mut graph = Self::default();
        let asn = |word: &str| Asn(word.parse().unwrap());
        for line in text.lines() {
            if let Some(clique) = line.strip_prefix("# input clique:") {
                graph.clique = clique.split_whitespace().map(asn).collect();
            } else if let [a, b, relation, ..] = line.split('|').collect::<Vec<_>>()[..]
                && !line.starts_with('#')
            {
                let [a, b] = [a, b].map(|word| graph.add(asn(word)));
                if relation == "0" {
                    graph.peers[a].push(b);
                    graph.peers[b].push(a);
                } else {
                    graph.customers[a].push(b);
                    graph.providers[b].push(a);
                }
            }
        }
        graph
    }

    fn add(&mut self, asn: Asn) -> Node {
        *self.nodes.entry(asn).or_insert_with(|| {
            self.asns.push(asn);
            self.providers.push(Vec::new());
            self.customers.push(Vec::new());
            self.peers.push(Vec::new());
            self.asns.len() - 1
        })
    }

    pub(super) fn len(&self) -> usize {
        self.asns.len()
    }

    pub(super) fn asns_of<T: FromIterator<Asn>>(&self, nodes: &[Node]) -> T {
        nodes.iter().map(|&node| self.asns[node]).collect()
    }

    /// `start`, and every AS to which a chain of `links` leads from there.
    pub(super) fn cone(links: &[Vec<Node>], start: Node) -> BTreeSet<Node> {
        let mut cone = BTreeSet::from([start]);
        let mut open = vec![start];
        while let Some(node) = open.pop() {
            for &next in &links[node] {
                if cone.insert(next) {
                    open.push(next);
                }
            }
        }
        cone
    }

    /// Whether this is a backup link, on which the customer may hold routes back. One in five of an
    /// AS's links to providers is, but never the first.
    pub(super) fn is_backup(&self, customer: Node, provider: Node) -> bool {
        self.providers[customer][0] != provider && scatter(customer, provider).is_multiple_of(5)
    }
}
