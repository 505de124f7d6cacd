//! Keeps the methods' lists up to date as routes and RPKI data change. The work is in proportion to
//! the change.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use savnet_codec::{Afi, Asn};

use super::case::Case;
use super::definition::RouteChange;
use super::lists::{Lists, Patch};
use super::marks::Marks;
use super::neighbors::Route;
use super::progress::Progress;
use super::selection::SelectionId;
use super::state::{ListId, State};
use super::tables::{TableKey, Tables};
use super::validity::route_fault;
use super::{Authorization, Evidence, Path, Rpki};
use crate::count::Step;
use crate::{AddrSet, InterfaceName, ListKind, Policy};

/// However much else waits, this many changes of each table are taken in at each step.
const LEAST_SLICE: usize = 64;

/// The RPKI data that the methods are to have.
#[derive(Debug)]
struct RpkiGoal {
    rpki: Rpki,
    /// Before this prefix, the methods' data already equals `rpki`. `None` until the first slice.
    resume_at: Option<IpNet>,
}

/// One list, which several interfaces may have.
#[derive(Debug)]
struct Output {
    list: ListId,
    entries: Vec<InterfaceName>,
    /// Where the list may have to tighten once the tracker has caught up.
    deferred: Marks,
}

/// The inter-domain methods of one policy.
///
/// Give it each new state of the evidence with [`aim_at`](Self::aim_at), then call
/// [`advance`](Self::advance) and [`take_lists`](Self::take_lists). It finds the changes itself,
/// quickly if the new [`Routes`](super::Routes) and [`Rpki`] were made from clones of the old.
#[derive(Debug)]
pub struct Tracker {
    pub(crate) state: State,
    pub(crate) tables: Tables,
    rpki_goal: Option<RpkiGoal>,
    /// Whether newer evidence waits for a table or the RPKI data to reach an earlier goal.
    is_behind: bool,
    progress: Progress,
    outputs: BTreeMap<SelectionId, Output>,
    /// Where what our customers announce may shrink once the tracker has caught up.
    deferred_customers: Marks,
    routed_to_customers: AddrSet,
    changed_prefixes: Vec<IpNet>,
    /// See [`take_sightings_changed`](Self::take_sightings_changed).
    sightings_changed: bool,
    /// The tables with a provider's routes, for [`RouteChange::other_tables`].
    provider_tables: Vec<TableKey>,
}

impl Tracker {
    pub fn new(policy: &Policy) -> Self {
        Self::with_state(State::new(policy))
    }

    pub(crate) fn with_state(state: State) -> Self {
        let mut outputs = BTreeMap::new();
        for (&entry, &list) in &state.entries {
            let Some(list) = list else { continue };
            let new = || Output { list, entries: Vec::new(), deferred: Marks::default() };
            outputs.entry(list.selection).or_insert_with(new).entries.push(entry);
        }
        Self {
            state,
            tables: Tables::default(),
            rpki_goal: None,
            is_behind: false,
            progress: Progress::Midway,
            outputs,
            deferred_customers: Marks::default(),
            routed_to_customers: AddrSet::default(),
            changed_prefixes: Vec::new(),
            sightings_changed: true,
            provider_tables: Vec::new(),
        }
    }

    /// Makes `evidence` the goal of the following steps. Drop it soon afterwards: while a clone of a
    /// table lives, each change to the table copies a node.
    pub fn aim_at(&mut self, evidence: &Evidence) {
        let tables_are_behind = self.tables.aim_at(&evidence.routes);
        let rpki_is_behind = self.aim_at_rpki(&evidence.rpki);
        self.is_behind = tables_are_behind || rpki_is_behind;
    }

    /// Makes `rpki` the goal, unless the data is midway to an earlier goal. Returns whether that
    /// leaves the data behind `rpki`.
    fn aim_at_rpki(&mut self, rpki: &Rpki) -> bool {
        if let Some(goal) = &self.rpki_goal
            && goal.resume_at.is_some()
        {
            return !goal.rpki.is_copy_of(rpki);
        }
        if self.state.index.rpki.is_copy_of(rpki) {
            self.rpki_goal = None;
        } else if self.state.uses_rpki() {
            self.rpki_goal = Some(RpkiGoal { rpki: rpki.clone(), resume_at: None });
        }
        false
    }

    /// Takes in about `budget` changed routes, and as many changed ROAs.
    pub fn advance(&mut self, mut budget: usize) -> Progress {
        self.changed_prefixes.clear();
        let least = budget.clamp(1, LEAST_SLICE);
        self.follow_rpki(budget.max(least));
        for key in self.tables.outdated() {
            let taken = self.follow_table(key, budget.max(least));
            budget = budget.saturating_sub(taken);
        }
        self.state.settle();

        self.progress = if self.rpki_goal.is_some() || !self.tables.outdated().is_empty() {
            Progress::Midway
        } else if self.is_behind {
            Progress::Behind
        } else {
            Progress::CaughtUp
        };
        self.progress
    }

    /// Takes in the changes to up to `limit` prefixes of one table. Returns how many prefixes changed.
    fn follow_table(&mut self, key: TableKey, limit: usize) -> usize {
        let table = self.tables.get(key);
        let slice = table.slice(limit);
        let other_tables = &self.tables.others_of_family(key, &self.provider_tables);

        let mut sender_changes = Vec::new();
        let mut before = Vec::new();
        let mut after = Vec::new();
        for &prefix in &slice.prefixes {
            before.clear();
            before.extend(table.at(prefix));
            after.clear();
            after.extend(table.goal_at(prefix));
            let neighbors = &self.state.neighbors;
            for (routes, step) in [(&mut after, Step::Add), (&mut before, Step::Remove)] {
                for sender in routes.iter().flat_map(|route| neighbors.confirmed_by(route)) {
                    sender_changes.push((sender, step));
                }
                routes.retain(|route| neighbors.is_usable(route));
            }
            self.state.replace_routes(RouteChange { before: &before, after: &after, other_tables });
        }

        if let Some(table) = self.tables.get_mut(key) {
            let was_empty = table.is_empty();
            let senders_changed = table.count_senders(sender_changes);
            table.take_in(&slice);
            if senders_changed || was_empty != table.is_empty() {
                self.sightings_changed = true;
            }
            let mut algorithms = self.state.algorithms();
            if senders_changed && algorithms.any(|(_, algorithm)| algorithm.reads_other_tables()) {
                self.provider_tables = self.tables.with_any_of(&self.state.neighbors.providers);
            }
        }
        self.changed_prefixes.extend(&slice.prefixes);
        slice.prefixes.len()
    }

    /// Takes in up to `limit` changed authorizations, and all changed ASPAs.
    fn follow_rpki(&mut self, limit: usize) {
        let Some(RpkiGoal { rpki: goal, resume_at }) = self.rpki_goal.take() else { return };
        let old = &self.state.index.rpki;
        let mut differences = old.changed_from(&goal, resume_at);
        let changed: Vec<Authorization> = differences.by_ref().take(limit).collect();
        let resume_at = differences.next().map(|next| next.prefix);
        drop(differences);
        let aspas: Vec<_> = old.changed_aspas(&goal).collect();

        let new = if resume_at.is_none() {
            goal
        } else {
            let mut midway = old.clone();
            midway.copy_aspas(&goal);
            for &authorization in &changed {
                midway.set_authorization(authorization, goal.contains(authorization));
            }
            self.rpki_goal = Some(RpkiGoal { rpki: goal, resume_at });
            midway
        };

        // The routes whose verdict changes leave under the old data, and return under the new.
        let affected = self.state.affected_prefixes(&new, &changed, &aspas);
        self.count_prefixes(&affected, Step::Remove);
        self.state.set_rpki(new, &changed, &aspas);
        self.count_prefixes(&affected, Step::Add);
    }

    fn count_prefixes(&mut self, prefixes: &[IpNet], step: Step) {
        for &prefix in prefixes {
            let routes =
                self.tables.at(prefix).filter(|route| self.state.neighbors.is_usable(route));
            let routes: Vec<Route<'_>> = routes.collect();
            self.state.replace_routes(match step {
                Step::Add => RouteChange { before: &[], after: &routes, other_tables: &[] },
                Step::Remove => RouteChange { before: &routes, after: &[], other_tables: &[] },
            });
        }
    }

    /// Leaves these addresses out of Set C, as if a customer announced them. They replace those of
    /// the last call.
    pub fn set_routed_to_customers(&mut self, addresses: AddrSet) {
        let changed = self.routed_to_customers.symmetric_difference(&addresses);
        self.state.selections[self.state.customers].mark(changed.prefixes());
        self.routed_to_customers = addresses;
    }

    /// The changes since the last call. Until the tracker has caught up they only loosen, since a
    /// route that has left one table may be waiting to enter another.
    pub fn take_lists(&mut self) -> Lists {
        let is_partial = self.progress != Progress::CaughtUp;
        let mut lists = Lists { is_partial, ..Lists::default() };
        let state = &mut self.state;

        let id = state.customers;
        if let Some(marks) = state.take_marks(id, &mut self.deferred_customers, self.progress) {
            let mut patch = state.selected(id, &marks);
            patch.addresses.extend(self.routed_to_customers.intersection(&patch.windows).spans());
            lists.customers = if is_partial { only_additions(patch) } else { patch };
        }

        for (&id, output) in &mut self.outputs {
            let Some(marks) = state.take_marks(id, &mut output.deferred, self.progress) else {
                continue;
            };
            let mut patch = state.algorithm_of(output.list).list(state.selected(id, &marks));
            if is_partial {
                patch = match output.list.method.list() {
                    ListKind::Allow => only_additions(patch),
                    ListKind::Block => only_removals(patch),
                };
            }
            lists.patches.push((output.entries.clone(), patch));
        }
        lists
    }

    /// The prefixes whose routes changed in the last [`advance`](Self::advance).
    pub fn changed_prefixes(&self) -> &[IpNet] {
        &self.changed_prefixes
    }

    /// Whether [`sighted`](Self::sighted) or [`has_family`](Self::has_family) may have changed since
    /// the last call.
    pub fn take_sightings_changed(&mut self) -> bool {
        std::mem::take(&mut self.sightings_changed)
    }

    /// Each neighbour of the policy with each family in which it has a route, perhaps more than
    /// once. A default route counts only for a provider, since some send nothing else.
    pub fn sighted(&self) -> impl Iterator<Item = (Asn, Afi)> {
        self.tables.senders()
    }

    /// Whether there is any route of a family.
    pub fn has_family(&self, afi: Afi) -> bool {
        self.tables.has_family(afi)
    }

    /// The neighbours that have sent a route with exactly this prefix, and a path that does not loop.
    pub fn senders(&self, prefix: IpNet) -> impl Iterator<Item = Asn> {
        let routes = self.tables.at(prefix).filter(|route| self.state.neighbors.is_usable(route));
        routes.flat_map(|route| route.senders())
    }

    /// Why BAR-SAV leaves out a route from this peer, if it does.
    pub fn why_invalid(&self, peer: Asn, prefix: IpNet, path: &Path) -> Option<&'static str> {
        route_fault(peer, prefix, path, &self.state.neighbors, &self.state.index.rpki)
    }

    /// What routes and RPKI data have to do with a source's verdict on an interface. `policy` is the
    /// one that the tracker was made for.
    pub fn explain(
        &self,
        policy: &Policy,
        interface: InterfaceName,
        address: IpAddr,
    ) -> Vec<String> {
        let state = &self.state;
        let entry = policy.position(interface).map(|index| policy.interfaces[index].name.text());
        let Some(&list) = entry.and_then(|name| state.entries.get(&name)) else {
            return Vec::new();
        };
        let mut case = self.case(address);
        if let Some(list) = list {
            state.algorithm_of(list).explain(&state.selections[list.selection], &mut case);
        }
        case.name_routes(|route| {
            let customer = route.senders().find(|asn| state.neighbors.customers.contains(asn))?;
            Some(format!("is from our customer {customer}, so no SPA blocks it"))
        });
        case.reasons.dedup();
        case.reasons
    }

    fn case(&self, address: IpAddr) -> Case<'_> {
        let State { neighbors, index, paths, .. } = &self.state;
        let routes = self.tables.covering(address.into());
        let mut routes: Vec<_> = routes.filter(|route| neighbors.is_usable(route)).collect();
        routes.sort_by_key(|route| (Reverse(route.prefix), route.path.asns()));
        routes.dedup_by_key(|route| (route.prefix, route.path, route.peer));
        let records = index.rpki.covering(address.into());
        Case {
            address,
            routes,
            records: records.filter(|record| record.asn != Asn(0)).collect(),
            neighbors,
            rpki: &index.rpki,
            paths: paths.as_ref(),
            reasons: Vec::new(),
        }
    }
}

fn only_additions(patch: Patch) -> Patch {
    Patch { windows: patch.addresses.clone(), ..patch }
}

fn only_removals(Patch { windows, addresses, exempt }: Patch) -> Patch {
    Patch { windows: windows.difference(&addresses), addresses: AddrSet::default(), exempt }
}
