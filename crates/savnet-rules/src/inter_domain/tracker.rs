//! Keeps the methods' lists equal to routes and RPKI data that change, at a cost that follows the change.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use savnet_codec::{Afi, Asn};

use super::case::Case;
use super::count::Step;
use super::definition::RouteChange;
use super::lists::{Lists, Patch};
use super::marks::Marks;
use super::neighbors::Route;
use super::selection::SelectionId;
use super::state::{ListId, State};
use super::tables::{TableKey, Tables};
use super::validity::route_fault;
use super::{Authorization, Evidence, Path, Rpki};
use crate::{AddrSet, InterfaceName, ListKind, Policy};

/// However much else waits, this many changes of each table are taken in at each step.
const LEAST_SLICE: usize = 64;

/// How far a [`Tracker`] has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Progress {
    /// The lists follow from the latest evidence.
    CaughtUp,
    /// A large change has been worked off, and newer evidence came meanwhile.
    Behind,
    /// A large change is being worked off.
    Midway,
}

/// One list, which several interfaces may have.
#[derive(Debug)]
struct Output {
    list: ListId,
    entries: Vec<InterfaceName>,
    /// Where it may have to tighten once the tracker has caught up.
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
    /// The data that the methods' is to become, and the prefix before which it has.
    rpki_goal: Option<(Rpki, Option<IpNet>)>,
    /// Whether something that is midway has a newer goal waiting.
    is_behind: bool,
    progress: Progress,
    outputs: BTreeMap<SelectionId, Output>,
    /// Where what our customers announce may shrink once the tracker has caught up.
    deferred_customers: Marks,
    routed_to_customers: AddrSet,
    changed_prefixes: Vec<IpNet>,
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

    /// Drop the evidence soon after. While a clone of a table lives, each change to it copies a node.
    pub fn aim_at(&mut self, evidence: &Evidence) {
        self.is_behind = self.tables.aim_at(&evidence.routes);
        match &self.rpki_goal {
            Some((goal, Some(_))) => self.is_behind |= !goal.is_copy_of(&evidence.rpki),
            _ if self.state.index.rpki.is_copy_of(&evidence.rpki) => self.rpki_goal = None,
            _ if !self.state.uses_rpki() => {}
            _ => self.rpki_goal = Some((Rpki::clone(&evidence.rpki), None)),
        }
    }

    /// Takes in about `budget` changed routes, and as many changed ROAs.
    pub fn advance(&mut self, mut budget: usize) -> Progress {
        self.changed_prefixes.clear();
        let least = budget.clamp(1, LEAST_SLICE);
        self.follow_rpki(budget.max(least));
        for key in self.tables.outdated() {
            budget = budget.saturating_sub(self.follow_table(key, budget.max(least)));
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

    /// Returns how many prefixes changed.
    fn follow_table(&mut self, key: TableKey, limit: usize) -> usize {
        let table = self.tables.get(key);
        let (slice, mut senders) = (table.slice(limit), Vec::new());
        let others = self.tables.beside(key, &self.provider_tables);
        let (mut before, mut after) = (Vec::new(), Vec::new());
        for &prefix in &slice.prefixes {
            before.clear();
            before.extend(table.at(prefix));
            after.clear();
            after.extend(table.goal_at(prefix));
            for (routes, step) in [(&mut after, Step::Up), (&mut before, Step::Down)] {
                let sighted = routes.iter().flat_map(|route| self.state.sighted_senders(route));
                senders.extend(sighted.map(|sender| (sender, step)));
                routes.retain(|route| self.state.neighbors.heed(route));
            }
            let change = RouteChange { before: &before, after: &after, other_tables: &others };
            self.state.replace_routes(change);
        }
        if let Some(table) = self.tables.get_mut(key) {
            let (senders_changed, was_empty) = (table.count_senders(senders), table.is_empty());
            table.take_in(&slice);
            self.sightings_changed |= senders_changed || was_empty != table.is_empty();
            if senders_changed {
                self.provider_tables = self.tables.with_any_of(&self.state.neighbors.providers);
            }
        }
        self.changed_prefixes.extend(&slice.prefixes);
        slice.prefixes.len()
    }

    fn follow_rpki(&mut self, limit: usize) {
        let Some((goal, resume_at)) = self.rpki_goal.take() else { return };
        let old = &self.state.index.rpki;
        let mut differences = old.changed_from(&goal, resume_at);
        let changed: Vec<Authorization> = differences.by_ref().take(limit).collect();
        let next_prefix = differences.next().map(|it| it.prefix);
        drop(differences);
        let aspas: Vec<_> = old.changed_aspas(&goal).collect();
        let mut new = goal.clone();
        if next_prefix.is_some() {
            new = old.clone();
            new.copy_aspas(&goal);
            for &authorization in &changed {
                new.set_authorization(authorization, goal.contains(authorization));
            }
            self.rpki_goal = Some((goal, next_prefix));
        }

        // The routes whose verdict changes leave under the old data, and return under the new.
        let affected = self.state.affected_prefixes(&new, &changed, &aspas);
        self.count_prefixes(&affected, Step::Down);
        self.state.set_rpki(new, &changed, &aspas);
        self.count_prefixes(&affected, Step::Up);
    }

    fn count_prefixes(&mut self, prefixes: &[IpNet], step: Step) {
        for &prefix in prefixes {
            let routes = self.tables.at(prefix).filter(|it| self.state.neighbors.heed(it));
            let routes: Vec<Route<'_>> = routes.collect();
            let (before, after) = match step {
                Step::Up => (&[][..], &routes[..]),
                Step::Down => (&routes[..], &[][..]),
            };
            self.state.replace_routes(RouteChange { before, after, other_tables: &[] });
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
        let (id, state) = (self.state.customers, &mut self.state);
        if let Some(marks) = state.take_marks(id, &mut self.deferred_customers, is_partial) {
            let mut patch = state.selected(id, &marks);
            patch.addresses.extend(self.routed_to_customers.intersection(&patch.windows).spans());
            lists.customers = if is_partial { only_additions(patch) } else { patch };
        }
        for (&id, output) in &mut self.outputs {
            let Some(marks) = state.take_marks(id, &mut output.deferred, is_partial) else {
                continue;
            };
            let patch = state.algorithm_of(output.list).list(state.selected(id, &marks));
            let patch = match output.list.method.list() {
                _ if !is_partial => patch,
                ListKind::Allow => only_additions(patch),
                ListKind::Block => only_removals(patch),
            };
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
        let routes = self.tables.at(prefix).filter(|route| self.state.neighbors.heed(route));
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
        let mut routes: Vec<_> = routes.filter(|route| neighbors.heed(route)).collect();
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

fn only_removals(Patch { windows, addresses, spared }: Patch) -> Patch {
    Patch { windows: windows.difference(&addresses), addresses: AddrSet::default(), spared }
}
