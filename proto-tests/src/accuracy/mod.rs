//! How much legitimate traffic each method blocks, and how much spoofing it stops, on an AS graph.
//! `docs/accuracy.md` has the method and the results.

mod graph;
mod report;
mod routing;
mod scenario;
mod traffic;
mod validator;
mod world;

use std::collections::HashMap;
use std::sync::Mutex;

use fastrand::Rng;
use savnet_codec::Asn;
use savnet_rules::Relation;

use self::graph::{Graph, Node};
pub use self::report::Report;
pub use self::scenario::Setting;
use self::scenario::{Backup, Traffic};
use self::traffic::{Quirks, Tree};
pub use self::validator::METHODS;
use self::validator::{Validator, Verdicts};
pub use self::world::World;

/// One method on one interface in one scenario.
#[derive(Debug, Clone)]
pub struct Outcome {
    pub scenario: &'static str,
    pub method: &'static str,
    pub relation: Relation,
    pub validator: Asn,
    pub neighbor: Asn,
    /// How many announced prefixes legitimate packets arrive from.
    pub sources: usize,
    /// The origins of those that are denied, wholly or in part.
    pub blocked: Vec<Asn>,
    /// The share of all other routed addresses that is denied.
    pub stopped: f64,
    pub ranges: usize,
}

impl World {
    /// Up to `each` ASes with a provider and a customer cone of 2 to 9, of 10 to 199, and of more.
    pub fn sample(&self, each: usize) -> Vec<Asn> {
        let (graph, mut classes) = (&self.graph, [const { Vec::new() }; 3]);
        for node in (0..graph.len())
            .filter(|&node| !graph.providers[node].is_empty() && !graph.customers[node].is_empty())
        {
            let size = Graph::cone(&graph.customers, node).len();
            classes[usize::from(size >= 10) + usize::from(size >= 200)].push(graph.asns[node]);
        }
        classes
            .into_iter()
            .flat_map(|class| Rng::with_seed(2).choose_multiple(class, each))
            .collect()
    }

    pub fn study(&self, validators: &[Asn], settings: &[Setting]) -> Report {
        let rpkis: Vec<_> = settings.iter().map(|it| self.rpki(it.aspa_percent, it.toas)).collect();
        let (waiting, outcomes) = (Mutex::new(validators.to_vec()), Mutex::new(Vec::new()));
        let next = || waiting.lock().unwrap().pop();
        let work = || {
            while let Some(asn) = next() {
                let mut validator = Validator::new(self, self.graph.nodes[&asn]);
                let mut ways = HashMap::new();
                for (setting, rpki) in settings.iter().zip(&rpkis) {
                    let verdicts = validator.verdicts(setting, rpki);
                    let judged: Vec<_> = setting
                        .scenarios
                        .iter()
                        .flat_map(|&scenario| {
                            let held_back = setting.backup == Backup::NoExport;
                            let entries = ways
                                .entry((held_back, scenario.1))
                                .or_insert_with(|| self.entries(&validator, held_back, scenario.1));
                            self.judge(&validator, entries, scenario, &verdicts)
                        })
                        .collect();
                    outcomes.lock().unwrap().extend(judged);
                }
            }
        };
        std::thread::scope(|scope| {
            (0..std::thread::available_parallelism().unwrap().get())
                .for_each(|_| drop(scope.spawn(work)))
        });
        let mut outcomes = outcomes.into_inner().unwrap();
        outcomes.sort_by_key(|it: &Outcome| it.validator);
        Report(outcomes)
    }

    /// For each destination, where each AS's packets enter: towards us, and three ASes below us.
    fn entries(
        &self,
        validator: &Validator<'_>,
        held_back: bool,
        traffic: Traffic,
    ) -> Vec<Vec<Option<Node>>> {
        let (graph, own) = (&self.graph, validator.node);
        let mut quirks = Quirks { held_back, ..Quirks::default() };
        quirks.favourite = Some(own).filter(|_| traffic == Traffic::PeersPreferPeering);
        let mut customers =
            validator.interfaces.iter().filter(|it| it.0 == Relation::Customer).map(|it| it.1);
        let leaker = customers
            .find(|&it| traffic == Traffic::OurRouteLeaks && graph.providers[it].len() > 1);
        let below = Graph::cone(&graph.customers, own).into_iter().filter(|&node| node != own);
        let destinations =
            Rng::with_seed(3).choose_multiple(below, 3).into_iter().map(|node| (node, quirks));
        destinations
            .chain([(own, Quirks { leaker, ..quirks })])
            .map(|(node, quirks)| Tree::towards(graph, node, quirks).entries(own))
            .collect()
    }

    fn judge(
        &self,
        validator: &Validator<'_>,
        entries: &[Vec<Option<Node>>],
        (scenario, traffic): (&'static str, Traffic),
        verdicts: &[Vec<Verdicts>],
    ) -> Vec<Outcome> {
        let (asns, mut outcomes) = (&self.graph.asns, Vec::new());
        for (&(relation, neighbor), verdicts) in validator.interfaces.iter().zip(verdicts) {
            let arrives =
                |sender: Node| entries.iter().any(|entries| entries[sender] == Some(neighbor));
            let mut legitimate: Vec<_> =
                self.announcements.iter().map(|it| arrives(it.origin)).collect();
            let borrowed = self
                .borrowed
                .iter()
                .filter(|it| traffic == Traffic::DirectServerReturn && arrives(it.0));
            borrowed.for_each(|it| legitimate[it.1] = true);
            let others = self.space.iter().filter(|it| !legitimate[it.1]);
            let spoofable: u128 = others.map(|(part, _)| part.last() - part.first() + 1).sum();
            let sources = legitimate.iter().filter(|&&it| it).count();
            for (method, Verdicts { denied, ranges }) in METHODS.into_iter().zip(verdicts) {
                let (mut blocked, mut stopped) = (Vec::new(), 0);
                for (&(_, index), &denied) in self.space.iter().zip(denied).filter(|it| *it.1 > 0) {
                    if legitimate[index] {
                        blocked.push(index)
                    } else {
                        stopped += u64::from(denied)
                    }
                }
                blocked.sort_unstable();
                blocked.dedup();
                outcomes.push(Outcome {
                    scenario,
                    method,
                    relation,
                    sources,
                    validator: asns[validator.node],
                    neighbor: asns[neighbor],
                    blocked: blocked
                        .into_iter()
                        .map(|index| asns[self.announcements[index].origin])
                        .collect(),
                    stopped: stopped as f64 / spoofable.max(1) as f64,
                    ranges: *ranges,
                });
            }
        }
        outcomes
    }
}
