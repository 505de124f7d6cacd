//! Who announces and sends from which addresses, and what the RPKI says of that.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;
use ipnet::IpNet;
use savnet_codec::{Afi, Asn};
use savnet_rules::{AddrSet, Authorization, Rpki, Span};

use super::graph::{Graph, Node, scatter};
use super::scenario::Setting;
use super::traffic::{Quirks, Tree};

#[derive(Debug)]
pub(super) struct Announcement {
    pub(super) origin: Node,
    pub(super) prefix: IpNet,
}

/// A range of routed addresses, with the index of the most specific announcement that covers it.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Part {
    pub(super) span: Span,
    pub(super) announcement: usize,
}

impl Part {
    pub(super) fn size(&self) -> u128 {
        self.span.last() - self.span.first() + 1
    }
}

/// Direct server return: `sender` also sends from the prefix of another AS's announcement.
#[derive(Debug)]
pub(super) struct Borrowed {
    pub(super) sender: Node,
    pub(super) announcement: usize,
}

#[derive(Debug)]
pub struct World {
    pub(super) graph: Graph,
    pub(super) announcements: Vec<Announcement>,
    /// For each AS, the indices of its announcements.
    pub(super) announced: Vec<Vec<usize>>,
    /// All routed addresses, in order.
    pub(super) space: Vec<Part>,
    pub(super) borrowed: Vec<Borrowed>,
    /// Each leak is a path from a leaker, through one of its providers, to the origin.
    pub(super) leaks: Vec<Vec<Node>>,
    roas: Vec<Authorization>,
    aspas: Vec<(Asn, Vec<Asn>)>,
}

impl World {
    /// `graph` is in CAIDA's format. Each AS announces up to `per_as` of its IPv4 ROAs' prefixes: the
    /// largest, and a seeded choice. The ROAs that cover none of those are left out.
    pub fn new(graph: &str, rpki: &Rpki, per_as: usize) -> Self {
        let graph = Graph::parse(graph);
        let mut rng = Rng::with_seed(1);
        let roas = rpki.authorizations().iter().filter(|roa| roa.prefix.addr().is_ipv4());

        let owners: BTreeMap<_, _> = roas
            .clone()
            .filter_map(|roa| Some((roa.prefix, *graph.nodes.get(&roa.asn)?)))
            .collect();
        let mut held = vec![Vec::new(); graph.len()];
        for (prefix, node) in owners {
            held[node].push(prefix);
        }

        let mut announcements = Vec::new();
        let mut announced = Vec::new();
        for (origin, mut prefixes) in held.into_iter().enumerate() {
            prefixes.sort_by_key(IpNet::prefix_len);
            if let Some((_largest, rest)) = prefixes.split_first_mut() {
                rng.shuffle(rest);
            }
            let first = announcements.len();
            announcements.extend(
                prefixes.into_iter().take(per_as).map(|prefix| Announcement { origin, prefix }),
            );
            announced.push((first..announcements.len()).collect());
        }

        let routed: BTreeMap<_, _> =
            announcements.iter().map(|announcement| announcement.prefix).zip(0..).collect();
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

    /// One announcing AS in fifty borrows a prefix. Half of them borrow from a transit AS, which is
    /// chosen in proportion to its customers.
    fn choose_borrowers(&self, rng: &mut Rng) -> Vec<Borrowed> {
        let transit = self.graph.providers.concat();
        let nodes = self.graph.len();
        let borrow = |sender| {
            let owner =
                if rng.bool() { rng.choice(&transit).copied()? } else { rng.usize(..nodes) };
            Some(Borrowed { sender, announcement: *self.announced[owner].last()? })
        };
        let borrowers = (0..nodes).filter(|&node| {
            !self.announced[node].is_empty() && scatter(node, 0).is_multiple_of(50)
        });
        borrowers.filter_map(borrow).collect()
    }

    /// One multi-homed AS in a hundred leaks its route to one origin.
    fn choose_leaks(&self, rng: &mut Rng) -> Vec<Vec<Node>> {
        let graph = &self.graph;
        let leakers = (0..graph.len()).filter(|&node| {
            graph.providers[node].len() > 1 && scatter(node, 1).is_multiple_of(100)
        });
        let mut leaks = Vec::new();
        for leaker in leakers {
            let origin = rng.choice(&self.announcements).unwrap().origin;
            let path = Tree::towards(graph, origin, Quirks::default()).path(leaker);
            if path.len() > 1 && graph.providers[leaker].contains(&path[1]) {
                leaks.push(path);
            }
        }
        leaks
    }

    /// The ROAs, TOAs and ASPAs that exist in a setting.
    pub(super) fn rpki(&self, setting: &Setting) -> Arc<Rpki> {
        let mut authorizations = self.roas.clone();
        if setting.toas {
            for borrowed in &self.borrowed {
                let Announcement { origin, prefix } = self.announcements[borrowed.announcement];
                for node in [origin, borrowed.sender] {
                    authorizations.push(Authorization::toa(prefix, self.graph.asns[node]));
                }
            }
        }
        let aspas = match setting.aspa_percent {
            Some(percent) => self.synthetic_aspas(percent),
            None => self.aspas.clone(),
        };
        Arc::new(Rpki::new(authorizations, aspas))
    }

    /// ASPAs that are true to the graph, for this share of the ASes.
    fn synthetic_aspas(&self, percent: u64) -> Vec<(Asn, Vec<Asn>)> {
        let graph = &self.graph;
        let chosen = (0..graph.len()).filter(|&node| scatter(node, 2) % 100 < percent);
        chosen.map(|node| (graph.asns[node], graph.asns_of(&graph.providers[node]))).collect()
    }

    pub fn describe(&self) -> String {
        let routed: AddrSet = self.space.iter().map(|part| part.span).collect();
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

fn most_specific(routed: &BTreeMap<IpNet, usize>) -> Vec<Part> {
    let mut taken = AddrSet::default();
    let mut space = Vec::new();
    // In this order a prefix comes after all that lie inside it.
    for (&prefix, &announcement) in routed.iter().rev() {
        space.extend(taken.gaps(prefix.into()).map(|span| Part { span, announcement }));
        taken.insert(prefix);
    }
    space.sort_unstable();
    space
}
