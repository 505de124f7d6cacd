//! Who announces and sends from which addresses, and what the RPKI says of that.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;
use ipnet::IpNet;
use savnet_codec::{Afi, Asn};
use savnet_rules::{AddrSet, Authorization, Rpki, Span};

use super::graph::{Graph, Node, scatter};
use super::traffic::{Quirks, Tree};

#[derive(Debug)]
pub(super) struct Announcement {
    pub(super) origin: Node,
    pub(super) prefix: IpNet,
}

#[derive(Debug)]
pub struct World {
    pub(super) graph: Graph,
    pub(super) announcements: Vec<Announcement>,
    /// By AS: indices of its announcements.
    pub(super) announced: Vec<Vec<usize>>,
    /// All routed addresses in order, each under the most specific announcement.
    pub(super) space: Vec<(Span, usize)>,
    /// Direct server return: an AS, and another's announcement from which it also sends.
    pub(super) borrowed: Vec<(Node, usize)>,
    /// Each is a path from a leaker, through one of its providers, to the origin.
    pub(super) leaks: Vec<Vec<Node>>,
    roas: Vec<Authorization>,
    aspas: Vec<(Asn, Vec<Asn>)>,
}

impl World {
    /// `graph` is in CAIDA's format. Each AS announces up to `per_as` of its IPv4 ROAs' prefixes: the
    /// largest, and a seeded choice. The ROAs that cover none of those are left out.
    pub fn new(graph: &str, rpki: &Rpki, per_as: usize) -> Self {
        let (graph, mut rng) = (Graph::parse(graph), Rng::with_seed(1));
        let roas = rpki.authorizations().iter().filter(|roa| roa.prefix.addr().is_ipv4());
        let mut held = vec![Vec::new(); graph.len()];
        let owners: BTreeMap<_, _> = roas
            .clone()
            .filter_map(|roa| Some((roa.prefix, *graph.nodes.get(&roa.asn)?)))
            .collect();
        owners.into_iter().for_each(|(prefix, node)| held[node].push(prefix));

        let (mut announcements, mut announced) = (Vec::new(), Vec::new());
        for (origin, mut prefixes) in held.into_iter().enumerate() {
            prefixes.sort_by_key(IpNet::prefix_len);
            prefixes.get_mut(1..).into_iter().for_each(|rest| rng.shuffle(rest));
            let first = announcements.len();
            announcements.extend(
                prefixes.into_iter().take(per_as).map(|prefix| Announcement { origin, prefix }),
            );
            announced.push((first..announcements.len()).collect());
        }
        let routed: BTreeMap<_, _> = announcements.iter().map(|it| it.prefix).zip(0..).collect();
        let covers = |roa: &&Authorization| {
            routed.range(roa.prefix..).next().is_some_and(|(inner, _)| roa.prefix.contains(inner))
        };
        let mut world = Self {
            roas: roas.filter(covers).cloned().collect(),
            aspas: rpki.aspas().map(|(customer, providers)| (customer, providers.into())).collect(),
            space: most_specific(&routed),
            borrowed: Vec::new(),
            leaks: Vec::new(),
            graph,
            announcements,
            announced,
        };
        world.borrowed = world.choose_borrowers(&mut rng);
        world.leaks = world.choose_leaks(&mut rng);
        world
    }

    /// One announcing AS in fifty. Half of them borrow from a transit AS, in proportion to its customers.
    fn choose_borrowers(&self, rng: &mut Rng) -> Vec<(Node, usize)> {
        let (transit, nodes) = (self.graph.providers.concat(), self.graph.len());
        let mut borrow = |sender| {
            let owner =
                if rng.bool() { rng.choice(&transit).copied()? } else { rng.usize(..nodes) };
            Some((sender, *self.announced[owner].last()?))
        };
        (0..nodes)
            .filter(|&node| !self.announced[node].is_empty() && scatter(node, 0).is_multiple_of(50))
            .filter_map(&mut borrow)
            .collect()
    }

    /// One multi-homed AS in a hundred leaks its route to one origin.
    fn choose_leaks(&self, rng: &mut Rng) -> Vec<Vec<Node>> {
        let graph = &self.graph;
        let leakers = (0..graph.len()).filter(|&node| {
            graph.providers[node].len() > 1 && scatter(node, 1).is_multiple_of(100)
        });
        let paths = leakers.map(|leaker| {
            Tree::towards(graph, rng.choice(&self.announcements).unwrap().origin, Quirks::default())
                .path(leaker)
        });
        paths.filter(|path| path.len() > 1 && graph.providers[path[0]].contains(&path[1])).collect()
    }

    /// With synthetic ASPAs, true to the graph, for this share of the ASes in place of the real ones.
    pub(super) fn rpki(&self, aspa_percent: Option<u64>, toas: bool) -> Arc<Rpki> {
        let (graph, mut authorizations) = (&self.graph, self.roas.clone());
        for &(sender, index) in self.borrowed.iter().filter(|_| toas) {
            let Announcement { origin, prefix } = self.announcements[index];
            authorizations
                .extend([origin, sender].map(|node| Authorization::toa(prefix, graph.asns[node])));
        }
        let aspa = |node: Node| {
            (graph.asns[node], graph.providers[node].iter().map(|&it| graph.asns[it]).collect())
        };
        let synthetic = |percent| {
            (0..graph.len()).filter(|&node| scatter(node, 2) % 100 < percent).map(aspa).collect()
        };
        Arc::new(Rpki::new(
            authorizations,
            aspa_percent.map_or_else(|| self.aspas.clone(), synthetic),
        ))
    }

    pub fn describe(&self) -> String {
        let routed: AddrSet = self.space.iter().map(|it| it.0).collect();
        format!(
            "{} ASes, {} routes over {} addresses, {} ROA entries, {} ASPAs, {} borrowed prefixes, {} leaks",
            self.graph.len(),
            self.announcements.len(),
            routed.size(Afi::Ipv4),
            self.roas.len(),
            self.aspas.len(),
            self.borrowed.len(),
            self.leaks.len(),
        )
    }
}

fn most_specific(routed: &BTreeMap<IpNet, usize>) -> Vec<(Span, usize)> {
    let (mut taken, mut space) = (AddrSet::default(), Vec::new());
    // In this order a prefix comes after all that lie inside it.
    for (&prefix, &index) in routed.iter().rev() {
        space.extend(taken.gaps(prefix.into()).map(|span| (span, index)));
        taken.insert(prefix);
    }
    space.sort_unstable();
    space
}
