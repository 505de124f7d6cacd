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
    pub(super) clique: Vec<Asn>,
}

/// A fixed number that looks random, so that a choice does not depend on the order of the work.
pub(super) fn scatter(a: usize, b: usize) -> u64 {
    fastrand::Rng::with_seed((a as u64) << 32 | b as u64).u64(..)
}

impl Graph {
    /// Reads CAIDA's format: `provider|customer|-1` and `peer|peer|0`.
    pub(super) fn parse(text: &str) -> Self {
        let (mut graph, asn) = (Self::default(), |word: &str| Asn(word.parse().unwrap()));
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
            [&mut self.providers, &mut self.customers, &mut self.peers]
                .into_iter()
                .for_each(|all| all.push(Vec::new()));
            self.asns.len() - 1
        })
    }

    pub(super) fn len(&self) -> usize {
        self.asns.len()
    }

    /// All that `links` lead to from `start`, and that itself.
    pub(super) fn cone(links: &[Vec<Node>], start: Node) -> BTreeSet<Node> {
        let (mut cone, mut open) = (BTreeSet::from([start]), vec![start]);
        while let Some(node) = open.pop() {
            open.extend(links[node].iter().filter(|&&next| cone.insert(next)));
        }
        cone
    }

    /// One in five of an AS's links to providers, but never the first, on which it holds routes back.
    pub(super) fn is_backup(&self, customer: Node, provider: Node) -> bool {
        self.providers[customer][0] != provider && scatter(customer, provider).is_multiple_of(5)
    }
}
