//! What the methods of a policy keep, and how a route or an RPKI record reaches each part of it.
//!
//! Everything here is a count, or follows from counts. So removing a route undoes exactly what
//! adding it did.

use std::any::Any;
use std::collections::BTreeMap;

use hashbrown::HashSet;
use ipnet::IpNet;
use savnet_codec::Asn;

use super::definition::{Algorithm, RouteChange};
use super::index::Index;
use super::lists::Patch;
use super::marks::Marks;
use super::neighbors::{Neighbors, Route};
use super::progress::Progress;
use super::selection::{Arrival, Edges, Originations, Recipe, Roots, SelectionId, Selections};
use super::validity::{KnownPath, KnownPaths, path_fault};
use super::{Authorization, Method, Rpki};
use crate::count::Step;
use crate::{AddrSet, InterfaceName, Policy, Relation};

/// What our BGP customers announce. Set C leaves it out, whatever an interface's method is.
const CUSTOMER_ROUTES: Recipe = Recipe {
    owner: "Set C",
    takes_received: true,
    roots: Roots::Chosen,
    edges: Edges::None,
    takes_authorizations: false,
    originations: Originations::None,
};

/// A list that an algorithm computes. Several interfaces may have the same.
#[derive(Debug, Clone, Copy)]
pub(crate) struct ListId {
    pub(crate) method: Method,
    pub(crate) selection: SelectionId,
    /// The index in [`State::algorithms`].
    algorithm: usize,
}

#[derive(Debug)]
pub(crate) struct State {
    pub(crate) neighbors: Neighbors,
    pub(crate) index: Index,
    pub(crate) selections: Selections,
    /// By the name or pattern of each external interface: its list, if its method computes one.
    pub(crate) entries: BTreeMap<InterfaceName, Option<ListId>>,
    pub(crate) customers: SelectionId,
    /// The paths are kept only if some list uses RPKI data, to find the routes that a new ASPA concerns.
    pub(crate) paths: Option<KnownPaths>,
    /// One for each method in use.
    algorithms: Vec<(Method, Box<dyn Algorithm>)>,
    /// Whether any list looks beyond the routes of our customers.
    uses_routes: bool,
    /// Whether any list leaves out invalid routes.
    validates: bool,
}

fn neighbors_of(policy: &Policy) -> Neighbors {
    let elsewhere = policy.bicone.providers.iter().copied();
    let providers = policy.neighbors(Relation::Provider).chain(elsewhere).collect();
    let customers = policy.neighbors(Relation::Customer).collect();
    let all = policy.externals().flat_map(|external| &external.neighbors).copied();
    Neighbors::new(policy.asn, providers, customers, all)
}

impl State {
    pub(crate) fn new(policy: &Policy) -> Self {
        let mut state = Self::empty(policy);
        for entry in &policy.interfaces {
            if let Some(external) = entry.external() {
                let list = state.add_list(policy, external.method, &external.neighbors);
                state.entries.insert(entry.name.text(), list);
            }
        }
        state
    }

    /// Runs only the part of one method that its interfaces would share.
    pub(crate) fn without_lists(policy: &Policy, method: Method) -> Self {
        let mut state = Self::empty(policy);
        state.start(policy, method);
        state
    }

    fn empty(policy: &Policy) -> Self {
        let neighbors = neighbors_of(policy);
        let mut selections = Selections::default();
        Self {
            customers: selections.add(CUSTOMER_ROUTES, neighbors.with_customers(&[])),
            neighbors,
            index: Index::default(),
            selections,
            entries: BTreeMap::new(),
            paths: None,
            algorithms: Vec::new(),
            uses_routes: false,
            validates: false,
        }
    }

    /// Starts a method's algorithm unless it runs already, and returns its place.
    fn start(&mut self, policy: &Policy, method: Method) -> Option<usize> {
        let feeds = method.definition().feeds.as_ref()?;
        if self.algorithms().all(|(running, _)| running != method) {
            let algorithm = (feeds.start)(policy.method_settings(), &self.neighbors);
            self.algorithms.push((method, algorithm));
        }
        self.algorithms().position(|(running, _)| running == method)
    }

    fn add_list(&mut self, policy: &Policy, method: Method, on_link: &[Asn]) -> Option<ListId> {
        let place = self.start(policy, method)?;
        self.uses_routes = true;
        if method.validates_routes() {
            self.validates = true;
        }
        if method.uses_rpki() {
            self.paths.get_or_insert_default();
        }
        let (_, algorithm) = &mut self.algorithms[place];
        let selection = algorithm.select(on_link, &self.neighbors, &mut self.selections);
        Some(ListId { method, selection, algorithm: place })
    }

    pub(crate) fn algorithms(&self) -> impl Iterator<Item = (Method, &dyn Algorithm)> {
        self.algorithms.iter().map(|(method, algorithm)| (*method, &**algorithm))
    }

    pub(crate) fn algorithm_of(&self, list: ListId) -> &dyn Algorithm {
        &*self.algorithms[list.algorithm].1
    }

    /// The algorithm of this type, if it runs.
    pub(crate) fn find<A: Algorithm>(&self) -> Option<&A> {
        self.algorithms().find_map(|(_, algorithm)| (algorithm as &dyn Any).downcast_ref())
    }

    /// Whether the RPKI data is taken in.
    pub(crate) fn uses_rpki(&self) -> bool {
        self.algorithms().any(|(method, _)| method.uses_rpki())
    }

    pub(crate) fn replace_routes(&mut self, change: RouteChange<'_>) {
        // The new routes are counted first, so that no count which both have falls to zero.
        for (routes, step) in [(change.after, Step::Add), (change.before, Step::Remove)] {
            for route in routes {
                self.count_origination(route, step);
                self.count_arrival(route, step);
            }
        }
        for (_, algorithm) in &mut self.algorithms {
            algorithm.handle_routes(change, &self.neighbors, &self.index.rpki);
        }
    }

    fn count_origination(&mut self, route: &Route<'_>, step: Step) {
        if !self.uses_routes {
            return;
        }
        let changed = match &mut self.paths {
            Some(paths) if self.validates => {
                self.index.count_validated_route(route, step, paths, &self.neighbors)
            }
            // Without validation, the paths serve only to find the routes that an ASPA concerns.
            Some(paths) => {
                paths.count(route, step, &self.neighbors, &self.index.rpki);
                self.index.count_route(route, step)
            }
            None => self.index.count_route(route, step),
        };
        if changed {
            let origin = route.path.origin_or_zero();
            self.selections.mark_prefix_of(origin, route.prefix);
            for (_, algorithm) in &mut self.algorithms {
                algorithm.handle_origination(origin, route.prefix);
            }
        }
    }

    fn count_arrival(&mut self, route: &Route<'_>, step: Step) {
        for sender in route.senders() {
            if !self.selections.has_sender(sender) {
                continue;
            }
            let is_first_or_last =
                self.index.received.update(route.prefix, sender, |count| step.next(count));
            self.selections.handle_arrival(Arrival { sender, route, step, is_first_or_last });
            for (_, algorithm) in &mut self.algorithms {
                algorithm.handle_arrival(sender, route, step);
                if is_first_or_last {
                    algorithm.handle_received(route.prefix, &self.index);
                }
            }
        }
    }

    /// The prefixes with a route that `new` judges differently than the present data does.
    /// `authorizations` and `aspas` are where the two differ.
    pub(crate) fn affected_prefixes(
        &self,
        new: &Rpki,
        authorizations: &[Authorization],
        aspas: &[Asn],
    ) -> Vec<IpNet> {
        let mut affected = self.prefixes_affected_by_roas(new, authorizations);
        for origin in self.origins_affected_by_aspas(new, aspas) {
            affected.extend(self.index.originated.get(origin));
        }
        affected.sort_unstable();
        affected.dedup();
        affected
    }

    fn prefixes_affected_by_roas(&self, new: &Rpki, changed: &[Authorization]) -> Vec<IpNet> {
        if !self.validates || self.index.announced.len() == 0 {
            return Vec::new();
        }
        let roas = changed.iter().filter(|authorization| authorization.is_roa());
        let marks = Marks::Prefixes(roas.map(|roa| roa.prefix).collect());
        let mut affected = Vec::new();
        for window in marks.windows() {
            for (prefix, origin, old) in self.index.announced.inside(window) {
                if new.origin_is_invalid(prefix, origin) != old.has_invalid_origin {
                    affected.push(prefix);
                }
            }
        }
        affected
    }

    fn origins_affected_by_aspas(&self, new: &Rpki, customers: &[Asn]) -> HashSet<Asn> {
        let Some(paths) = &self.paths else { return HashSet::new() };
        let candidates = customers.iter().flat_map(|&customer| paths.through(customer));
        let affected = candidates.filter(|known| self.is_judged_differently(known, new));
        affected.map(|known| known.path.origin_or_zero()).collect()
    }

    fn is_judged_differently(&self, known: &KnownPath, new: &Rpki) -> bool {
        if self.validates {
            let is_valid = path_fault(known.peer, &known.path, &self.neighbors, new).is_none();
            if is_valid != known.is_valid {
                return true;
            }
        }
        let old = &self.index.rpki;
        self.algorithms().any(|(_, algorithm)| algorithm.rereads_path(&known.path, old, new))
    }

    /// Remove the routes of the [affected](Self::affected_prefixes) prefixes before this call, and add
    /// them again after it.
    pub(crate) fn set_rpki(&mut self, new: Rpki, authorizations: &[Authorization], aspas: &[Asn]) {
        self.index.set_rpki(new, authorizations, aspas, self.neighbors.local);
        for authorization in authorizations {
            self.selections.mark_prefix_of(authorization.asn, authorization.prefix);
            for (_, algorithm) in &mut self.algorithms {
                algorithm.handle_authorization(authorization.prefix);
            }
        }
    }

    /// Brings all sets of ASes up to date, and marks the addresses that they change.
    pub(crate) fn settle(&mut self) {
        for (_, algorithm) in &mut self.algorithms {
            algorithm.settle(&mut self.selections, &self.index, &self.neighbors);
        }
        self.selections.settle(&self.index);
        self.index.forget_changed_edges();
    }

    /// The part of a selection that must be evaluated now, if any. Until the tracker has caught up
    /// a list only loosens, so the marks are also kept in `deferred`, to be evaluated once more.
    pub(crate) fn take_marks(
        &mut self,
        id: SelectionId,
        deferred: &mut Marks,
        progress: Progress,
    ) -> Option<Marks> {
        let selection = &mut self.selections[id];
        let mut marks = selection.take_marks();
        if progress == Progress::CaughtUp {
            marks.merge(std::mem::take(deferred));
        } else {
            deferred.merge(marks.clone());
        }
        let most = selection.break_even(&self.index);
        marks.limit_to(most);
        deferred.limit_to(most);
        (!marks.is_empty()).then_some(marks)
    }

    /// The marked part of a selection.
    pub(crate) fn selected(&self, id: SelectionId, marks: &Marks) -> Patch {
        let addresses = self.selections[id].addresses(marks, &self.index);
        let windows = marks.windows().into_iter().collect();
        Patch { windows, addresses, exempt: AddrSet::default() }
    }
}
