//! Runs the study: compares each method's filters with the ways that packets really take.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use savnet_codec::Asn;
use savnet_rules::{Relation, Rpki};

use super::graph::{Graph, Node};
use super::report::{Outcome, Report};
use super::scenario::{Backup, Setting, Traffic};
use super::traffic::{Quirks, Tree};
use super::validator::{Interface, METHODS, Validator, Verdicts};
use super::world::{Part, World};

/// For each AS, the neighbour through which its packets to one destination enter the validator.
type Entries = Vec<Option<Node>>;

impl World {
    /// Picks ASes that have both a provider and a customer. It takes up to `each` with a customer
    /// cone of 2 to 9 ASes, as many with one of 10 to 199, and as many with a larger one.
    pub fn sample(&self, each: usize) -> Vec<Asn> {
        let graph = &self.graph;
        let mut classes = [const { Vec::new() }; 3];
        for node in 0..graph.len() {
            if graph.providers[node].is_empty() || graph.customers[node].is_empty() {
                continue;
            }
            let class = match Graph::cone(&graph.customers, node).len() {
                0..10 => 0,
                10..200 => 1,
                _ => 2,
            };
            classes[class].push(graph.asns[node]);
        }
        let pick = |class| Rng::with_seed(2).choose_multiple(class, each);
        classes.into_iter().flat_map(pick).collect()
    }

    /// Tries every method at each of `validators` under each of `settings`, on all cores.
    pub fn study(&self, validators: &[Asn], settings: &[Setting]) -> Report {
        let rpkis: Vec<_> = settings.iter().map(|setting| self.rpki(setting)).collect();
        let waiting = Mutex::new(validators.to_vec());
        let outcomes = Mutex::new(Vec::new());
        let next = || waiting.lock().unwrap().pop();
        let work = || {
            while let Some(asn) = next() {
                let judged = self.study_validator(asn, settings, &rpkis);
                outcomes.lock().unwrap().extend(judged);
            }
        };
        std::thread::scope(|scope| {
            for _ in 0..std::thread::available_parallelism().unwrap().get() {
                scope.spawn(work);
            }
        });

        let mut outcomes = outcomes.into_inner().unwrap();
        outcomes.sort_by_key(|outcome: &Outcome| outcome.validator);
        Report(outcomes)
    }

    fn study_validator(&self, asn: Asn, settings: &[Setting], rpkis: &[Arc<Rpki>]) -> Vec<Outcome> {
        let mut validator = Validator::new(self, self.graph.nodes[&asn]);
        let mut known_entries = HashMap::new();
        let mut outcomes = Vec::new();
        for (setting, rpki) in settings.iter().zip(rpkis) {
            let verdicts = validator.verdicts(setting, rpki);
            let quirks =
                Quirks { held_back: setting.backup == Backup::NoExport, ..Quirks::default() };
            for &(scenario, traffic) in setting.scenarios {
                let entries = known_entries
                    .entry((quirks.held_back, traffic))
                    .or_insert_with(|| self.entries(&validator, quirks, traffic));
                outcomes.extend(self.judge(&validator, entries, scenario, traffic, &verdicts));
            }
        }
        outcomes
    }

    /// The entries for four destinations: three ASes of the validator's customer cone, and itself.
    fn entries(
        &self,
        validator: &Validator<'_>,
        mut quirks: Quirks,
        traffic: Traffic,
    ) -> Vec<Entries> {
        let graph = &self.graph;
        let own = validator.node;
        if traffic == Traffic::PeersPreferPeering {
            quirks.favourite = Some(own);
        }

        let below = Graph::cone(&graph.customers, own).into_iter().filter(|&node| node != own);
        let mut entries = Vec::new();
        for destination in Rng::with_seed(3).choose_multiple(below, 3) {
            entries.push(Tree::towards(graph, destination, quirks).entries(own));
        }

        if traffic == Traffic::OurRouteLeaks {
            let multi_homed_customer = validator.interfaces.iter().find(|interface| {
                interface.relation == Relation::Customer
                    && graph.providers[interface.neighbor].len() > 1
            });
            quirks.leaker = multi_homed_customer.map(|interface| interface.neighbor);
        }
        entries.push(Tree::towards(graph, own, quirks).entries(own));
        entries
    }

    /// For each announcement, whether legitimate packets from its prefix arrive from `neighbor`.
    fn legitimate_sources(
        &self,
        neighbor: Node,
        entries: &[Entries],
        traffic: Traffic,
    ) -> Vec<bool> {
        let arrives =
            |sender: Node| entries.iter().any(|entries| entries[sender] == Some(neighbor));
        let mut legitimate: Vec<_> =
            self.announcements.iter().map(|announcement| arrives(announcement.origin)).collect();
        if traffic == Traffic::DirectServerReturn {
            for borrowed in &self.borrowed {
                if arrives(borrowed.sender) {
                    legitimate[borrowed.announcement] = true;
                }
            }
        }
        legitimate
    }

    fn judge(
        &self,
        validator: &Validator<'_>,
        entries: &[Entries],
        scenario: &'static str,
        traffic: Traffic,
        verdicts: &[Vec<Verdicts>],
    ) -> Vec<Outcome> {
        let asns = &self.graph.asns;
        let mut outcomes = Vec::new();
        for (&Interface { relation, neighbor }, verdicts) in
            validator.interfaces.iter().zip(verdicts)
        {
            let legitimate = self.legitimate_sources(neighbor, entries, traffic);
            let sources = legitimate.iter().filter(|&&is_legitimate| is_legitimate).count();
            let others = self.space.iter().filter(|part| !legitimate[part.announcement]);
            let spoofable: u128 = others.map(Part::size).sum();

            for (method, Verdicts { denied, ranges }) in METHODS.into_iter().zip(verdicts) {
                let mut blocked = Vec::new();
                let mut stopped = 0;
                for (part, &denied) in self.space.iter().zip(denied) {
                    if denied == 0 {
                        continue;
                    }
                    if legitimate[part.announcement] {
                        blocked.push(part.announcement);
                    } else {
                        stopped += u64::from(denied);
                    }
                }
                blocked.sort_unstable();
                blocked.dedup();

                let origin = |announcement: usize| asns[self.announcements[announcement].origin];
                outcomes.push(Outcome {
                    scenario,
                    method,
                    relation,
                    sources,
                    validator: asns[validator.node],
                    neighbor: asns[neighbor],
                    blocked: blocked.into_iter().map(origin).collect(),
                    stopped: stopped as f64 / spoofable.max(1) as f64,
                    ranges: *ranges,
                });
            }
        }
        outcomes
    }
}
