//! One validating AS: what it hears, and the filters that the product makes of that.

use std::collections::HashMap;
use std::net::Ipv4Addr;
use std::sync::Arc;

use fastrand::Rng;
use savnet_codec::{Afi, RouterId, UnicastRoute};
use savnet_rules::{
    AddrSet, Analysis, Evidence, External, FeedState, InterfacePolicy, Method, Policy, Relation,
    Role, Routes, Rpki, Rules,
};

use super::graph::{Graph, Node};
use super::routing::{Class, Routing};
use super::scenario::{Backup, Setting};
use super::world::World;

pub const METHODS: [&str; 7] = [
    "Strict uRPF",
    "Loose uRPF",
    "EFP-uRPF A",
    "EFP-uRPF B",
    "BAR-SAV",
    "Bicone as drafted",
    "Bicone with guards",
];

/// Our routes, and for each announcement the neighbour whose route is the best.
type Heard = (Routes, Vec<Option<Node>>);

/// What one method does on one interface.
#[derive(Debug)]
pub(super) struct Verdicts {
    /// For each part of [`World::space`], how many of its addresses are denied.
    pub(super) denied: Vec<u32>,
    pub(super) ranges: usize,
}

#[derive(Debug)]
pub(super) struct Validator<'a> {
    world: &'a World,
    pub(super) node: Node,
    /// The neighbours whose interfaces are studied.
    pub(super) interfaces: Vec<(Relation, Node)>,
    /// With and without routes on backup links.
    routings: [Routing<'a>; 2],
    /// By what decides it: the backup links, and whether routes leak.
    heard: HashMap<(Backup, bool), Heard>,
}

impl<'a> Validator<'a> {
    /// Takes two customers, two peers, and a peer that is also above us, of those that announce a prefix.
    pub(super) fn new(world: &'a World, node: Node) -> Self {
        let (graph, mut rng) = (&world.graph, Rng::with_seed(node as u64));
        let above = Graph::cone(&graph.providers, node);
        let (high, level): (Vec<_>, Vec<_>) =
            graph.peers[node].iter().partition(|peer| above.contains(peer));
        let choices = [
            (Relation::Customer, &graph.customers[node], 2),
            (Relation::Peer, &level, 2),
            (Relation::Peer, &high, 1),
        ];
        let chosen = choices.into_iter().flat_map(|(relation, all, count)| {
            let announcing = all.iter().filter(|&&it| !world.announced[it].is_empty());
            rng.choose_multiple(announcing.map(|&it| (relation, it)), count)
        });
        Self {
            world,
            node,
            interfaces: chosen.collect(),
            heard: HashMap::new(),
            routings: [false, true].map(|held_back| Routing::new(graph, held_back)),
        }
    }

    /// Every path that a neighbour sends us, for announcements that are or are not held back.
    fn paths_from(
        &mut self,
        relation: Relation,
        neighbor: Node,
        held_back: bool,
        setting: &Setting,
    ) -> Vec<Vec<Node>> {
        let (graph, routing) = (&self.world.graph, &mut self.routings[usize::from(held_back)]);
        let selective = held_back && setting.backup == Backup::Selective;
        let mut paths: Vec<_> = match relation {
            Relation::Provider => {
                routing.table(neighbor);
                (0..graph.len())
                    .filter(|&origin| !self.world.announced[origin].is_empty())
                    .filter_map(|origin| routing.path(neighbor, origin))
                    .collect()
            }
            Relation::Customer if selective && graph.is_backup(neighbor, self.node) => Vec::new(),
            _ => routing.customer_paths(neighbor),
        };
        if setting.leaks {
            let sent: HashMap<_, _> =
                paths.iter().map(|path| (path[path.len() - 1], path.len())).collect();
            let table = (relation == Relation::Provider).then(|| routing.table(neighbor));
            for leak in &self.world.leaks {
                let (leaker, origin) = (leak[0], leak[leak.len() - 1]);
                let rank = |to: Node, more: usize| match &table {
                    Some(table) => (table[to].class, usize::from(table[to].len) + more),
                    None => sent
                        .get(&to)
                        .map_or((Class::Unreachable, 0), |len| (Class::Customer, len + more)),
                };
                if rank(leaker, leak.len() - 1) < rank(origin, 0) {
                    let head = if table.is_some() {
                        routing.path(neighbor, leaker)
                    } else {
                        paths.iter().find(|path| path.ends_with(&[leaker])).cloned()
                    };
                    // It comes last, so it replaces the true route.
                    let head =
                        head.filter(|head| !head.iter().any(|node| leak[1..].contains(node)));
                    paths.extend(head.map(|head| [&head[..], &leak[1..]].concat()));
                }
            }
        }
        paths.retain(|path| !path.contains(&self.node));
        paths
    }

    fn listen(&mut self, setting: &Setting) -> Heard {
        let (world, graph) = (self.world, &self.world.graph);
        let all = [
            (Relation::Customer, &graph.customers[self.node]),
            (Relation::Provider, &graph.providers[self.node]),
        ];
        let peers = self.interfaces.iter().copied().filter(|it| it.0 == Relation::Peer);
        let neighbors: Vec<_> = all
            .into_iter()
            .flat_map(|(relation, all)| all.iter().map(move |&it| (relation, it)))
            .chain(peers)
            .collect();
        // Of an origin's announcements, how many go up backup links too.
        let free = match setting.backup {
            Backup::AnnounceAll => usize::MAX,
            Backup::Selective => 1,
            Backup::NoExport => 0,
        };
        let (mut routes, mut best) =
            (Routes::default(), vec![(Class::Unreachable, 0, None); world.announcements.len()]);
        for (relation, neighbor) in neighbors {
            let rib = routes.add_rib(graph.asns[neighbor]);
            let class = match relation {
                Relation::Customer => Class::Customer,
                Relation::Peer => Class::Peer,
                _ => Class::Provider,
            };
            for (held_back, which) in [(false, 0..free), (true, free..usize::MAX)]
                .into_iter()
                .filter(|it| !it.1.is_empty())
            {
                for path in self.paths_from(relation, neighbor, held_back, setting) {
                    let indices = world.announced[path[path.len() - 1]]
                        .iter()
                        .take(which.end)
                        .skip(which.start);
                    indices.clone().for_each(|&index| {
                        best[index] = best[index].min((class, path.len(), Some(neighbor)))
                    });
                    let prefixes = indices.map(|&index| UnicastRoute {
                        prefix: world.announcements[index].prefix,
                        path_id: 0,
                    });
                    routes.announce(
                        rib,
                        &path.iter().map(|&node| graph.asns[node]).collect(),
                        prefixes,
                    );
                }
            }
        }
        // The peers that are not studied count here alone.
        let table = self.routings[usize::from(free == 0)].table(self.node);
        let choose = |((class, len, neighbor), origin): ((_, usize, Option<Node>), Node)| {
            let other = table[origin];
            if (other.class, other.len.into()) < (class, len) && other.class == Class::Peer {
                Some(self.node)
            } else {
                neighbor
            }
        };
        (
            routes,
            best.into_iter()
                .zip(world.announcements.iter().map(|it| it.origin))
                .map(choose)
                .collect(),
        )
    }

    /// For each interface, what the product permits under each of `methods`, and its list's size.
    fn lists(&self, evidence: &Evidence, methods: &[Method], guards: bool) -> Vec<Vec<Verdicts>> {
        let graph = &self.world.graph;
        let mut policy = Policy::new(graph.asns[self.node], RouterId(Ipv4Addr::new(192, 0, 2, 1)));
        (policy.bicone.tier1, policy.bicone.guards) = (graph.clique.clone(), guards);
        policy.bicone.providers =
            graph.providers[self.node].iter().map(|&node| graph.asns[node]).collect();
        let mut add = |name: String, relation, method, neighbors: &[Node]| {
            let mut external = External::new(relation, method);
            external.neighbors = neighbors.iter().map(|&node| graph.asns[node]).collect();
            policy
                .interfaces
                .push(InterfacePolicy::new(name.parse().unwrap(), Role::External(external)));
        };
        add("customers".into(), Relation::Customer, Method::Savnet, &graph.customers[self.node]);
        for (i, &(relation, neighbor)) in self.interfaces.iter().enumerate() {
            methods
                .iter()
                .enumerate()
                .for_each(|(m, &method)| add(format!("i{i}m{m}"), relation, method, &[neighbor]));
        }
        let lists = Analysis::new(&policy, evidence).lists();
        let mut rules = Rules::new(policy);
        rules.handle_lists(lists);
        let filters = rules.filters();
        let verdicts = |i, m| {
            let filter = &filters[&format!("i{i}m{m}").parse().unwrap()];
            let denied = if filter.settings.enforced {
                filter.permitted.complement()
            } else {
                AddrSet::default()
            };
            Verdicts { denied: self.overlaps(&denied), ranges: filter.range_count(Afi::Ipv4) }
        };
        (0..self.interfaces.len())
            .map(|i| (0..methods.len()).map(|m| verdicts(i, m)).collect())
            .collect()
    }

    fn overlaps(&self, set: &AddrSet) -> Vec<u32> {
        let spans: Vec<_> = set.spans().filter(|span| span.afi() == Afi::Ipv4).collect();
        let mut rest = &spans[..];
        let parts = self.world.space.iter().map(|(part, _)| {
            rest = &rest[rest.iter().take_while(|span| span.last() < part.first()).count()..];
            let inside = rest.iter().take_while(|span| span.first() <= part.last());
            inside
                .map(|span| {
                    (span.last().min(part.last()) - span.first().max(part.first()) + 1) as u32
                })
                .sum()
        });
        parts.collect()
    }

    /// By interface, then in the order of [`METHODS`].
    pub(super) fn verdicts(&mut self, setting: &Setting, rpki: &Arc<Rpki>) -> Vec<Vec<Verdicts>> {
        let key = (setting.backup, setting.leaks);
        let (routes, best) = self.heard.remove(&key).unwrap_or_else(|| self.listen(setting));
        self.heard.insert(key, (routes.clone(), best.clone()));
        let mut evidence = Evidence::default();
        (evidence.routes, evidence.rpki) = (vec![routes], rpki.clone());
        (evidence.routes_state, evidence.rpki_state) =
            (Some(FeedState::Whole), Some(FeedState::Whole));
        let drafted = self.lists(
            &evidence,
            &[Method::EfpUrpfA, Method::EfpUrpfB, Method::BarSav, Method::Bicone],
            false,
        );
        let guarded = self.lists(&evidence, &[Method::Bicone], true);
        // uRPF is the kernel's work, so it is modelled here.
        let urpf = |passes: &dyn Fn(Option<Node>) -> bool| {
            let denied = self.world.space.iter().map(|&(part, index)| {
                if passes(best[index]) { 0 } else { (part.last() - part.first() + 1) as u32 }
            });
            Verdicts { denied: denied.collect(), ranges: 0 }
        };
        let each = self.interfaces.iter().zip(drafted).zip(guarded);
        each.map(|((&(_, neighbor), drafted), guarded)| {
            [urpf(&|best| best == Some(neighbor)), urpf(&|best| best.is_some())]
                .into_iter()
                .chain(drafted)
                .chain(guarded)
                .collect()
        })
        .collect()
    }
}
