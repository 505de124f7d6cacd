//! One validating AS: the routes that it receives, and the filters that the product makes of them.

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
use super::routing::{BackupLinks, Class, Routing};
use super::scenario::{Backup, Setting};
use super::world::{Part, World};

pub const METHODS: [&str; 7] = [
    "Strict uRPF",
    "Loose uRPF",
    "EFP-uRPF A",
    "EFP-uRPF B",
    "BAR-SAV",
    "Bicone as drafted",
    "Bicone with guards",
];

/// The validator's link to one neighbour.
#[derive(Debug, Clone, Copy)]
pub(super) struct Interface {
    pub(super) relation: Relation,
    pub(super) neighbor: Node,
}

/// The routes that the validator has received.
#[derive(Debug)]
struct Received {
    routes: Routes,
    /// For each announcement, the neighbour whose route is the best.
    best: Vec<Option<Node>>,
}

/// A route to one announcement. The least in this order is the best.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Candidate {
    class: Class,
    path_len: usize,
    neighbor: Option<Node>,
}

/// Whether Bicone runs as its draft has it, or with savnet's guards.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Bicone {
    AsDrafted,
    WithGuards,
}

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
    /// The interfaces that are studied.
    pub(super) interfaces: Vec<Interface>,
    /// Indexed by [`BackupLinks`].
    routings: [Routing<'a>; 2],
    /// The routes for each pair of [`Setting::backup`] and [`Setting::leaks`] so far.
    received: HashMap<(Backup, bool), Received>,
}

impl<'a> Validator<'a> {
    /// Of the neighbours that announce a prefix, this picks two customers, two peers, and one peer
    /// that is also in the validator's provider cone.
    pub(super) fn new(world: &'a World, node: Node) -> Self {
        let graph = &world.graph;
        let provider_cone = Graph::cone(&graph.providers, node);
        let (peers_above, other_peers): (Vec<_>, Vec<_>) =
            graph.peers[node].iter().partition(|peer| provider_cone.contains(peer));

        let mut rng = Rng::with_seed(node as u64);
        let mut interfaces = Vec::new();
        for (relation, neighbors, count) in [
            (Relation::Customer, &graph.customers[node], 2),
            (Relation::Peer, &other_peers, 2),
            (Relation::Peer, &peers_above, 1),
        ] {
            let announcing =
                neighbors.iter().filter(|&&neighbor| !world.announced[neighbor].is_empty());
            for &neighbor in rng.choose_multiple(announcing, count) {
                interfaces.push(Interface { relation, neighbor });
            }
        }

        let routings =
            [BackupLinks::Used, BackupLinks::Unused].map(|links| Routing::new(graph, links));
        Self { world, node, interfaces, routings, received: HashMap::new() }
    }

    /// Every path that a neighbour sends us, with backup links used or unused.
    fn paths_from(
        &mut self,
        interface: Interface,
        backup_links: BackupLinks,
        setting: &Setting,
    ) -> Vec<Vec<Node>> {
        let Interface { relation, neighbor } = interface;
        let graph = &self.world.graph;
        let routing = &mut self.routings[backup_links as usize];
        let selective = backup_links == BackupLinks::Unused && setting.backup == Backup::Selective;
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
            add_leaks(&mut paths, &self.world.leaks, interface, routing);
        }
        paths.retain(|path| !path.contains(&self.node));
        paths
    }

    /// All customers and providers, and the peers that are studied.
    fn sessions(&self) -> Vec<Interface> {
        let graph = &self.world.graph;
        let mut sessions = Vec::new();
        for &neighbor in &graph.customers[self.node] {
            sessions.push(Interface { relation: Relation::Customer, neighbor });
        }
        for &neighbor in &graph.providers[self.node] {
            sessions.push(Interface { relation: Relation::Provider, neighbor });
        }
        sessions.extend(
            self.interfaces.iter().filter(|interface| interface.relation == Relation::Peer),
        );
        sessions
    }

    fn receive_routes(&mut self, setting: &Setting) -> Received {
        let world = self.world;
        let graph = &world.graph;
        // How many of an origin's announcements go up backup links too.
        let on_backup_links = match setting.backup {
            Backup::AnnounceAll => usize::MAX,
            Backup::Selective => 1,
            Backup::NoExport => 0,
        };
        let groups = [
            (BackupLinks::Used, 0..on_backup_links),
            (BackupLinks::Unused, on_backup_links..usize::MAX),
        ];

        let mut routes = Routes::default();
        let no_route = Candidate { class: Class::Unreachable, path_len: 0, neighbor: None };
        let mut best = vec![no_route; world.announcements.len()];
        for interface in self.sessions() {
            let rib = routes.add_rib(graph.asns[interface.neighbor]);
            let class = match interface.relation {
                Relation::Customer => Class::Customer,
                Relation::Peer => Class::Peer,
                _ => Class::Provider,
            };
            for (backup_links, range) in groups.iter().filter(|(_, range)| !range.is_empty()) {
                for path in self.paths_from(interface, *backup_links, setting) {
                    let origin = path[path.len() - 1];
                    let indices = world.announced[origin].iter().take(range.end).skip(range.start);
                    let candidate = Candidate {
                        class,
                        path_len: path.len(),
                        neighbor: Some(interface.neighbor),
                    };
                    for &index in indices.clone() {
                        best[index] = best[index].min(candidate);
                    }
                    let prefixes = indices.map(|&index| UnicastRoute {
                        prefix: world.announcements[index].prefix,
                        path_id: 0,
                    });
                    routes.announce(rib, &graph.asns_of(&path), prefixes);
                }
            }
        }
        Received { routes, best: self.best_neighbors(&best, setting) }
    }

    /// The peers that are not studied send us no routes, but one of them may have the best route. The
    /// validator itself then stands for that peer, as a neighbour that matches no interface.
    fn best_neighbors(&mut self, candidates: &[Candidate], setting: &Setting) -> Vec<Option<Node>> {
        let backup_links = if setting.backup == Backup::NoExport {
            BackupLinks::Unused
        } else {
            BackupLinks::Used
        };
        let table = self.routings[backup_links as usize].table(self.node);

        let mut neighbors = Vec::with_capacity(candidates.len());
        for (candidate, announcement) in candidates.iter().zip(&self.world.announcements) {
            let other = table[announcement.origin];
            let peer_is_better = other.class == Class::Peer
                && (other.class, other.len.into()) < (candidate.class, candidate.path_len);
            neighbors.push(if peer_is_better { Some(self.node) } else { candidate.neighbor });
        }
        neighbors
    }

    /// A policy with one entry for each pair of a studied interface and a method.
    fn policy(&self, methods: &[Method], bicone: Bicone) -> Policy {
        let graph = &self.world.graph;
        let mut policy = Policy::new(graph.asns[self.node], RouterId(Ipv4Addr::new(192, 0, 2, 1)));
        policy.bicone.tier1 = graph.clique.clone();
        policy.bicone.guards = bicone == Bicone::WithGuards;
        policy.bicone.providers = graph.asns_of(&graph.providers[self.node]);

        let mut add = |name: &str, relation, method, neighbors: &[Node]| {
            let mut external = External::new(relation, method);
            external.neighbors = graph.asns_of(neighbors);
            let entry = InterfacePolicy::new(name.parse().unwrap(), Role::External(external));
            policy.interfaces.push(entry);
        };
        add("customers", Relation::Customer, Method::Savnet, &graph.customers[self.node]);
        for (i, &Interface { relation, neighbor }) in self.interfaces.iter().enumerate() {
            for (m, &method) in methods.iter().enumerate() {
                add(&entry_name(i, m), relation, method, &[neighbor]);
            }
        }
        policy
    }

    /// For each interface, what the product denies under each of `methods`.
    fn lists(&self, evidence: &Evidence, methods: &[Method], bicone: Bicone) -> Vec<Vec<Verdicts>> {
        let policy = self.policy(methods, bicone);
        let lists = Analysis::new(&policy, evidence).lists();
        let mut rules = Rules::new(policy);
        rules.handle_lists(lists);
        let filters = rules.filters();

        let verdicts = |interface, method| {
            let filter = &filters[&entry_name(interface, method).parse().unwrap()];
            let denied = if filter.settings.enforced {
                filter.permitted.complement()
            } else {
                AddrSet::default()
            };
            Verdicts { denied: self.overlaps(&denied), ranges: filter.range_count(Afi::Ipv4) }
        };
        (0..self.interfaces.len())
            .map(|interface| (0..methods.len()).map(|method| verdicts(interface, method)).collect())
            .collect()
    }

    /// For each part of [`World::space`], how many of its addresses are in `set`.
    fn overlaps(&self, set: &AddrSet) -> Vec<u32> {
        let spans: Vec<_> = set.spans().filter(|span| span.afi() == Afi::Ipv4).collect();
        let mut rest = &spans[..];
        let mut counts = Vec::with_capacity(self.world.space.len());
        for Part { span: part, .. } in &self.world.space {
            let passed = rest.iter().take_while(|span| span.last() < part.first()).count();
            rest = &rest[passed..];

            let mut count = 0;
            for span in rest.iter().take_while(|span| span.first() <= part.last()) {
                count += (span.last().min(part.last()) - span.first().max(part.first()) + 1) as u32;
            }
            counts.push(count);
        }
        counts
    }

    /// uRPF is the kernel's work, so it is modelled here. `passes` judges a source by the neighbour
    /// that has the best route to it.
    fn urpf(&self, best: &[Option<Node>], passes: impl Fn(Option<Node>) -> bool) -> Verdicts {
        let denied =
            |part: &Part| if passes(best[part.announcement]) { 0 } else { part.size() as u32 };
        Verdicts { denied: self.world.space.iter().map(denied).collect(), ranges: 0 }
    }

    /// For each interface, the verdicts of the methods in the order of [`METHODS`].
    pub(super) fn verdicts(&mut self, setting: &Setting, rpki: &Arc<Rpki>) -> Vec<Vec<Verdicts>> {
        let key = (setting.backup, setting.leaks);
        if !self.received.contains_key(&key) {
            let received = self.receive_routes(setting);
            self.received.insert(key, received);
        }
        let Received { routes, best } = &self.received[&key];

        let mut evidence = Evidence::default();
        evidence.routes = vec![routes.clone()];
        evidence.rpki = rpki.clone();
        evidence.routes_state = Some(FeedState::Whole);
        evidence.rpki_state = Some(FeedState::Whole);
        let methods = [Method::EfpUrpfA, Method::EfpUrpfB, Method::BarSav, Method::Bicone];
        let drafted = self.lists(&evidence, &methods, Bicone::AsDrafted);
        let guarded = self.lists(&evidence, &[Method::Bicone], Bicone::WithGuards);

        let mut verdicts = Vec::new();
        for ((interface, drafted), guarded) in self.interfaces.iter().zip(drafted).zip(guarded) {
            let strict = self.urpf(best, |neighbor| neighbor == Some(interface.neighbor));
            let loose = self.urpf(best, |neighbor| neighbor.is_some());
            verdicts.push([strict, loose].into_iter().chain(drafted).chain(guarded).collect());
        }
        verdicts
    }
}

fn entry_name(interface: usize, method: usize) -> String {
    format!("i{interface}m{method}")
}

/// Adds to a neighbour's `paths` each leaked route that the neighbour prefers to the true one. A
/// leak comes after the true route, and so replaces it.
fn add_leaks(
    paths: &mut Vec<Vec<Node>>,
    leaks: &[Vec<Node>],
    Interface { relation, neighbor }: Interface,
    routing: &mut Routing<'_>,
) {
    // A provider sends its full table, and any other neighbour only its customer routes.
    let full_table = (relation == Relation::Provider).then(|| routing.table(neighbor));
    let lengths: HashMap<_, _> =
        paths.iter().map(|path| (path[path.len() - 1], path.len())).collect();
    let rank = |to: Node, extra_hops: usize| match &full_table {
        Some(table) => (table[to].class, usize::from(table[to].len) + extra_hops),
        None => match lengths.get(&to) {
            Some(len) => (Class::Customer, len + extra_hops),
            None => (Class::Unreachable, 0),
        },
    };

    for leak in leaks {
        let leaker = leak[0];
        let origin = leak[leak.len() - 1];
        let tail = &leak[1..];
        if rank(leaker, tail.len()) >= rank(origin, 0) {
            continue;
        }
        let head = if full_table.is_some() {
            routing.path(neighbor, leaker)
        } else {
            paths.iter().find(|path| path.ends_with(&[leaker])).cloned()
        };
        if let Some(head) = head
            && !head.iter().any(|node| tail.contains(node))
        {
            paths.push([&head[..], tail].concat());
        }
    }
}
